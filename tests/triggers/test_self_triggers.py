import math

import numpy as np
import pytest
from builders import (
    ARM,
    INTEGRATOR,
    TABUADA,
    TABUADA_A,
    TABUADA_B,
    TABUADA_K,
    held_step,
    run,
    scenario,
    with_plant,
)
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq

import ncs_sim
from ncs_sim import ScenarioError, ScenarioWarning


def states_at_samples(loop):
    return loop.states[:, np.searchsorted(loop.time, loop.sample_times)]


def test_stc_linear_waits_exactly_until_the_decay_bound_would_break():
    P = solve_continuous_lyapunov((TABUADA_A - TABUADA_B @ TABUADA_K).T, -np.eye(2))
    loop = run(TABUADA, 6, trigger={"kind": "stc-linear", "P": P, "decay": 0.2})
    assert len(loop.sample_times) > 8
    for x, interval in zip(states_at_samples(loop).T, np.diff(loop.sample_times), strict=False):

        def excess(h, x=x):
            phi, gamma = held_step(TABUADA_A, TABUADA_B, h)
            y = (phi - gamma @ TABUADA_K) @ x
            return y @ P @ y / (x @ P @ x) - math.exp(-0.2 * h)

        assert max(map(excess, np.linspace(1e-3, interval - 1e-6, 30))) < 0
        assert brentq(excess, 1e-3, interval + 1e-3) == pytest.approx(interval, abs=1e-9)


def test_stc_lipschitz_follows_gronwalls_formula():
    trigger = {"kind": "stc-lipschitz", "delta": 0.1, "lipschitz": 2}
    loop = run(INTEGRATOR, 1, trigger=trigger, disturbance={"bound": 0.5})
    assert loop.sample_times[1] == pytest.approx(math.log(1 + 2 * 0.1 / (1 + 0.5)) / 2)


def test_stc_lipschitz_keeps_the_error_within_delta_under_a_disturbance():
    keys = {"disturbance": {"signal": "0.3*square(5*t)", "bound": 0.3}}
    loop = run(ARM, 5, trigger={"kind": "stc-lipschitz", "delta": 0.1}, **keys)
    held = states_at_samples(loop)[:, np.searchsorted(loop.sample_times, loop.time, "right") - 1]
    assert 0.05 < np.linalg.norm(loop.states - held, axis=0).max() <= 0.1


@pytest.mark.parametrize(
    ("loop", "trigger", "message"),
    [
        (ARM, "stc-linear", "loops.arm.trigger.kind: .* needs a linear"),
        ({**TABUADA, "controller": {"K": [0, 0]}}, "stc-linear", "stabilising"),
        (TABUADA, {"kind": "stc-linear", "decay": 50}, "trigger.decay: 50"),
        ({**TABUADA, "controller": {"K": [0, 0]}}, "stc-fir", "needs a certificate, and no cert"),
        ({**with_plant(TABUADA, C=[1, 0]), "controller": {"K": 1}}, "stc-fir", "whole state"),
    ],
)
def test_a_trigger_that_cannot_serve_the_loop_says_why(loop, trigger, message):
    with pytest.raises(ScenarioError, match=message):
        run(loop, 1, trigger=trigger)


def test_periodic_without_a_period_takes_the_certified_fall_back():
    study = scenario(TABUADA, 5, trigger="periodic")
    loop = ncs_sim.simulate(study).summary()["loops"][0]
    fallback = ncs_sim.certify(study).certificates["loop"].fallback_interval
    assert loop["interval"]["mean"] == pytest.approx(fallback, abs=1e-12)
    assert loop["guarantee"]["status"] == "certified"


def test_periodic_without_a_period_or_a_certificate_guesses_and_says_so():
    with pytest.warns(ScenarioWarning, match="is a guess"):
        loop = run({**with_plant(INTEGRATOR, C=1), "controller": {"D": -1}}, 5, trigger="periodic")
    assert abs(loop.states[0, -1]) < 0.01


class Doubling:
    interval = 0.5

    def next_interval(self, time, state):
        self.interval *= 2
        return self.interval


def test_each_copy_of_a_users_trigger_has_its_own_memory():
    study = scenario(with_plant(INTEGRATOR, x0=0), 10, trigger=Doubling(), count=2)
    for _ in range(2):
        for loop in ncs_sim.simulate(study).loops.values():
            assert loop.sample_times.tolist() == [0, 1, 3, 7]


class Constant:
    def __init__(self, value):
        self.value = value

    def next_interval(self, time, state):
        return self.value


def test_a_users_interval_may_be_infinite_and_zero_is_zeno():
    assert run(INTEGRATOR, 1, trigger=Constant(math.inf)).summary()["samples"] == 1
    assert run(INTEGRATOR, 1, trigger=Constant(0)).summary()["status"] == "zeno"


@pytest.mark.parametrize("value", [math.nan, -1, None, "1 s"])
def test_a_users_bad_interval_is_named(value):
    with pytest.raises(ScenarioError, match=r"Constant\.next_interval returned"):
        run(INTEGRATOR, 1, trigger=Constant(value))


def test_a_users_least_interval_is_enforced():
    hasty = Constant(0.0009)
    hasty.min_interval = 0.05
    assert run(INTEGRATOR, 1, trigger=hasty).summary()["samples"] == 20
    hasty.min_interval = "50 ms"
    with pytest.raises(ScenarioError, match=r"trigger\.min_interval: '50 ms'"):
        run(INTEGRATOR, 1, trigger=hasty)


@pytest.mark.parametrize("keys", [{"reference": {"signal": 5}}, {"disturbance": {"signal": 1}}])
def test_stc_lipschitz_says_what_it_cannot_foresee(keys):
    with pytest.warns(ScenarioWarning, match="can pass delta"):
        run(INTEGRATOR, 1, trigger="stc-lipschitz", **keys)
