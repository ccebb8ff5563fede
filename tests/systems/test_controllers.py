import math
import pickle

import control
import numpy as np
import pytest
from builders import (
    ARM,
    INTEGRATOR,
    TABUADA,
    TABUADA_A,
    TABUADA_B,
    every,
    run,
    scenario,
    with_plant,
)

import ncs_sim
from ncs_sim import ScenarioError

SERVO = {"A": "[0 1; 0 -1]", "B": "[0; 1000]", "C": "[1 0]"}


def at_samples(loop, rows):
    return rows[:, np.searchsorted(loop.time, loop.sample_times)]


def test_lqr_uses_python_controls_gain():
    gain = control.lqr(TABUADA_A, TABUADA_B, np.diag([3, 1]), 0.5)[0]
    lqr = {"kind": "lqr", "Q": [3, 1], "R": 0.5}
    loop = run(TABUADA, 1, trigger=every(0.1), controller=lqr)
    assert at_samples(loop, loop.inputs) == pytest.approx(-gain @ at_samples(loop, loop.states))


def test_pid_matches_its_transfer_function():
    K, Ti, Td, N, beta, h = 0.96, 0.12, 0.049, 10, 0.5, 0.006
    pid = {"kind": "pid", "K": K, "Ti": Ti, "Td": Td, "N": N, "beta": beta}
    loop = run({"plant": SERVO, "controller": pid}, 0.3, trigger=every(h), reference={"signal": 1})
    z, pole = control.tf([1, 0], [1], h), Td / (Td + N * h)
    integral, derivative = K * h / Ti / (z - 1), K * N * pole * (z - 1) / (z - pole)
    servo = control.c2d(control.tf(1000, [1, 1, 0]), h)
    closed = control.feedback(servo, K + integral + derivative) * (K * beta + integral)
    expected = control.step_response(closed, loop.sample_times).outputs
    assert at_samples(loop, loop.outputs)[0] == pytest.approx(expected, abs=1e-7)


def test_input_limits_clip_and_the_integral_does_not_wind_up():
    pid = {"kind": "pid", "K": 5, "Ti": 0.5}
    plant = with_plant(INTEGRATOR, x0=0, input_limits=0.5)
    loop = run(plant, 20, trigger=every(0.01), controller=pid, reference={"signal": 5})
    assert loop.inputs.max() == 0.5
    assert 5 < loop.states.max() < 5.05
    limited = run(with_plant(INTEGRATOR, input_limits=[-0.1, 3]), 1, trigger=every(0.1))
    assert limited.states[0, -1] == pytest.approx(0.9)


def test_with_a_reference_the_cost_is_on_the_tracking_error():
    loop = run(INTEGRATOR, 3, trigger=every(1), reference={"signal": 3, "start": 1})
    # x goes 1 → 0 → 3 → 3, against references 0, 3 and 3.
    assert loop.summary()["cost"] == pytest.approx(1 / 3 + 9 / 3)


def arm(t, x, u, w):
    return [x[1] + w[0], -4.905 * np.sin(x[0]) + 2 * u[0]]


@pytest.mark.parametrize("trigger", [every(0.2), "etc-relative"])
def test_callables_and_python_control_systems_give_the_typed_result(trigger):
    keys = {"trigger": trigger, "disturbance": {"signal": "0.1*sin(t)"}}
    expected = run(ARM, 2, **keys).summary()
    system = control.nlsys(lambda t, x, u, _: arm(t, x, u, u[1:]), states=2, inputs=2)
    shape = {"disturbances": "w", "x0": [0.5, 0.5]}
    keys |= {"disturbance": {"signal": lambda t: 0.1 * math.sin(t)}}
    for plant in ({"states": "q v", "dynamics": arm, **shape}, {"system": system, **shape}):
        law = {"controller": lambda x: (4.905 * np.sin(x[0]) - x[0] - x[1]) / 2}
        found = run({"plant": plant, **law}, 2, **keys).summary()
        assert found["samples"] == expected["samples"]
        assert found["final_state"] == pytest.approx(expected["final_state"], rel=1e-6)


def test_a_transfer_function_with_a_discrete_controller_matches_python_control():
    plant, h = control.tf(2, [1, 3, 2]), 0.1
    lead = control.tf([3, -2], [1, -0.5], h)
    loop = run({"plant": plant, "controller": -lead}, 3, trigger=every(h), reference={"signal": 1})
    closed = control.feedback(control.c2d(plant, h) * lead)
    expected = control.step_response(closed, loop.sample_times).outputs
    assert at_samples(loop, loop.outputs)[0] == pytest.approx(expected, abs=1e-9)


def test_a_loop_converts_to_time_response_data():
    loop = run(ARM, 1, trigger=every(0.1))
    response = loop.to_time_response()
    assert isinstance(response, control.TimeResponseData)
    assert (response.state_labels, response.input_labels) == (["q", "v"], ["u"])
    assert np.array_equal(response.states, loop.states)
    assert np.array_equal(response.time, loop.time)


def test_scenarios_and_loop_results_pickle_after_a_run():
    study = scenario(ARM, 1, trigger=every(0.1))
    result = ncs_sim.simulate(study)
    assert ncs_sim.simulate(pickle.loads(pickle.dumps(study))).summary() == result.summary()
    copy = pickle.loads(pickle.dumps(result.loops["arm"]))
    assert np.array_equal(copy.states, result.loops["arm"].states)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"states": "x z", "dynamics": lambda t, x, u: [1]}, "must return 2 real"),
        ({"states": "x", "dynamics": lambda x: x}, r"must take \(t, x, u\)"),
        (control.frd([1, 2], [1, 2]), "no equations to simulate"),
        (control.tf(1, [1, 2], 0.1), "continuous-time"),
    ],
)
def test_a_python_plant_that_does_not_fit_is_named(plant, message):
    with pytest.raises(ScenarioError, match=f"plant.*{message}"):
        scenario({"plant": plant, "controller": {"law": 0}}, 1, trigger=every(1))


def test_a_reference_that_could_be_for_state_or_output_is_refused():
    loop, keys = with_plant(INTEGRATOR, C=10), {"reference": {"signal": 1}, "trigger": every(0.01)}
    with pytest.raises(ScenarioError, match=r"controller\.K: .*give D"):
        run(loop, 5, **keys)
    assert run(loop, 5, controller={"D": -1}, **keys).outputs[0, -1] == pytest.approx(1)


OVEN = {
    "states": "T",
    "parameters": {"room": 293},
    "dynamics": "(u - 5*(T - room))/100",
    "x0": "room",
    "equilibrium": ["room + 7"],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("controller", ["lqr", {"kind": "pid", "K": 20, "Ti": 20}])
def test_controllers_steer_to_a_stated_equilibrium(controller):
    loop = run({"plant": OVEN, "controller": controller}, 600, trigger=every(1))
    assert (loop.states[0, -1], loop.inputs[0, -1]) == pytest.approx((300, 35))


def test_a_gain_that_cannot_hold_the_equilibrium_is_warned_of():
    with pytest.warns(ncs_sim.ScenarioWarning, match="does not hold the plant"):
        loop = run({"plant": OVEN, "controller": {"K": 30}}, 600, trigger=every(1))
    assert loop.states[0, -1] == pytest.approx(299)


def test_a_set_point_loop_is_certified_under_delay_with_or_without_its_holding_input():
    loop = {"plant": OVEN, "controller": {"law": "35 - 30*(T - 300)"}, "trigger": "stc-fir"}
    study = scenario(loop, 300, network={"kind": "link", "delay": 0.2})
    assert ncs_sim.certify(study).certified
    study = study.with_settings({"loops.*.plant.u0": 35})
    result = ncs_sim.simulate(study).loops["loop"]
    assert ncs_sim.certify(study).certified and result.inputs[0, 0] == 35
    assert result.summary()["guarantee"]["status"] == "certified"


def test_a_mistake_in_a_callable_is_not_taken_for_divergence():
    with pytest.raises(ScenarioError, match=r"controller\.law: .*matmul"):
        run(INTEGRATOR, 1, trigger=every(1), controller=lambda x: np.ones((2, 2)) @ x)


@pytest.mark.parametrize(
    ("dynamics", "rest", "u0"), [("u", 0, 0.5), ("u - 9.81", 0, 0), ("tanh(u) - z", 0.2, 2)]
)
def test_lqr_finds_the_holding_input_whatever_the_first_one(dynamics, rest, u0):
    plant = {"states": "z", "dynamics": dynamics, "x0": 1, "equilibrium": rest, "u0": u0}
    loop = run({"plant": plant, "controller": "lqr"}, 30, trigger=every(0.1))
    assert loop.states[0, -1] == pytest.approx(rest, abs=1e-8)


def test_the_first_input_keeps_the_input_limits():
    with pytest.raises(ScenarioError, match=r"plant\.u0: \[5.0\]"):
        run(with_plant(INTEGRATOR, u0="2 + 3", input_limits=1), 1, trigger=every(1))
