"""The closed forms against their differential equation, and the rule against the printed one."""

import math

import numpy as np
import pytest
from certificates.loops import ARM, CUBIC, MECHANISMS, SMALL_CUBIC, certified, point_in, start
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar

from ncs_sim.certificates.hybrid.family import with_delay
from ncs_sim.certificates.hybrid.rule import HybridRule, OptionTable
from ncs_sim.certificates.hybrid.shortlists import Shortlists
from ncs_sim.certificates.hybrid.timing import ParameterSet, Timetable, t_max
from ncs_sim.core.errors import ScenarioError
from ncs_sim.triggers.dynamic_stc import StcFallback, StcFir, StcIir, StcReference


def printed_t_max(gamma, damping):
    r = math.sqrt(abs((gamma / damping) ** 2 - 1))
    if gamma == damping:
        return 1 / damping
    return (math.atan(r) if gamma > damping else math.atanh(r)) / (damping * r)


def fall(gamma, damping, share, high, low):
    """The time in which p' = −2Λp − γ² − p²/s goes from `high` to `low`, by quadrature."""
    return quad(lambda p: 1 / (2 * damping * p + gamma**2 + p * p / share), low, high)[0]


@given(st.floats(0.05, 50), st.floats(0.05, 50))
def test_t_max(gamma, damping):
    assert t_max(gamma, damping) == pytest.approx(printed_t_max(gamma, damping), rel=1e-7)
    assert t_max(gamma, damping) == pytest.approx(fall(gamma, damping, 1, math.inf, 0), rel=1e-6)


@pytest.mark.parametrize(
    ("epsilon", "gamma", "delay"), [(0.01, 9, 0.02), (3, 4, 0.1), (9, 2, 0.03)]
)
def test_the_three_phases_by_quadrature(epsilon, gamma, delay):
    def time(share, high, low):
        return fall(gamma, epsilon / 2, share, high, low)

    def interval(new):
        if time(1 - new, math.inf, 0) <= delay:
            return -new
        entry = brentq(lambda p: time(1 - new, p, 0) - delay, 0, 1e3)
        handover = brentq(lambda p: time(new, math.inf, p) - delay, 0, 1e3)
        return 0.999 * (delay + time(1, handover, entry))

    best = -minimize_scalar(lambda new: -interval(new), bounds=(0.3, 0.999)).fun
    found = Timetable([ParameterSet(None, epsilon, gamma, np.eye(1))], delay).levels[0].fallback
    assert best * 0.999 <= found <= best * (1 + 1e-6)


def printed_interval(certificate, V, C, decay):
    """Algorithms 2 and 3 line by line; for the method "best", once for each level above V."""
    levels = sorted({entry.level or math.inf for entry in certificate.sets})
    inflow = (certificate.theta * (certificate.disturbance_bound or 0)) ** 2
    paper = certificate.method == "paper"
    levels = [c for c in levels if c >= (max(V, C) if paper else V)][: 1 if paper else None]
    intervals = []
    for c in levels:
        first, *others = (entry for entry in certificate.sets if (entry.level or math.inf) == c)
        intervals.append(0.999 * printed_t_max(first.gamma, first.epsilon / 2))
        for entry in others if C >= V else ():
            shift = -inflow / entry.epsilon
            room = math.log((min(C, c) + shift) / (V + shift)) / (decay - entry.epsilon)
            intervals.append(min(0.999 * printed_t_max(entry.gamma, 0.001), room))
    return max(intervals)


@pytest.mark.parametrize("method", ["paper", "best"])
@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize(
    ("loop", "keys"), [(ARM, {}), (CUBIC, SMALL_CUBIC)], ids=["global", "local"]
)
def test_samplers_follow_the_printed_algorithms(loop, keys, mechanism, method):
    certificate, random = certified(loop, method=method, **keys), np.random.default_rng(3)
    c_w, c_max, decay = certificate.c_w or 0, certificate.c_max or math.inf, 0.05
    sampler, time, seen = start(mechanism(decay=decay), certificate), 0.0, set()
    for number in range(300):
        state = point_in(certificate, 30 * random.uniform(0.01, 1) ** 2, random)
        V = state @ certificate.P @ state
        if not number:
            window, eta, reference = np.full(20, V), V, max(V - c_w, 0)
        C = {StcFir: (V + window.sum()) / 21, StcIir: eta, StcReference: c_w + reference}[mechanism]
        interval = sampler.next_interval(time, state.tolist())
        sampler.update_memory()
        expected = printed_interval(certificate, V, max(min(C, c_max), c_w), decay)
        assert interval == pytest.approx(expected, rel=1e-9, abs=2e-12)
        seen.add(round(interval, 6))
        # Sampling early ages the memory by the time that really passed.
        waited = interval * random.choice([1, 1, 0.3])
        time, discount = time + waited, math.exp(-decay * waited)
        window = np.append(window[1:], V) * discount
        eta, reference = (0.9 * eta + 0.1 * V) * discount, reference * discount
    assert len(seen) > 4


@pytest.mark.parametrize("mechanism", [*MECHANISMS, StcFallback])
@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200, math.inf, math.nan])
def test_any_state_gets_an_interval(mechanism, size):
    for certificate in (certified(ARM), certified(CUBIC, **SMALL_CUBIC)):
        sampler = start(mechanism(), certificate)
        for time in range(30):
            interval = sampler.next_interval(time, (size, size))
            sampler.update_memory()
            assert certificate.fallback_interval - 1e-12 <= interval < 2
        assert math.isnan(sampler.promised((size, size)).level) == (not size < 1)


def test_a_window_of_one_has_no_memory():
    certificate = certified(ARM)
    sampler = start(StcFir(window=1), certificate)
    for time in range(5):
        interval = sampler.next_interval(time, (0.1**time, 0.0))
        assert interval == pytest.approx(certificate.fallback_interval)
        assert sampler.bound == sampler.value
        sampler.update_memory()


@pytest.mark.parametrize("delay", [0, 0.002])
@pytest.mark.parametrize("method", ["paper", "best"])
@pytest.mark.parametrize(
    ("loop", "keys"), [(ARM, {}), (CUBIC, SMALL_CUBIC)], ids=["global", "local"]
)
def test_the_shortlists_choose_as_the_plain_algorithm_does(loop, keys, method, delay):
    proof = with_delay(certified(loop, method=method, **keys), delay)
    plain, fast = (HybridRule(kind(proof, 0.3)) for kind in (OptionTable, Shortlists))
    random, seen = np.random.default_rng(1), set()
    for _ in range(1500):
        state = point_in(proof, 10 ** random.uniform(-2, 1), random).tolist()
        value = plain.measure(0.0, state)
        assert fast.measure(0.0, state) == value
        bound = value * 10 ** random.uniform(-0.1, 2)
        seen.add(interval := plain.choose(bound))
        assert (fast.choose(bound), fast.promise(state)[:2]) == (interval, plain.promise(state)[:2])
    assert len(seen) > 20


def test_filter_weights_above_one_are_refused():
    with pytest.raises(ScenarioError, match="above 1"):
        StcIir(r1=0.9, r2=0.2)
