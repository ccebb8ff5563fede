import math
from pathlib import Path

import control
import numpy as np
import pytest
from builders import every, run, scenario
from hypothesis import given, settings
from hypothesis import strategies as st

import ncs_sim
from ncs_sim import ScenarioError

CASES = Path(__file__).parent / "plants"
TANK = {"states": "h", "dynamics": "u - 0.5*sqrt(h)", "x0": 4, "u0": 1}


def case(name, changes=None):
    return ncs_sim.simulate(ncs_sim.load(CASES / f"{name}.toml", changes)).loops["loop"]


def test_a_pid_stays_at_its_operating_point():
    assert case("pid-operating-point").states == pytest.approx(4, abs=1e-12)


@pytest.mark.parametrize("keys", [{"Ti": 4, "beta": 0.3, "Td": 1}, {}])
@pytest.mark.parametrize("stated", [True, False])
def test_so_does_any_pid_whichever_way_its_set_point_is_given(keys, stated):
    plant = {**TANK, "outputs": "10*h", **({"equilibrium": 4} if stated else {})}
    loop = {"plant": plant, "controller": {"kind": "pid", "K": 0.05, **keys}}
    found = run(loop, 2, trigger=every(0.1), reference=None if stated else {"signal": 40})
    assert found.states == pytest.approx(4, abs=1e-12)


@pytest.mark.parametrize(("name", "D"), [("plant-d-zero", 0), ("feedthrough", 1)])
def test_a_sample_sees_the_input_that_is_held_when_it_is_taken(name, D):
    x, z, u, decay = 1.0, 0.0, 0.0, math.exp(-0.1)
    for _ in range(100):
        y, u = 2 * x + D * u, -z
        x, z = decay * x + (1 - decay) * u, z + 0.1 * y
    loop = case(name)
    assert loop.states[:, -1] == pytest.approx([x, z], rel=1e-9)
    assert loop.outputs[0] == pytest.approx(2 * loop.states[0] + D * loop.inputs[0])


@pytest.mark.parametrize(
    "plant",
    [
        {"system": control.ss(-1, 1, 2, 1)},
        {"states": "x", "dynamics": "u - x", "outputs": "2*x + u"},
        {"states": "x", "dynamics": "u - x", "outputs": lambda t, x, u: 2 * x + u},
        {
            "system": control.nlsys(
                lambda t, x, u, _: u - x,
                lambda t, x, u, _: 2 * x + u,
                states=1,
                inputs=1,
                outputs=1,
            )
        },
    ],
)
def test_feedthrough_is_the_same_however_it_is_given(plant):
    found = case("feedthrough", {"loops.loop.plant": {**plant, "x0": 1}})
    assert found.states[:, -1] == pytest.approx(case("feedthrough").states[:, -1], rel=1e-6)


def test_a_dead_time_typed_as_in_a_textbook_points_to_the_key():
    with pytest.raises(ScenarioError, match=r"dynamics\.1: .*input_delay"):
        case("dead-time")
    mended = {"loops.loop.plant.dynamics": "(3*u - x)/4", "loops.loop.plant.input_delay": "700 ms"}
    assert case("dead-time", mended).states[0, -1] == pytest.approx(2.516347, abs=1e-6)


@settings(max_examples=10)
@given(st.floats(0.01, 2.5), st.sampled_from(["both", "sensor"]))
def test_a_dead_time_shifts_the_whole_response(delay, route):
    keys = {"controller": {"law": "r"}, "reference": {"signal": "t", "start": 1}, "route": route}
    keys |= {"trigger": every(0.3)}
    late = run({"plant": {"A": -1, "B": 1, "input_delay": delay}}, 2 + delay, **keys)
    assert late.states[0, -1] == pytest.approx(
        run({"plant": {"A": -1, "B": 1}}, 2, **keys).states[0, -1]
    )


@pytest.mark.parametrize("keys", [{"input_delay": 2}, {"C": 1, "D": 3}])
@pytest.mark.parametrize("table", [None, {}, {"polytope": [{"A": -1, "B": -1}]}])
def test_no_proof_ignores_what_makes_the_loop_diverge(keys, table):
    loop = {"plant": {"A": 0, "B": 1, "x0": 1, **keys}, "controller": {"D": -1}}
    study = scenario(loop, 100, trigger=every(0.1), certificate=table, divergence_limit=50)
    assert not ncs_sim.certify(study).certified
    assert ncs_sim.simulate(study).summary()["loops"][0]["status"] == "diverged"


def test_a_tank_may_run_empty():
    loop = case("empty-tank")
    assert (loop.summary()["status"], loop.summary()["cost"]) == ("ok", pytest.approx(0.8))
    assert np.abs(loop.states[0, -1]) < 1e-9


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"A": 0, "B": 1, "D": 1}, "D goes with C"),
        ({"A": 0, "B": 1, "C": 1, "D": [1, 2]}, "D: .*1 row"),
        ({"A": 0, "B": [[1, 1]], "input_delay": [1, 2]}, "input_delay: .*one time"),
        ({"A": 0, "B": 1, "input_delay": -1}, "input_delay: .*negative"),
        ({"A": 0, "B": 1, "E": 1, "outputs": "x + w"}, "outputs: .*disturbance"),
    ],
)
def test_what_does_not_fit_is_named(plant, message):
    with pytest.raises(ScenarioError, match=message):
        ncs_sim.Plant(**plant)
