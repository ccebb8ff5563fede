"""Proofs and witnesses for a given timing, against independent values and against runs."""

import math

import numpy as np
import pytest
from builders import TABUADA, every, held_step, run, scenario
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from sampled_rig import Intervals, Scripted, forged, sampled_loop, timed, under_lqr
from scipy.optimize import brentq

import ncs_sim
from ncs_sim.admission.certify import admit
from ncs_sim.certificates.sampled.check import Breach, StepForms, contraction
from ncs_sim.certificates.sampled.judge import judge
from ncs_sim.certificates.sampled.margins import longest_period, tolerated_delay, tolerated_loss
from ncs_sim.certificates.sampled.modes import jump_system

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")

ZHANG = {
    "plant": {"A": [[0, 1], [0, -0.1]], "B": [0, 0.1], "x0": [1, 0]},
    "controller": {"K": [3.75, 11.5]},
    "route": "actuator",
}
# Period, longest period, longest constant delay, a floor for varying delays, largest loss.
TABLE = {
    "tabuada": (TABUADA | {"route": "actuator"}, 0.2, 0.594895, 0.14362, 0.1436, 0.22861),
    "zhang": (ZHANG, 1.0, 1.729414, 0.71269, 0.631, 0.21512),
}
RANDOM = settings(max_examples=12, phases=[Phase.generate])


def stability(*arguments, **keys):
    return judge(*timed(*arguments, **keys)).stability


def delayed(loop, period, delays):
    """The loop's growth in each period under a repeating pattern of delays, from a run."""
    network = Scripted(commands=tuple((delay, False) for delay in delays))
    cycle = period * len(delays)
    early, late = (
        np.linalg.norm(run(loop, n * cycle, network=network, trigger=every(period)).states[:, -1])
        for n in (20, 80)
    )
    return (late / early) ** (1 / (60 * len(delays)))


@pytest.mark.parametrize("name", TABLE)
def test_the_margins_of_two_published_loops(name):
    loop, period, longest, constant, varying, loss = TABLE[name]
    ideal = timed(loop, period)
    assert 0.99 * longest <= longest_period(*ideal) <= longest
    assert 0.99 * varying <= tolerated_delay(*ideal) <= constant
    assert 0.99 * loss <= tolerated_loss(*ideal) <= loss
    assert stability(loop, period, 0.999 * constant) == "proved"
    assert stability(loop, period, 1.001 * constant) == "refuted"
    assert stability(loop, period, loss=1.01 * loss) == "refuted"


@pytest.mark.parametrize(("protocol", "limit"), [(None, 0.131597), ("round-robin", 0.065793)])
def test_the_limits_of_the_batch_reactor(protocol, limit):
    sensor = {"nodes": ["y1", "y2"], "protocol": protocol} if protocol else None
    changes = {"loops.reactor.sensor": sensor, "loops.reactor.trigger.period": 0.05}
    (loop,) = ncs_sim.certify(ncs_sim.load("batch-reactor", changes)).summary()["loops"]
    assert loop["certified"] and 0.99 * limit <= loop["longest_period"] <= limit


def test_a_pattern_refutes_delays_that_are_all_stable_when_constant():
    assert {stability(ZHANG, 1.0, delay) for delay in np.linspace(0, 0.7, 8)} == {"proved"}
    witness = judge(*timed(ZHANG, 1.0, (0.0, 0.7))).witness
    assert witness.delays == pytest.approx([0.7, 0.7, 0.7, 0.7, 0]) and not witness.certain
    assert witness.growth == pytest.approx(1.0124, abs=1e-4)
    assert delayed(ZHANG, 1.0, witness.delays) == pytest.approx(witness.growth, rel=1e-3)


def test_the_tolerated_loss_is_where_the_second_moment_stops_falling():
    Phi, Gamma = (matrix.item() for matrix in held_step(np.eye(1), np.eye(1), 0.4))
    acts, lost = np.array([[Phi - 2 * Gamma, 0], [-2, 0]]), np.array([[Phi, Gamma], [0, 1]])

    def excess(p):
        moments = (1 - p) * np.kron(acts, acts) + p * np.kron(lost, lost)
        return np.abs(np.linalg.eigvals(moments)).max() - 1

    loop = {"plant": {"A": 1, "B": 1, "x0": 1}, "controller": {"K": 2}}
    limit = brentq(excess, 0, 1)
    assert 0.99 * limit <= tolerated_loss(*timed(loop | {"route": "sensor"}, 0.4)) <= limit
    # Where a sample and its command can both be lost, the two chances combine.
    each = 1 - math.sqrt(1 - limit)
    assert 0.99 * each <= tolerated_loss(*timed(loop, 0.4)) <= each


def test_an_event_trigger_may_choose_its_interval_after_it_has_seen_a_loss():
    loop = {"plant": {"A": 1, "B": 1, "x0": 1}, "controller": {"K": 3}, "on_loss": "zero"}
    loop["route"] = "sensor"
    assert stability(loop, (0.01, 0.5)) == "proved"
    assert {stability(loop, h, loss=0.1) for h in (0.01, 0.1, 0.5)} == {"proved"}
    assert stability(loop, (0.01, 0.5), loss=0.1) == "unknown"


def test_a_pid_without_a_period_steps_by_the_time_since_the_last_arrival():
    pid = {"kind": "pid", "K": 0.5, "Ti": 0.5}
    loop = {"plant": {"A": -10, "B": 10, "x0": 1}, "controller": pid, "route": "sensor"}
    assert stability(loop, 1.0, loss=0.5) == "refuted"
    assert stability(loop | {"controller": pid | {"period": 1}}, 1.0, loss=0.5) == "proved"


def test_bursts_refute_what_the_same_share_of_single_losses_leaves_stable():
    loop = {"plant": {"A": 1, "B": 1, "x0": 1}, "controller": {"K": 2}, "trigger": every(0.1)}
    burst = {"to_bad": 0.005, "to_good": 0.095}  # 5 % of all packets
    answers = [
        admit(scenario(loop, 5, network={"kind": "ideal", **keys})).loops[0].stability
        for keys in ({"loss": 0.05}, {"burst": burst})
    ]
    assert answers == ["proved", "refuted"]


def test_a_loss_that_cuts_a_needed_input_leaves_no_equilibrium():
    loop = {"plant": {"A": -1, "B": 1}, "controller": {"kind": "pid", "K": 1, "Ti": 1}}
    loop |= {"reference": {"signal": 1}, "on_loss": "zero", "trigger": every(0.1)}
    verdict = admit(scenario(loop, 5, network={"kind": "ideal", "loss": 0.01}))
    assert not verdict.certified and "no equilibrium" in verdict.reason


def near_its_limit(seed):
    """A random loop, and a period at which delays can make it unstable."""
    random = np.random.default_rng(seed)
    loop = under_lqr(random, int(random.integers(1, 4))) | {"route": "actuator"}
    limit = longest_period(*timed(loop, 0.001))
    assume(limit is not None and limit < 100)
    return random, loop, float(f"{limit * random.uniform(0.45, 0.8):.3g}")


@RANDOM
@given(seed=st.integers(0, 2**32))
def test_a_proved_loop_converges_under_an_adversary(seed):
    random, loop, period = near_its_limit(seed)
    most = tolerated_delay(*timed(loop, period))
    A, B, K = (*(loop["plant"][key] for key in "AB"), loop["controller"]["K"])

    def step(delay):
        """For (x, u), from SciPy alone."""
        (early, old), (late, new) = held_step(A, B, delay), held_step(A, B, period - delay)
        return np.block([[late @ early - new @ K, late @ old], [-K, np.zeros((1, 1))]])

    steps = np.array([step(delay) for delay in np.linspace(0, most, 9)])
    for _ in range(300):
        product = np.linalg.multi_dot(
            [np.eye(len(A) + 1), *random.choice(steps[[0, 0, 4, 8, 8]], random.integers(1, 12))]
        )
        assert np.abs(np.linalg.eigvals(product)).max() < 1
    # This adversary always takes the delay under which the proof's own form falls least.
    z = random.normal(size=len(A) + 1)
    P = judge(*timed(loop, period, (0.0, 0.9 * most))).proof.forms.modes[0]
    steps = np.array([step(delay) for delay in np.linspace(0, 0.9 * most, 25)])
    for _ in range(200):
        after = max(steps @ z, key=lambda z: z @ P @ z)
        assert after @ P @ after < z @ P @ z
        z = after / np.linalg.norm(after)


@RANDOM
@given(seed=st.integers(0, 2**32))
def test_a_witness_diverges_when_it_is_played(seed):
    _, loop, period = near_its_limit(seed)
    most = tolerated_delay(*timed(loop, period))
    finding = judge(*timed(loop, period, (0.0, float(f"{min(1.15 * most, 0.99 * period):.4g}"))))
    assume(finding.stability == "refuted" and 1.02 < finding.witness.growth < 1.15)
    played = delayed(loop, period, finding.witness.delays)
    assert played > 1 and played == pytest.approx(finding.witness.growth, rel=0.05)


@RANDOM
@given(seed=st.integers(0, 2**32))
def test_a_proof_for_a_range_holds_for_any_intervals_within_it(seed):
    random, loop, period = near_its_limit(seed)
    proof = judge(*timed(loop, (period / 10, period))).proof
    assume(proof is not None)
    intervals = random.choice([period / 10, period / 2, period], 7)
    A, B, K = (*(loop["plant"][key] for key in "AB"), loop["controller"]["K"])
    product = np.linalg.multi_dot([F - G @ K for F, G in (held_step(A, B, h) for h in intervals)])
    assert np.abs(np.linalg.eigvals(product)).max() ** 2 <= proof.factor**7
    result = run(loop, 100 * intervals.sum(), trigger=Intervals(intervals))
    assert np.linalg.norm(result.states[:, -1]) < np.linalg.norm(loop["plant"]["x0"])


FEEDBACK = ("loop", "feedbacks", 0)
FORGERIES = {
    "a longer period": ((*FEEDBACK, "intervals"), [1.8, 1.8]),
    "a range of periods": ((*FEEDBACK, "intervals"), [1.0, 1.8]),
    "longer delays": ((*FEEDBACK, "delays"), [0.0, 0.7]),
    "another gain": ((*FEEDBACK, "controller", "D"), lambda D: 2 * D),
    "some loss": ((*FEEDBACK, "loss"), [0.3, 0, 0, 1]),
    "another plant": (("loop", "A"), lambda A: A + 0.5 * np.eye(2)),
    "dead time": (("loop", "input_delay"), 0.3),
    "a plain form": (("P",), [np.eye(3).tolist()]),
    "a smaller bound on the step": (("X",), lambda X: X / 4),
    "a larger bound on the step": (("X",), lambda X: 4 * X),
    "a faster decay": (("factor",), 0.01),
}


@pytest.fixture(scope="module")
def certificate():
    network = {"kind": "link", "jitter": 0.5}
    verdict = admit(scenario(ZHANG, 5, trigger=every(1), network=network))
    return ncs_sim.Certificate.from_data(verdict.certificates["loop"].to_data())


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_proof_fails_the_recheck(certificate, name):
    path, to = FORGERIES[name]
    assert certificate.recheck() and not forged(certificate, *path, to=to).recheck()


def test_the_recheck_accepts_just_the_forms_that_the_closed_form_allows():
    loop = {"plant": {"A": -1, "B": 1}, "controller": {"K": 1}}
    system, unit = jump_system(sampled_loop(loop, 0.1)), np.diag([1, 0.01])  # of x and the held u
    exact = (2 * math.exp(-0.1) - 1) ** 2 + 0.01

    def factor(bound, form=unit):
        return contraction(system, StepForms(np.array([form]), np.array([bound * unit])))

    assert factor(1.001 * exact) == pytest.approx(1.001 * exact)
    for forms, words in (
        ((0.999 * exact,), "grows in a step"),
        ((1.0,), "does not shrink"),
        ((0.9, np.array([[1.0, 5], [0, 0.01]])), "not symmetric"),
    ):
        with pytest.raises(Breach, match=words):
            factor(*forms)


def test_a_resonance_between_the_ends_of_a_range_is_not_missed():
    plant = {"A": [[0.01, 6.283], [-6.283, 0.01]], "B": [0, 1], "x0": [1, 0]}
    loop = {"plant": plant, "controller": {"K": [0, 0.5]}}
    # At half a turn the input cannot reach one direction. A whole turn later all is as before.
    assert stability(loop, 0.2) == stability(loop, 1.2) == "proved"
    assert stability(loop, 0.5) == "refuted" and stability(loop, (0.2, 1.2)) == "unknown"


def test_the_recheck_looks_between_the_ends_of_a_range():
    # After a whole turn the input has no effect, and after half a turn it has the most.
    plant = {"A": [[-0.1, math.tau], [-math.tau, -0.1]], "B": [0, 1]}
    loop = {"plant": plant, "controller": {"K": [-3, 0]}}
    form = np.diag([1, 1, 1e-3])
    forms = StepForms(np.array([form]), np.array([0.99 * form]))
    for end in (1, 2):
        assert contraction(jump_system(sampled_loop(loop, end)), forms) < 1
    with pytest.raises(Breach, match="grows in a step"):
        contraction(jump_system(sampled_loop(loop, (1, 2))), forms)
