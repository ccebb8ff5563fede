"""A signal from a table is followed exactly, row by row."""

import control
import numpy as np
import pytest
from builders import every, run

TIMES = np.array([0, 0.3, 0.3004, 0.3008, 1.1, 1.75, 3.0])  # with a spike of 0.8 ms
VALUES = np.array([0.5, 0, 400, 0, -1, 2, 0.25])


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "wind.csv"
    np.savetxt(path, np.transpose([TIMES, VALUES]), "%g", ",", header="time,w", comments="")
    return str(path)


@pytest.mark.parametrize(("nonlinear", "tolerance"), [("", 1e-11), (" + 1e-30*x^2", 1e-7)])
def test_a_plant_follows_straight_lines_as_python_control_does(table, nonlinear, tolerance):
    plant = {"states": "x", "disturbances": "w", "dynamics": "w - 2*x" + nonlinear}
    keys = {"trigger": every(0.7), "disturbance": {"file": table}}
    loop = run({"plant": plant, "controller": {"law": 0}}, 4, **keys)
    grid = np.linspace(0, 4, 40_001)
    exact = control.forced_response(control.ss(-2, 1, 1, 0), grid, np.interp(grid, TIMES, VALUES))
    assert loop.states[0, -1] == pytest.approx(exact.outputs[-1], rel=tolerance)
    assert loop.states[0] == pytest.approx(np.interp(loop.time, grid, exact.outputs), abs=1e-6)


def test_held_rows_are_steps(table):
    plant = {"states": "x", "disturbances": "w", "dynamics": "w"}
    keys = {"trigger": every(0.7), "disturbance": {"file": table, "interpolation": "hold"}}
    loop = run({"plant": plant, "controller": {"law": 0}}, 4, **keys)
    assert loop.states[0, -1] == pytest.approx(VALUES @ np.diff(TIMES, append=4), rel=1e-12)


def test_an_event_trigger_meets_a_spike(table):
    plant = {"states": "x", "disturbances": "w", "dynamics": "w", "x0": -0.075}
    keys = {"trigger": {"kind": "etc-delta", "delta": 0.095}, "disturbance": {"file": table}}
    loop = run({"plant": plant, "controller": {"law": 0}}, 0.31, **keys)
    # x is 0 at 0.3 s, and then 1e6·(t − 0.3)²/2.
    assert loop.sample_times[1] == pytest.approx(0.3002, abs=1e-11)
