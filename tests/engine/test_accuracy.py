"""Trajectories and costs against SciPy, python-control and closed forms."""

import itertools
import math

import control
import numpy as np
import pytest
from builders import (
    ARM,
    INTEGRATOR,
    TABUADA,
    TABUADA_A,
    TABUADA_B,
    TABUADA_K,
    every,
    held_step,
    run,
    scenario,
    with_plant,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ncs_sim


def fifo_by_hand(periods, duration, sensor, control_time):
    """Each loop's (sample, actuation) times on one first-come queue, in whole microseconds."""
    waiting = [(t, 1, k, t) for k, period in enumerate(periods) for t in range(0, duration, period)]
    free, acted = 0, [[] for _ in periods]
    while waiting:
        waiting.sort()
        queued, is_sample, k, stamp = waiting.pop(0)
        free = max(free, queued) + (sensor if is_sample else control_time)
        if is_sample:
            waiting.append((free, 0, k, stamp))
        elif free < duration:
            acted[k].append((stamp / 1e6, free / 1e6))
    return acted


def arm_by_scipy(x0, acted, duration, start, stop):
    marks = sorted({0, duration, start, stop, *(t for pair in acted for t in pair)})
    x, u, samples = np.array([*x0, 0.0]), 0.0, {}
    for t0, t1 in itertools.pairwise(marks):
        samples[t0] = x
        for stamp, time in acted:
            if time == t0:
                q, v, _ = samples[stamp]
                u = (4.905 * math.sin(q) - q - v) / 2
        on = start <= t0 < stop

        def rates(t, z, u=u, on=on):
            w = math.sin(3 * t) * on
            return z[1] + w, -4.905 * math.sin(z[0]) + 2 * u, z[0] ** 2 + z[1] ** 2 + 0.5 * u * u

        x = solve_ivp(rates, (t0, t1), x, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return x


def test_nonlinear_loops_on_a_fifo_agree_with_scipy():
    periods, starts = [101_003, 130_007, 170_011], [[0.5, 0.5], [-2, 1], [3, -1]]
    loops = [
        {
            **with_plant(ARM, x0=x0),
            "name": f"arm{k}",
            "trigger": every(period / 1e6),
            "disturbance": {"signal": "sin(3*t)", "start": 0.7, "stop": 2.1},
            "cost": {"R": 0.5},
        }
        for k, (period, x0) in enumerate(zip(periods, starts, strict=True))
    ]
    network = {"kind": "fifo", "bit_rate": 4000}
    result = ncs_sim.simulate(ncs_sim.Scenario(duration=4, network=network, loops=loops))
    schedule = fifo_by_hand(periods, 4_000_000, sensor=16_000, control_time=8000)
    assert max(time - stamp for stamp, time in schedule[2]) > 0.05  # they do queue
    for loop, x0, acted in zip(result.loops.values(), starts, schedule, strict=True):
        *state, cost = arm_by_scipy(x0, acted, 4, 0.7, 2.1)
        times = loop.actuation_times
        assert times[~np.isnan(times)] == pytest.approx([t for _, t in acted], abs=1e-12)
        assert loop.summary()["final_state"] == pytest.approx(state, rel=1e-6)
        assert loop.summary()["cost"] == pytest.approx(cost, rel=1e-6)


def spectral_radius(period, delay):
    phi, _ = held_step(TABUADA_A, TABUADA_B, period)
    late, new = held_step(TABUADA_A, TABUADA_B, period - delay)
    old = late @ held_step(TABUADA_A, TABUADA_B, delay)[1]
    gain = -np.array(TABUADA_K)
    return max(
        abs(np.linalg.eigvals(np.block([[phi + new @ gain, old], [gain, np.zeros((1, 1))]])))
    )


@pytest.mark.parametrize("delay", [0, 0.05, 0.1])
def test_a_linear_loop_turns_unstable_where_the_eigenvalues_say(delay):
    limit = brentq(lambda period: spectral_radius(period, delay) - 1, delay + 0.01, 0.7)
    if not delay:
        assert limit == pytest.approx(0.594895, abs=1e-6)
    for factor in (0.995, 1.005):
        period, network = round(limit * factor, 6), {"kind": "link", "delay": delay / 2}
        loop = run(TABUADA, 2000 * period, network=network, trigger=every(period))
        size = math.hypot(*loop.summary()["final_state"])
        assert size < 0.1 if factor < 1 else size > 10


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_random_linear_plants_follow_python_controls_zero_order_hold(seed, n):
    random = np.random.default_rng(seed)
    A, B, K = random.normal(size=(n, n)), random.normal(size=(n, 2)), random.normal(size=(2, n))
    x = random.normal(size=n)
    loop = run({"plant": {"A": A, "B": B, "x0": x}, "controller": {"K": K}}, 1, trigger=every(0.1))
    discrete = control.c2d(control.ss(A, B, np.eye(n), 0), 0.1)
    expected = np.linalg.matrix_power(discrete.A - discrete.B @ K, 10) @ x
    assert loop.states[:, -1] == pytest.approx(expected, rel=1e-10, abs=1e-12)


def test_the_recorded_trajectory_is_accurate_between_steps():
    loop = run(with_plant(ARM, x0=[2.5, 0]), 3, trigger=every(10))
    u = (4.905 * math.sin(2.5) - 2.5) / 2
    exact = solve_ivp(
        lambda t, x: (x[1], -4.905 * math.sin(x[0]) + 2 * u),
        *((0, 3), [2.5, 0], "DOP853", loop.time),
        rtol=1e-12,
        atol=1e-12,
    )
    assert loop.time[0] == 0 and loop.time[-1] == 3 and np.all(np.diff(loop.time) > 0)
    assert np.abs(loop.states - exact.y).max() < 1e-6
    assert loop.inputs == pytest.approx(np.full((1, len(loop.time)), u))


@pytest.mark.parametrize("nonlinear", ["", " + 0.0001*(sin(x)^2 + cos(x)^2 - 1)"])
@pytest.mark.parametrize(
    ("signal", "area"),
    [
        ("step(t - 1.234) - step(t - 1.235)", 0.001),
        ("square(2*pi*t) + 1", 10),
        ("exp(-((t - 7)/0.01)^2)", 0.01 * math.sqrt(math.pi)),
        ("mod(t, 1)", 5),
        ("(2 < t < 3)*t", 2.5),
    ],
)
def test_no_step_skips_or_straddles_a_pulse(signal, area, nonlinear):
    plant = {"states": "x", "disturbances": "w", "dynamics": "w" + nonlinear}
    loop = {"plant": plant, "controller": {"law": "0"}, "disturbance": {"signal": signal}}
    assert run(loop, 10, trigger=every(100)).states[0, -1] == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1e6])
def test_accuracy_is_relative_to_the_state(scale):
    plant = {"states": "x", "dynamics": f"-x^2/{scale}", "x0": scale}
    loop = run({"plant": plant, "controller": {"K": 0}}, 9, trigger=every(100)).summary()
    assert loop["final_state"] == pytest.approx([scale / 10], rel=1e-7, abs=0)
    assert loop["cost"] == pytest.approx(0.9 * scale**2, rel=1e-7, abs=0)


def test_cost_weighs_states_and_inputs():
    # x = 1 − t and u = −1 over one interval of 1 s.
    loop = run(INTEGRATOR, 1, trigger=every(1), cost={"Q": 3, "R": 2})
    assert loop.summary()["cost"] == pytest.approx(3 / 3 + 2)


def test_a_stiff_plant_is_solved():
    plant = {"states": "x z", "dynamics": ["-x + u", "-1e9*(z - sin(x))"], "x0": [1, 0]}
    loop = run({"plant": plant, "controller": {"law": "0"}}, 2, trigger=every(0.5))
    assert loop.summary()["status"] == "ok"
    assert loop.states[:, -1] == pytest.approx([math.exp(-2), math.sin(math.exp(-2))], rel=1e-6)
    assert loop.states[0] == pytest.approx(np.exp(-loop.time), rel=1e-6)


def test_what_is_kept_or_looked_at_changes_no_number():
    study = scenario(ARM, 5, network={"kind": "can", "loss": 0.1}, trigger=every(0.1), count=3)
    full = ncs_sim.simulate(study)
    before = full.summary()
    assert full.loops["arm-1"].states.shape[0] == 2
    assert full.summary() == before
    assert ncs_sim.simulate(study, summary_only=True).summary()["loops"] == before["loops"]


def test_short_spans_are_as_accurate_as_long_ones():
    # With u = 0 throughout, sampling only cuts the motion into pieces.
    def end(period):
        loop = run(with_plant(ARM, x0=[2.5, 0]), 3, trigger=every(period), controller={"law": 0})
        return [*loop.states[:, -1], loop.summary()["cost"]]

    exact = solve_ivp(
        lambda t, x: (x[1], -4.905 * math.sin(x[0]), x[0] ** 2 + x[1] ** 2),
        *((0, 3), [2.5, 0, 0], "DOP853"),
        rtol=1e-13,
        atol=1e-13,
    ).y[:, -1]
    for period in (0.0005, 0.003, 0.01, 10):
        assert end(period) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("level", [101325, 1e7])
def test_a_linear_cost_does_not_depend_on_where_the_origin_is(level):
    def cost(e, referenced):
        plant = {"states": "x", "dynamics": f"-0.3*(x - {e}) + u", "x0": e + 1}
        keys = {"reference": {"signal": e}} if referenced else {}
        plant |= {} if referenced else {"equilibrium": e}
        loop = {"plant": plant, "controller": {"law": f"{e} - x"}, **keys}
        return run(loop, 100, trigger=every(0.1)).summary()["cost"]

    assert [cost(level, False), cost(level, True)] == pytest.approx([cost(0, False)] * 2, rel=1e-7)


@pytest.mark.parametrize(("rate", "start"), [(1, 29), (5, 5.9), (2, 900)])
def test_a_late_exponential_is_exact(rate, start):
    disturbance = {"signal": f"exp(-{rate}*(t - {start}))", "start": start}
    loop = {"plant": {"A": -0.3, "B": 1, "E": 1}, "controller": {"K": 0}}
    end = run(loop, start + 10, trigger=every(1), disturbance=disturbance).states[0, -1]
    assert end == pytest.approx((math.exp(-3) - math.exp(-10 * rate)) / (rate - 0.3), rel=1e-11)


def test_large_coefficients_cost_a_linear_plant_no_accuracy():
    def end(A, B, K, x0):
        loop = {"plant": {"A": A, "B": B, "x0": x0}, "controller": {"K": K}}
        return run(loop, 10, trigger=every(2.5)).states[0, -1]

    assert end(-0.3, 1e12, 1e-13, 1) == pytest.approx(end(-0.3, 1, 0.1, 1), rel=1e-12)
    assert end([[-1, 1e12], [0, -2]], [0, 1], [0, 0], [0, 1e-12]) == pytest.approx(
        math.exp(-10) - math.exp(-20), rel=1e-12
    )
    stiff = end(np.diag([-0.3, -1e12]), [0, 1], [0, 0], [1, 1])
    assert stiff == pytest.approx(math.exp(-3), rel=1e-10)


@pytest.mark.parametrize("order", [3, 12, 18, 30])
def test_a_chain_of_integrators_is_exact(order):
    plant = {"A": np.eye(order, k=1), "B": np.eye(order)[-1], "x0": np.eye(order)[-1]}
    weights = {"Q": np.eye(order)[0]}
    loop = run({"plant": plant, "controller": {"law": 0}}, 9, trigger=every(99), cost=weights)
    peak = 9 ** (order - 1) / math.factorial(order - 1)
    assert loop.states[0, -1] == pytest.approx(peak, rel=1e-10)
    assert loop.summary()["cost"] == pytest.approx(peak**2 * 9 / (2 * order - 1), rel=1e-7)


def test_a_factor_that_is_switched_off_cannot_overflow():
    keys = {"trigger": every(1), "disturbance": {"signal": "step(t - 10)*exp(-100*(t - 10))"}}
    loop = run({"plant": {"A": -1, "B": 1, "E": 1}, "controller": {"K": 0}}, 11, **keys)
    assert loop.states[0, -1] == pytest.approx(math.exp(-1) / 99, rel=1e-6)
