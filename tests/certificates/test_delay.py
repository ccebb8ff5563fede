"""The delay extension, attacked on an integration that shares nothing with the engine."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from certificates.loops import (
    ARM,
    ARM_EPSILONS,
    CUBIC,
    MECHANISMS,
    SMALL_CUBIC,
    certified,
    rates,
    run,
    start,
    start_problem,
    typed,
    worst_disturbance,
)
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, expm

from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.hybrid.family import tolerated_delay, with_delay
from ncs_sim.triggers.dynamic_stc import StcFallback, StcFir

TABLE = {0: 0.1747, 1: 0.1737, 5: 0.1695, 10: 0.1637, 20: 0.1504, 40: 0.1172, 60: 0.0768}
PATTERNS = {
    "zero": lambda number: 0.0,
    "full": lambda number: 1.0,
    "alternating": lambda number: number % 2,
    "random": lambda number: np.random.default_rng(number).uniform(),
}
DUFFING = typed("x1", "x0 - x0^3 - 3*h0 - 2*h1 + w0", x0=(0.6, 0), disturbances=1, bound=0.1)
CASES = {
    "arm": (ARM, {}),
    "cubic": (replace(CUBIC, initial_state=(1.5, -1.2)), {**SMALL_CUBIC, "c_max": 12}),
    "duffing": (DUFFING, {"c_max": 10, "levels": 4, "epsilons": [0.3, -1, -5]}),
}


def test_the_delay_table():
    certificate = certified(ARM, method="paper", theta=10, epsilons=ARM_EPSILONS)
    found = [with_delay(certificate, ms / 1000).fallback_interval for ms in TABLE]
    assert found == pytest.approx(list(TABLE.values()), abs=1.5e-4)


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("case", ["arm", "cubic"])
def test_a_vanishing_delay_gives_the_papers_intervals(case, mechanism):
    loop, keys = CASES[case]
    certificate = certified(loop, method="paper", **keys)
    assert with_delay(certificate, 0) is certificate
    paper, tiny = (
        run(loop, c, mechanism(), 4) for c in (certificate, with_delay(certificate, 1e-9))
    )
    assert tiny.times == pytest.approx(paper.times, abs=1e-4)


def test_the_tolerated_delay_is_the_edge():
    certificate = certified(ARM)
    limit = tolerated_delay(certificate)
    assert limit >= 0.045
    intervals = [with_delay(certificate, d).fallback_interval for d in np.linspace(0, limit, 30)]
    assert (np.diff(intervals) < 0).all()
    assert intervals[-1] >= limit
    with pytest.raises(Unprovable, match=f"tolerates {math.floor(limit * 1e5) / 100} ms"):
        with_delay(certificate, limit * 1.001)


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("method", ["paper", "best"])
@pytest.mark.parametrize("case", CASES)
def test_adversarial_delays_break_no_bound(case, method, mechanism):
    loop, keys = CASES[case]
    base = certified(loop, method=method, **keys)
    push = worst_disturbance(loop, base)
    for pattern, share in zip(PATTERNS.values(), (0.5, 1.0, 0.9, 0.2), strict=True):
        certificate = with_delay(base, share * tolerated_delay(base))
        # Start as far out as the proof allows.
        state = 4 * np.array(loop.initial_state)
        while start_problem(certificate, replace(loop, initial_state=state), 0):
            state *= 0.98
        far = replace(loop, initial_state=state)
        found = run(
            *(far, certificate, mechanism(), 12 * base.fallback_interval + 1, push),
            delay=lambda j, pattern=pattern, most=certificate.max_delay: pattern(j) * most,
            early=lambda j, time, least=certificate.max_delay: least if j % 7 == 6 else time,
        )
        assert found.worst <= 1 + 1e-6


def test_the_attack_breaks_a_certificate_that_ignores_the_delay():
    loop = typed("-h0", x0=(1,))
    certificate = certified(loop)
    delay = tolerated_delay(certificate)
    assert run(loop, certificate, StcFir(), 9, delay=lambda number: delay).worst > 1.001
    assert run(loop, with_delay(certificate, delay), StcFir(), 9, delay=lambda j: delay).worst <= 1


@pytest.mark.parametrize("method", ["paper", "best"])
@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
def test_every_set_holds_for_the_worst_state_and_old_sample(method, share):
    # On the arm's vertices, the worst case over all (x, old sample) is an eigenvalue.
    base = certified(ARM, method=method)
    delay = share * tolerated_delay(base)
    table, P = with_delay(base, delay).timetable, base.P
    _, own, fallback, epsilon = table.levels[0]
    sets = [(epsilon, fallback, own), *zip(*table.options[1:], strict=True)]
    assert len(sets) > 5
    x, old = np.eye(4)[:2], np.eye(4)[2:]

    def form(weight, state, held):
        return state.T @ P @ state + weight * (held - state).T @ table.Q @ (held - state)

    for slope, (epsilon, longest, weight) in itertools.product((-4.905, 4.905), sets):
        A, B = np.array([[0, 1], [-1, -1]]), np.array([[0, 0], [slope - 1, -1]])
        flow = np.block([[A - B, B], [0 * A, 0 * A]])
        for wait, time in itertools.product((0, delay / 2, delay), np.linspace(delay, longest, 4)):
            middle = (expm(flow * wait) @ np.vstack([x, old]))[:2]
            end = (expm(flow * (time - wait)) @ np.vstack([middle, x]))[:2]
            growth = eigh(form(own, end, x), form(weight, x, old), eigvals_only=True)[-1]
            assert growth <= math.exp(-epsilon * time)


def test_the_level_holds_the_previous_sample_too():
    loop, keys = CASES["cubic"]
    sampler = start(StcFallback(), with_delay(certified(loop, **keys), 1e-5))
    levels = []
    for time, state in enumerate([(2.5, 0), (0.1, 0), (0.1, 0)]):
        sampler.next_interval(time, state)
        levels.append(sampler.promised(state).level)
    assert levels == pytest.approx([12, 12, 0.64])


def test_a_dynamic_controller_is_not_certified_under_delay():
    certificate = certified(typed("-h0 - h1", "h0", controller_states=1), epsilons=[0.01])
    assert tolerated_delay(certificate) == 0
    with pytest.raises(Unprovable, match="static state feedback only"):
        with_delay(certificate, 1e-6)


def test_problems_at_the_start_are_named():
    cubic, biased = certified(CUBIC, **SMALL_CUBIC), replace(CUBIC, idle_at_equilibrium=False)
    assert start_problem(cubic, biased, 0) == ""
    assert "set plant.u0" in start_problem(with_delay(cubic, 0.001), biased, 0)
    assert "outside the region" in start_problem(cubic, replace(CUBIC, initial_state=(5, 1)), 0)
    assert "on its way" in start_problem(with_delay(cubic, 0.001), CUBIC, 0)
    assert "may leave the region" in start_problem(cubic, CUBIC, 0.1)


def test_a_waiting_controller_must_start_at_rest():
    loop = typed("-h0 - h1", "h0", controller_states=1, x0=(0.1, 0))
    certificate = certified(loop, c_max=9, epsilons=[0.01])
    assert start_problem(certificate, loop, 0.1) == ""
    assert "its own equilibrium" in start_problem(
        certificate, replace(loop, initial_state=(0, 0.1)), 0.1
    )


@pytest.mark.parametrize("case", ["cubic", "duffing"])
@pytest.mark.parametrize("delay", [0, 0.005])
def test_an_accepted_wait_ends_inside_the_region(case, delay):
    loop, keys = CASES[case]
    certificate = with_delay(certified(loop, **keys), delay)
    push, accepted = worst_disturbance(loop, certificate), []
    for angle, idle in itertools.product(range(6), (0.03, 0.3, 3)):
        loop = replace(loop, initial_state=(0.7 * math.cos(angle), 0.7 * math.sin(angle)))
        accepted.append(not start_problem(certificate, loop, idle))
        if accepted[-1]:
            path = solve_ivp(
                lambda t, x, loop=loop: rates(loop, x, (0, 0), push(t, x)),
                *((0, idle), loop.initial_state),
                rtol=1e-8,
            )
            sampler = start(StcFallback(), certificate)
            sampler.next_interval(idle, path.y[:, -1])
            assert sampler.promised(path.y[:, -1]).level <= certificate.c_max
    assert any(accepted)
    assert not all(accepted)
