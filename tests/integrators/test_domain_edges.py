"""A state that rounding carries just outside its domain goes on; one that truly leaves it stops."""

import math

import numpy as np
import pytest
from builders import every, run
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore:.*settles at")

TANK = {
    "plant": {"states": "h", "dynamics": "u - 0.5*sqrt(h)", "x0": 1, "input_limits": [0, 2]},
    "controller": {"law": "-h"},
}


def free(states, dynamics, x0, duration, trigger=None, **plant):
    plant = {"states": states, "dynamics": dynamics, "x0": x0, **plant}
    return run({"plant": plant, "controller": {"law": 0}}, duration, trigger=trigger or every(0.7))


@pytest.mark.parametrize("trigger", [every(0.1), every(0.33), {"kind": "etc-delta", "delta": 0.3}])
def test_a_tank_runs_empty_and_stays_so(trigger):
    # h = (1 − t/4)² until t = 4, so the cost is 4/5.
    loop = run(TANK, 10, trigger=trigger)
    assert loop.summary()["cost"] == pytest.approx(0.8, rel=1e-7)
    assert loop.states[0] == pytest.approx(np.maximum(1 - loop.time / 4, 0) ** 2, abs=1e-7)
    if trigger["kind"] == "etc-delta":
        assert loop.sample_times == pytest.approx(4 - 4 * np.sqrt([1, 0.7, 0.4, 0.1]), abs=1e-7)


@settings(max_examples=12)
@given(st.floats(0.3, 0.8), st.floats(0.5, 4), st.integers(-6, 6))
def test_any_power_drains_at_any_scale(power, rate, decades):
    scale = 10.0**decades
    loop = free("h", f"-{rate * scale}*(h/{scale})^{power}", scale, 12)
    assert loop.summary()["final_state"] == pytest.approx([0], abs=1e-9 * scale)
    assert loop.summary()["cost"] == pytest.approx(scale**2 / (rate * (3 - power)), rel=1e-6)


@pytest.mark.parametrize(
    ("states", "dynamics", "x0", "end"),
    [
        ("h", "-sqrt(2*9.81*(h - 0.3))", 1, [0.3]),
        ("x", "sqrt(1 - x^2)", 0, [1]),
        ("x", "sqrt(acos(x))", 0, [1]),
        ("a b", ["-sqrt(a - b)", "sqrt(a - b)"], [2.2, 0.5], [1.35, 1.35]),
        ("a b", ["-sqrt(a)", "sqrt(a) - sqrt(b)"], [1, 0], [0, 0]),
        ("h", "-sqrt(h - 1/3)", 1, [1 / 3]),
        ("a b", ["-sqrt(a - pi*b)", "sqrt(a - pi*b)"], [1, 0], [0.7585470, 0.2414530]),
        ("x", "sqrt(acos(3*x))", 0, [1 / 3]),
        ("h", lambda t, x, u: -math.sqrt(x[0]), 1, [0]),
    ],
)
def test_a_state_comes_to_rest_on_the_edge(states, dynamics, x0, end):
    loop = free(states, dynamics, x0, 8)
    assert loop.summary()["status"] == "ok" and np.isfinite(loop.states).all()
    assert loop.states[:, -1] == pytest.approx(end, abs=1e-6)


@pytest.mark.parametrize("inflow", [1e-4, 1e-6, 1e-9])
def test_a_trickle_keeps_a_tank_a_hair_above_empty(inflow):
    loop = free("h", f"{inflow} - 0.7*sqrt(h)", 1, 8)
    assert loop.states[0, -1] == pytest.approx((inflow / 0.7) ** 2, rel=1e-6, abs=1e-13)


def test_an_empty_tank_fills_and_drains_again():
    plant = {"states": "h", "disturbances": "w", "dynamics": "w - sqrt(h)", "outputs": "sqrt(h)"}
    keys = {"trigger": every(0.3), "disturbance": {"signal": "square(t/10) + 1"}}
    loop = run({"plant": plant, "controller": {"law": 0}}, 120, **keys)
    levels = np.interp([31, 60, 94, 120], loop.time, loop.states[0])
    assert levels == pytest.approx([4, 0, 4, 0], abs=0.01)


@pytest.mark.parametrize(
    ("states", "dynamics", "x0", "time"),
    [
        ("x y", ["-1", "sqrt(x)"], [1, 0], 1),
        ("x y", ["-1e-12", "sqrt(x)"], [2e-12, 0], 2),
        ("h", "-0.01 - sqrt(h)", 1, 2 - 0.02 * math.log(101)),
    ],
)
def test_a_state_that_crosses_the_edge_stops_there(states, dynamics, x0, time):
    summary = free(states, dynamics, x0, 5).summary()
    assert summary["status"] == "diverged" and "sqrt(max(h, 0))" in summary["reason"]
    assert summary["stop_time"] == pytest.approx(time, rel=2e-3)
