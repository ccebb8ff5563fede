import control
import pytest
from builders import every, run

import ncs_sim
from ncs_sim import ScenarioError

PLANT = control.tf(2, [1, 3, 2])
KEYS = {"trigger": every(0.2), "reference": {"signal": 1}}


def pi(**keys):
    return control.nlsys(
        lambda t, z, e, params: e,
        lambda t, z, e, params: -params["k"] * (e + z),
        **{"states": 1, "inputs": 1, "outputs": 1, "params": {"k": 2}, **keys},
    )


def final(plant, controller, **keys):
    return run({"plant": plant, "controller": controller}, 8, **{**KEYS, **keys}).outputs[0, -1]


def test_a_nonlinear_controller_sees_the_reference_as_a_linear_one_does():
    found = final(PLANT, pi())
    assert found == pytest.approx(final(PLANT, -control.tf([2, 2], [1, 0])), rel=1e-7)
    assert found == pytest.approx(1, abs=0.01)
    static = control.nlsys(None, lambda t, x, e, _: -3 * e, inputs=1, outputs=1)
    assert final(PLANT, static) == pytest.approx(3 / 4, rel=1e-3)


def test_parameters_beside_a_system_are_its_params():
    lag = control.nlsys(
        lambda t, x, u, params: params["gain"] * u - x,
        lambda t, x, u, params: params.get("scale", 1) * x,
        **{"states": 1, "inputs": 1, "outputs": 1, "params": {"gain": 1}},
    )
    plant = {"system": lag, "parameters": {"gain": 2, "scale": 3}}
    assert final(plant, {"D": -1}) == pytest.approx(6 / 7, rel=1e-5)
    assert final(lag, {"D": -1}) == pytest.approx(1 / 2, rel=1e-5)
    weak = final(PLANT, {"system": pi(), "parameters": {"k": 0.1}})
    assert weak == pytest.approx(final(PLANT, -control.tf([0.1, 0.1], [1, 0])), rel=1e-7)


@pytest.mark.filterwarnings("error")
def test_dt_is_the_default_period():
    lead = -control.tf([3, -2], [1, -0.5], 0.1)
    loop = run({"plant": PLANT, "controller": lead}, 1, trigger="periodic")
    assert loop.sample_times == pytest.approx([k / 10 for k in range(10)])


@pytest.mark.parametrize("trigger", [every(0.01), "etc-delta"])
@pytest.mark.parametrize(
    "system", [-control.tf([3, -2], [1, -0.5], 0.1), pi(dt=0.1), control.tf(-1, 1, 0.1)]
)
def test_any_other_sampling_than_dt_is_refused(system, trigger):
    with pytest.raises(ScenarioError, match=r"trigger.*dt = 100 ms"):
        final(PLANT, system, trigger=trigger)


def test_an_unspecified_dt_steps_once_a_sample():
    found = final(PLANT, -control.tf([3, -2], [1, -0.5], True))
    assert found == final(PLANT, -control.tf([3, -2], [1, -0.5], 0.2))


@pytest.mark.parametrize(
    ("plant", "controller", "message"),
    [
        (PLANT, control.frd([1, 2], [1, 2]), "controller.system: .*no equations"),
        (PLANT, pi(inputs=2), "2 input"),
        (PLANT, {"system": control.tf(1, [1, 1]), "discrete": True}, "discrete: .*dt"),
        (
            {"system": control.ss(-1, [[1, 1]], 1, [[0, 1]]), "disturbances": "w"},
            {"D": -1},
            "from a disturbance",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(plant, controller, message):
    with pytest.raises(ScenarioError, match=message):
        final(plant, controller)


def test_a_system_may_be_a_shared_plant():
    loop = {"plant": "lag", "controller": {"D": -1}, **KEYS}
    shared = ncs_sim.Scenario(duration=8, plants=[{"name": "lag", "system": PLANT}], loops=[loop])
    found = ncs_sim.simulate(shared).loops["loop"]
    assert found.outputs[0, -1] == pytest.approx(final(PLANT, {"D": -1}))
