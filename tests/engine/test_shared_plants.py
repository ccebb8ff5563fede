"""One plant under several loops, against SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from builders import every
from scipy.integrate import solve_ivp

import ncs_sim
from ncs_sim import ScenarioError, ScenarioWarning

PAIR = {
    "name": "pair",
    "states": ["a", "b"],
    "inputs": ["ua", "ub"],
    "dynamics": ["sin(b) + 0.2*a + ua", "a*b - b + ub"],
    "x0": [1, -0.5],
}
LEFT = {
    **{"name": "left", "plant": "pair", "measures": ["a"], "drives": ["ua"]},
    **{"controller": {"law": "-2*a"}, "trigger": every(0.1), "cost": {"Q": 2, "R": 0.5}},
}
RIGHT = {
    **{"name": "right", "plant": "pair", "measures": ["b"], "drives": ["ub"]},
    **{"controller": {"law": "-b"}, "trigger": every(0.25)},
}


def pair(left=None, right=None, plant=None, duration=2, **top):
    loops = [{**LEFT, **(left or {})}, {**RIGHT, **(right or {})}]
    plants = [{**PAIR, **(plant or {})}]
    return ncs_sim.Scenario(duration=duration, plants=plants, loops=loops, **top)


def by_scipy(delays, integral_gain):
    """(a, b, the right controller's state, both costs), with times in whole milliseconds."""

    def rates(_, z, u, held):
        a, b = z[:2]
        return [np.sin(b) + 0.2 * a + u[0], a * b - b + u[1], held, 2 * a**2 + u[0] ** 2 / 2, b**2]

    z, u, held, due = np.array([1, -0.5, 0, 0, 0]), [0, 0], 0, {}
    for now, later in pairwise(range(0, 2001, 10)):
        if now % 100 == 0:
            due[now + delays[0], 0] = -2 * z[0]
        if now % 250 == 0:
            held, due[now + delays[1], 1] = z[1], -z[1] - integral_gain * z[2]
        u = [due.get((now, k), u[k]) for k in (0, 1)]
        span = (now / 1e3, later / 1e3)
        z = solve_ivp(rates, span, z, args=(u, held), rtol=1e-11, atol=1e-13).y[:, -1]
    return z


def test_two_loops_with_their_own_periods_delays_and_costs():
    controller = {"states": "c", "dynamics": "b", "law": "-b - 0.7*c"}
    result = ncs_sim.simulate(
        pair({"compute_time": 0.03}, {"compute_time": 0.07, "controller": controller})
    )
    left, right = result.summary()["loops"]
    *state, first, second = by_scipy((30, 70), 0.7)
    assert left["final_state"] == pytest.approx(state[:2], abs=1e-7)
    assert right["final_state"] == pytest.approx(state, abs=1e-7)
    assert (left["cost"], right["cost"]) == pytest.approx((first, second), abs=1e-6)
    assert (left["samples"], right["samples"]) == (20, 8)
    assert (left["delay"]["max"], right["delay"]["max"]) == (0.03, 0.07)
    loop = result.loops["right"]
    assert (loop.state_names, loop.input_names) == (("a", "b", "c"), ("ub",))
    assert (len(result.loops["left"].states), len(loop.states), len(loop.inputs)) == (2, 3, 1)
    assert np.interp(0.2, loop.time, loop.inputs[0]) == 0.5


def test_an_event_trigger_notices_what_the_other_loop_does():
    # b = t − 0.5 once the left loop has acted, and nothing of the right loop's own changes.
    plant = {"dynamics": ["0", "ua"], "x0": [1, 0]}
    left = {"controller": {"law": "a"}, "offset": 0.5, "trigger": every(2)}
    right = {"controller": {"law": "0*b"}, "trigger": {"kind": "etc-delta", "delta": 0.4}}
    times = ncs_sim.simulate(pair(left, right, plant)).loops["right"].sample_times
    assert times == pytest.approx([0, 0.9, 1.3, 1.7])


def test_the_plant_has_the_disturbance_the_dead_time_and_the_draws():
    plant = {
        **{"disturbances": ["w"], "dynamics": ["w", "ua"], "x0": ["uniform(1, 2)", 0]},
        **{"disturbance": {"signal": 3, "start": 1}, "input_delay": 0.5},
    }
    study = pair({"controller": {"law": "a"}, "trigger": every(2)}, plant=plant)
    left, right = ncs_sim.simulate(study).summary()["loops"]
    a = left["draws"]["plant.x0.a"]
    assert left["draws"] == right["draws"] and a != 1.5
    assert left["final_state"] == pytest.approx([a + 3, 1.5 * a])


def test_the_loops_of_a_plant_stop_together():
    study = pair({"controller": {"law": "50*a"}, "divergence_limit": 1e6}, {"divergence_limit": 20})
    left, right = ncs_sim.simulate(study).summary()["loops"]
    assert "divergence_limit of 20" in left["reason"]
    assert left["status"] == right["status"] == "diverged"
    assert left["stop_time"] == right["stop_time"]


def test_a_changed_plant_reaches_its_loops():
    joined = pair()
    plants = [{**PAIR, "x0": [0, 0]}]
    still = ncs_sim.simulate(ncs_sim.Scenario(duration=1, plants=plants, loops=joined.loops))
    assert still.summary()["loops"][0]["cost"] == 0
    assert ncs_sim.simulate(joined).summary()["loops"][0]["cost"] > 0


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ({"drives": ["ua"]}, "'left' and 'right' both drive the input 'ua' of 'pair'"),
        ({"plant": "piar"}, r"loops\.right\.plant: .*did you mean 'pair'"),
        ({"measures": ["c"]}, r"loops\.right\.measures: .*'c'"),
        ({"controller": {"law": "-a"}}, r"loops\.right\.controller\.law"),
        ({"drives": []}, r"loops\.right\.drives: the list is empty"),
        ({"count": 2}, r"loops\.right\.count"),
        ({"disturbance": {"signal": 1}}, r"plants\.disturbance"),
        ({"trigger": "stc-fir"}, "shared plant 'pair'"),
        ({"plant": {"A": 0, "B": 1}}, r"loops\.right\.measures.*\[\[plants\]\]"),
    ],
)
def test_mistakes_are_named(right, message):
    with pytest.raises(ScenarioError, match=message):
        pair(right=right)


def test_a_controller_that_would_act_continuously_gets_a_warning():
    with pytest.warns(ScenarioWarning, match="does not act continuously"):
        ncs_sim.simulate(pair(right={"route": "sensor", "controller": {"law": "sin(t) - b"}}))
