import math

import pytest
from builders import INTEGRATOR, every, scenario, with_plant
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ncs_sim
from ncs_sim import ScenarioError
from ncs_sim.core.streams import Streams
from ncs_sim.equations.codegen import values_at
from ncs_sim.equations.draws import Draws, ranges, time_range
from ncs_sim.scenario.loop import model_of
from ncs_sim.systems.spread import spread_of

DECAY = {
    "plant": {
        "states": "x",
        "parameters": {"a": "uniform(1, 2)", "b": "2*a"},
        "dynamics": "u - b*x",
        "x0": "normal(copy, 0.1)",
    },
    "controller": {"law": 0},
    "trigger": every(0.5),
}


def loops(loop, seed=0, **keys):
    return ncs_sim.simulate(scenario(loop, 1, seed=seed, **keys)).summary()["loops"]


def test_each_copy_runs_with_the_numbers_that_its_result_reports():
    for loop in loops(DECAY, count=3):
        drawn = loop["draws"]
        assert drawn["plant.parameters.b"] == 2 * drawn["plant.parameters.a"]
        final = drawn["plant.x0.x"] * math.exp(-drawn["plant.parameters.b"])
        assert loop["final_state"] == pytest.approx([final])


def test_a_draw_depends_on_its_seed_copy_and_key_and_on_nothing_else():
    def rates(loop, **keys):
        return [copy["draws"]["plant.parameters.a"] for copy in loops(loop, **keys)]

    first = rates(DECAY, count=2)
    assert rates(with_plant(DECAY, x0=1), count=3, offset="uniform(0, 10 ms)")[:2] == first
    assert len({*first, *rates(DECAY, count=2, seed=1)}) == 4


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("uniform(-1, 3)", stats.uniform(-1, 4)),
        ("normal(2, 0.5)", stats.norm(2, 0.5)),
        ("uniform(0, 1) + uniform(0, 1)", stats.triang(0.5, 0, 2)),
    ],
)
def test_draws_have_their_distributions(text, law):
    values = [Draws(Streams(seed), "loop").number(text, {}, "x", "x") for seed in range(400)]
    assert stats.kstest(values, law.cdf).pvalue > 0.01


def test_a_pulse_keeps_its_length_wherever_it_is_drawn():
    pulse = {"signal": "copy", "start": "uniform(0, 500 ms)", "stop": "start + 250 ms"}
    found = loops(
        with_plant(INTEGRATOR, x0=0),
        count=2,
        controller={"law": 0},
        trigger=every(1),
        disturbance=pulse,
    )
    assert [loop["final_state"][0] for loop in found] == pytest.approx([0.25, 0.5])
    assert len({loop["draws"]["disturbance.start"] for loop in found}) == 2


def test_a_users_own_name_hides_the_new_words():
    plant = {
        "states": "normal",
        "parameters": {"copy": 3, "uniform": 2},
        "dynamics": "uniform",
        "x0": "copy",
    }
    found = loops({**DECAY, "plant": plant}, count=2)
    assert [loop["final_state"] for loop in found] == [pytest.approx([5])] * 2


leaves = st.sampled_from(["copy", "uniform(-1, 2)", "uniform(1, 3)", "normal(0, 1)", "0.5", "-2"])
texts = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*/^"), inner).map("({0[0]}){0[1]}({0[2]})".format),
        st.tuples(st.sampled_from(["sin", "abs", "exp", "sat", "floor"]), inner).map(
            "{0[0]}({0[1]})".format
        ),
        st.tuples(inner, inner).map("max({0[0]}, {0[1]})".format),
    ),
    max_leaves=4,
)


@given(texts)
def test_no_draw_leaves_its_range(text):
    for seed in range(10):
        draws = Draws(Streams(seed), "loop", 1 + seed % 5)
        try:
            value = draws.number(text, {"copy": "copy"}, "x", "x")
        except ScenarioError:
            continue
        low, high = ranges(draws.formulas, 5).get("x", (value, value))
        assert low <= value <= high


def test_one_model_stands_for_the_whole_range():
    spread = spread_of(model_of(scenario(with_plant(DECAY, x0="-copy"), 1, count=4).loops[0]), 4)
    closed = spread.model.closed_loop()
    assert (closed.parameters, spread.x0) == (((1, 2), (2, 4)), ((-4, -1),))
    assert values_at(closed.rates, {"x0": 1, "p1": 3.5}) == [-3.5]
    assert time_range("copy*2 ms + uniform(0, 1 ms)", 4, "offset") == pytest.approx((0.002, 0.009))
    designed = model_of(scenario(DECAY, 1, controller="lqr").loops[0])
    assert "designed anew" in spread_of(designed, 1).obstacle


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dynamics": "uniform(0, 1)*x"}, r"dynamics\.1: .*draw it once in `parameters`"),
        ({"x0": "uniform(2, 1)"}, r"x0: .*uniform\(low, high\)"),
        ({"x0": "normal(0, -1)"}, "x0: .*negative deviation"),
        ({"x0": "1/(copy - 2)"}, "x0: .*undefined .*'loop-2'"),
        ({"parameters": {"b": "log(2 - copy)"}}, r"parameters\.b: .*undefined .*'loop-2'"),
    ],
)
def test_a_bad_draw_is_named(keys, message):
    with pytest.raises(ScenarioError, match=message):
        loops(with_plant(DECAY, **{"parameters": {"b": 1}, **keys}), count=2)
