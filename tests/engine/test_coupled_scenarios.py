"""The shipped coupled scenarios, through folders and studies."""

import pickle

import matplotlib.pyplot as plt
import pytest

import ncs_sim

NAMES = ["consensus", "platoon", "quadruple-tank", "scheduling"]


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_run_opens_whole_and_runs_again(name, tmp_path):
    scenario = ncs_sim.load(name, {"duration": 3})
    result = ncs_sim.simulate(scenario)
    reopened = ncs_sim.load_result(result.save(tmp_path / "run", figures=None))
    assert reopened == result
    for again in (reopened.scenario, pickle.loads(pickle.dumps(scenario))):
        assert ncs_sim.simulate(again).summary() == result.summary()


def test_the_quadruple_tank_reaches_both_set_points():
    left, right = ncs_sim.simulate("quadruple-tank").loops.values()
    assert left.states[:2, -1] == pytest.approx([13.263, 11.783], abs=0.005)
    assert (left.input_names, right.input_names) == (("v1",), ("v2",))


def test_each_state_of_a_shared_plant_is_drawn_once():
    figure = ncs_sim.simulate(ncs_sim.load("quadruple-tank", {"duration": 3})).plot("states")
    plt.close(figure)
    assert [axes.get_ylabel() for axes in figure.axes] == [f"state h{k}" for k in (1, 2, 3, 4)]
    assert [len(axes.lines) for axes in figure.axes] == [1] * 4
