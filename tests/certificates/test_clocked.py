"""Clock-dependent certificates: how near they come to the limit, and that they can be trusted."""

import itertools
import json
import math
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from certificates.attack import attack
from certificates.loops import ARM, arm_disturbance, point_in, run, typed
from certificates.test_storage import places
from hypothesis import given
from hypothesis import strategies as st
from manual import printed
from scipy.linalg import eigh, expm, solve_continuous_lyapunov

from ncs_sim import Certificate, ScenarioError
from ncs_sim.certificates.clocked.fallback import highest
from ncs_sim.certificates.clocked.family import find_proof
from ncs_sim.certificates.clocked.synthesis import Goal
from ncs_sim.certificates.enclosure.channels import channels
from ncs_sim.certificates.enclosure.model import model_of
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.lmi import Affine, Inequality, SemidefiniteProgram, excess
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.triggers.dynamic_stc import StcFir

PI = typed("0.5*sin(x0) - x0 - 2*h0 - h1 + w0", "h0", disturbances=1, controller_states=1)
TANK = typed(
    "0.5 - 0.5*sqrt(x0) - (h0 - 1) - 0.3*h1",
    "h0 - 1",
    x0=(1.2, 0),
    equilibrium=(1.0, 0.0),
    controller_states=1,
)
SCALAR = typed("x0^3 + x0 - 3*h0 + w0", x0=(0.3,), disturbances=1, bound=0.1)
RANGED = replace(
    typed("x0"),
    rates=(("+", ("*", "p0", ("sin", "x0")), ("*", -3.0, "h0")),),
    parameters=((-1, 2),),
)
CASES = {
    "arm": (ARM, {"epsilons": [0.01], "decay": 0.2}),
    "arm, late": (ARM, {"epsilons": [0.01], "decay": 0.2, "delay": 0.04}),
    "levels, late": (SCALAR, {"c_max": 1, "levels": 2, "delay": 0.02}),
    "controller, late": (PI, {"delay": 0.1, "period": 0.3}),
    "controller on a region, late": (TANK, {"c_max": 0.4, "delay": 0.1, "period": 0.5}),
    "range": (RANGED, {}),
}


def tight(loop, delay=0.0, period=None, cap=None, decay=None, whole=True, **keys):
    goal, blind = Goal(delay, period, cap, decay), bool(delay and loop.controller_states)
    proof = find_proof(loop, CertificateSettings(**keys), goal, whole and not period)
    return replace(proof, blind=blind, decay=decay or proof.decay)


def case(name):
    loop, keys = CASES[name]
    return tight(loop, **keys)


def worst(found):
    return max(found.between, found.at_samples, found.memory)


def test_the_arm_comes_near_its_limit():
    # Its worst vertex is unstable from 0.357 s without delay, and from 0.26 s with 40 ms.
    prompt, late = (case(name).claim.fallback_interval for name in ("arm", "arm, late"))
    assert 0.325 <= prompt < 0.357 and 0.235 <= late < 0.26
    found = run(ARM, case("arm"), StcFir(decay=0.2), 30, arm_disturbance)
    assert len(found.times) <= 48 and found.worst <= 1
    printed("tight.md", "a fall-back of {} s and takes {} samples", prompt, len(found.times))


def test_a_scalar_loop_reaches_its_exact_limit():
    # x' = x − 3x̂ is stable up to a period of log 2.
    found = tight(typed("x0 - 3*h0"), epsilons=[1e-3], whole=False).claim.fallback_interval
    assert 0.97 * math.log(2) < found < math.log(2)
    with pytest.raises(Unprovable, match="period of 700 ms is longer"):
        tight(typed("x0 - 3*h0"), period=0.7)


def test_the_fallback_keeps_the_decay_unless_told_otherwise():
    loop = typed("x0 - 3*h0")
    (kept,), (given,) = (
        tight(loop, decay=2, whole=False, **k).sets for k in ({}, {"epsilons": [0.1]})
    )
    assert (kept.epsilon, given.epsilon) == (2, 0.1)
    # Over one interval x becomes (3 − 2e^h)·x, whose square must be at most e^(−2h).
    assert 0.93 < kept.interval / math.log((3 + 17**0.5) / 4) <= 1
    assert tight(loop, decay=50, whole=False).sets[0].epsilon < 4


def test_a_cap_shortens_the_fallback_and_keeps_the_longer_intervals():
    proof = tight(typed("x0 - 3*h0"), cap=0.1)
    assert proof.claim.fallback_interval == 0.1
    assert max(entry.interval for entry in proof.sets) > 1


@pytest.mark.parametrize("name", CASES)
def test_no_bound_breaks_in_random_intervals(name):
    proof = case(name)
    found = attack(CASES[name][0], proof, chains=300)
    assert 0.9 < worst(found) <= 1 + 1e-5
    assert found.long > 100 or len(proof.sets) == 1


@pytest.mark.parametrize("name", ["arm", "arm, late", "levels, late"])
def test_the_attack_breaks_a_proof_that_is_stretched(name):
    loop, proof = CASES[name][0], case(name)
    sets = [replace(entry, knots=(0, 1.3 * entry.interval)) for entry in proof.sets]
    try:
        broken = worst(attack(loop, replace(proof, sets=tuple(sets)), chains=300)) > 1.01
    except AssertionError:
        broken = True
    assert broken


def test_every_set_holds_for_the_worst_state_as_the_slope_switches():
    # While the slope is constant the arm is linear, so the worst (x, old sample) is an eigenvector.
    proof, random = case("arm, late"), np.random.default_rng(0)
    assert np.array_equal(proof.K, np.eye(2))
    x, old = np.eye(4)[:2], np.eye(4)[2:] + np.eye(4)[:2]

    def moved(state, held, time, slopes):
        for slope in slopes:
            A, B = np.array([[0, 1], [-1, -1]]), np.array([[0, 0], [slope - 1, -1]])
            flow = np.block([[A - B, B], [0 * A, 0 * A]]) * time / len(slopes)
            state = (expm(flow) @ np.vstack([state, held]))[:2]
        return state

    for entry in proof.sets:
        ratios = []
        for wait, share, turn in itertools.product((0, 0.013, 0.04), (0, 0.1, 0.6, 1), range(4)):
            slopes = 4.905 * (
                random.choice([-1, 1], (2, 3)) if turn > 1 else [[(-1) ** turn]] * np.ones((2, 1))
            )
            time = wait + share * (entry.interval - wait)
            end = moved(moved(x, old, wait, slopes[0]), x, time - wait, slopes[1])
            z = np.vstack([end, x - end])
            growth = eigh(z.T @ proof.floor @ z, entry.M, eigvals_only=True)[-1]
            ratios.append(growth * math.exp(entry.epsilon * time))
        assert 0.9 < max(ratios) <= 1 + 1e-12


def test_the_rule_takes_the_longest_set_that_fits_and_so_heeds_direction():
    proof, random, seen = case("arm"), np.random.default_rng(1), set()
    rule = proof.rule(0.2)
    for _ in range(200):
        state = point_in(proof.claim, 1.0, random)
        value = rule.measure(0.0, state.tolist())
        assert value == pytest.approx(state @ proof.P @ state)
        fitting = [entry.interval for entry in proof.sets if state @ entry.M @ state <= 4 * value]
        assert rule.choose(4 * value) == max(fitting)
        seen.add(max(fitting))
    assert len(seen) >= 3
    # A trigger that wants a faster decay than a set has must pay for the difference.
    hasty = proof.rule(3.0)
    assert hasty.choose(4 * hasty.measure(0.0, state.tolist())) < min(seen)


def test_the_level_holds_the_previous_sample_too():
    proof = case("levels, late")
    rule, levels = proof.rule(proof.decay), []
    inside = 0.5 * (proof.levels[0] / proof.P[0, 0]) ** 0.5
    for state in (2.05 * inside, 1.6 * inside, 1.6 * inside, 1e3):
        rule.measure(0.0, [state])
        rule.choose(0.0)
        levels.append(rule.promise([state]).level)
    assert levels[:3] == [proof.levels[1], proof.levels[1], proof.levels[0]]
    assert math.isnan(levels[3])


def with_set(proof, number, **changes):
    sets = list(proof.sets)
    sets[number] = replace(sets[number], **changes)
    return replace(proof, sets=tuple(sets))


def with_spline(proof, phase, change):
    splines = [spline.copy() for spline in proof.sets[0].splines]
    change(splines[phase])
    return with_set(proof, 0, splines=tuple(splines))


def scale_all(spline):
    spline *= 1.5


def lower_the_end(spline):
    spline[-1] *= 0.01


def stretched(proof):
    *early, last = proof.sets[0].knots
    return with_set(proof, 0, knots=(*early, 1.2 * last))


FORGERIES = {
    "a longer interval": (stretched, "decay between"),
    "a faster decay": (lambda p: with_set(p, 1, epsilon=20.0), "decay between"),
    "a smaller theta": (lambda p: with_set(p, 0, theta=p.sets[0].theta / 9), "decay between"),
    "a smaller M": (lambda p: with_set(p, 1, M=0.95 * p.sets[1].M), "value at the sample"),
    "a low end": (lambda p: with_spline(p, -1, lower_the_end), "value at the next sample"),
    "a jump up": (lambda p: with_spline(p, -1, scale_all), "decay between|handover"),
    "no fall-back": (lambda p: replace(p, sets=p.sets[1:]), "start from Ṽ|c_w must"),
    "no decay": (lambda p: with_set(p, 0, epsilon=0.0), "must be positive"),
    "a memory that never fades": (lambda p: replace(p, decay=1e-9), "default decay"),
    "a negative Ṽ": (lambda p: replace(p, floor=-p.floor), "two positive definite forms"),
    "a mixed Ṽ": (
        lambda p: replace(p, floor=p.floor + 1e-9 * (1 - np.eye(len(p.floor)))),
        "two positive definite forms",
    ),
    "a longer delay": (lambda p: replace(p, max_delay=0.03), "covers a delay"),
    "a longer span": (lambda p: replace(p, span=0.03), "does not cover a delay"),
    "no delay": (lambda p: replace(p, span=0.0, max_delay=0.0), "stand in"),
    "a cap under the delay": (lambda p: replace(p, cap=0.01), "shorter than the delay"),
    "another K": (lambda p: replace(p, K=0.5 * p.K), "other parts of a sample"),
    "a lower c_w": (lambda p: replace(p, c_w=0.9 * p.c_w), "c_w must"),
    "a larger disturbance": (lambda p: replace(p, disturbance_bound=0.2), "c_w must"),
    "a larger region": (lambda p: replace(p, c_max=2.0), "c_max as a level"),
    "no region": (lambda p: replace(p, c_max=None), "no levels"),
    "another level": (lambda p: with_set(p, 1, level=p.c_max), "start from Ṽ"),
    "falling knots": (lambda p: with_set(p, 1, knots=p.sets[1].knots[::-1]), "do not rise"),
    "a missing phase": (lambda p: with_set(p, 1, splines=p.sets[1].splines[1:]), "other phases"),
    "another loop": (
        lambda p: replace(p, model=model_of(typed("2*x0^3 + x0 - 3*h0 + w0", disturbances=1))),
        "decay between",
    ),
    "no equilibrium": (
        lambda p: replace(p, model=model_of(typed("x0^3 + x0 - 3*h0 + w0 + 1", disturbances=1))),
        "no equilibrium",
    ),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_the_recheck_names_a_forgery(name):
    forge, words = FORGERIES[name]
    proof = case("levels, late")
    assert not proof.flaw()
    assert any(part in forge(proof).flaw() for part in words.split("|"))


def test_the_recheck_sees_a_jump_up_when_the_sample_acts():
    proof = tight(typed("x0 - 3*h0"), delay=0.05, period=0.2)
    assert "handover" in with_spline(proof, -1, scale_all).flaw()


def test_a_norm_bounded_remainder_holds_too():
    # Nine slopes vary, and only eight span the polytope.
    rows = [
        f"0.2*sin(x{k}) + 0.2*tanh(x{(k + 1) % 3}) + 0.2*sin(h0) * {k == 0:d} - x{k} - h0"
        + f" + 0.2*atan(x{(k + 2) % 3})" * (k > 0)
        for k in range(3)
    ]
    proof = tight(typed(*rows), period=0.2)
    (multipliers,) = proof.sets[0].multipliers
    assert multipliers.size and worst(attack(typed(*rows), proof, chains=100)) <= 1 + 1e-5
    assert with_set(proof, 0, multipliers=(0 * multipliers,)).flaw()
    assert "wrong form" in with_set(proof, 0, multipliers=(-multipliers,)).flaw()


def test_a_moving_equilibrium_is_not_covered_by_one_proof():
    loop = replace(RANGED, rates=(("+", "p0", ("*", -3.0, "h0")),))
    with pytest.raises(Unprovable, match="depends on a parameter that varies"):
        tight(loop)


def test_only_the_combinations_that_the_loop_feels_are_kept():
    saturated = model_of(typed("x1", "cos(x0)*sat(-h0 - 2*h1)", "h0 + 2*h1 - x2"))
    assert channels(saturated, False).tolist() == [[1, 2, 0]]
    assert channels(model_of(PI), False).tolist() == [[1, 0], [0, 1]]
    mixed = model_of(typed("-h0 - h1", "-x1", controller_states=1))
    assert (len(channels(mixed, False)), len(channels(mixed, True))) == (1, 2)


def test_a_saved_proof_opens_rechecks_and_explains_itself(tmp_path):
    certificate = Certificate(case("levels, late"))
    certificate.save(tmp_path / "tight.json")
    loaded = Certificate.load(tmp_path / "tight.json")
    assert (loaded.family, loaded.method, loaded.recheck()) == ("clocked", "tight", True)
    assert loaded.to_data() == certificate.to_data()
    assert "proved start set" in loaded.explain() and "Ṽ" in loaded.explain()
    assert "always takes the fall-back" in Certificate(case("controller, late")).explain()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [None, "x9", [], -1, 0, 1e140, float("nan")], ids=range(7))
def test_no_damaged_value_gives_a_traceback(value):
    proof = tight(typed("x0 - 3*h0"), delay=0.05, period=0.2)
    original = json.loads(json.dumps(Certificate(proof).to_data()))
    for *path, key in places(original):
        if len(path) > 5 and any(path[5:]):
            continue
        data = part = deepcopy(original)
        for step in path:
            part = part[step]
        part[key] = value
        try:
            certificate = Certificate.from_data(data)
        except ScenarioError:
            continue
        assert certificate.recheck() in (True, False) and certificate.explain()


@given(st.integers(-5, 45), st.integers(-9, 60), st.integers(1, 9), st.integers(1, 3))
def test_the_search_finds_the_edge_from_any_guess(edge, guess, stride, step):
    rungs = range(0, 40, step)
    expected = max((rung for rung in rungs if rung <= edge), default=None)
    assert highest(lambda rung: rung <= edge, rungs, guess, stride) == expected


def test_the_solver_solves_a_lyapunov_equation():
    # min trace(P) with A'P + PA + I ⪯ 0 is the solution of the Lyapunov equation.
    A, program = np.array([[-1.0, 4.0], [0.0, -2.0]]), SemidefiniteProgram()
    P = program.symmetric(2)
    program.require(A.T @ P + P @ A + Affine.of(np.eye(2)))
    assert program.minimise(P.trace())
    assert program.value(P) == pytest.approx(solve_continuous_lyapunov(A.T, -np.eye(2)), abs=1e-5)


def test_an_inequality_that_holds_only_by_rounding_is_refused():
    one = Affine.of(np.eye(2))
    assert excess(Inequality(one - one * (1 + 1e-9), "")).max() < 0
    assert excess(Inequality(one - one * (1 + 1e-15), "")).max() > 0
    assert excess(Inequality(one - one, "")).max() > 0 > excess(Inequality(one - one, "", 1, True))
