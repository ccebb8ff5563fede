"""Code that loops share, dense output, noise cells, and the two ways to locate an event."""

import math

import numpy as np
import pytest
from builders import ARM, TABUADA, every, run, scenario, with_plant
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import DOP853, solve_ivp

import ncs_sim
from ncs_sim.core.streams import Streams
from ncs_sim.equations import codegen
from ncs_sim.integrators import tableau
from ncs_sim.integrators.events.locator import EventLocator

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")


def arm(a, b=2.0):
    return with_plant(ARM, parameters={"a": a, "b": b})


@pytest.mark.parametrize("trigger", [every(0.1), {"kind": "etc-relative", "sigma": 0.1}])
def test_loops_that_differ_in_numbers_share_their_code_but_not_their_results(trigger):
    alone = [run(arm(a, b), 1, trigger=trigger).summary() for a, b in [(3.1, 2.2), (5.7, 0.4)]]
    compiled = codegen.define.cache_info().misses
    numbers = [(3.1, 2.2), (5.7, 0.4), (6.3, 1.9), (2.6, 7.0)]
    loops = [
        {**arm(*pair), "name": f"arm{k}", "trigger": trigger} for k, pair in enumerate(numbers)
    ]
    together = ncs_sim.simulate(ncs_sim.Scenario(duration=1, loops=loops)).summary()["loops"]
    assert codegen.define.cache_info().misses == compiled
    assert [loop["cost"] for loop in together[:2]] == [loop["cost"] for loop in alone]
    assert len({loop["cost"] for loop in together}) == 4


def test_the_dense_output_has_scipys_coefficients():
    assert tableau.DENSE_NODES[1:] == tuple(DOP853.C_EXTRA)
    assert np.array_equal(tableau.DENSE_WEIGHTS, DOP853.D)
    for row, expected in zip(tableau.DENSE_STAGES[1:], DOP853.A_EXTRA, strict=True):
        assert row == tuple(expected[: len(row)]) and not expected[len(row) :].any()


@settings(max_examples=15)
@given(
    st.sampled_from([arm(1.5), arm(9.0), TABUADA]),
    st.sampled_from(["etc-relative", "etc-delta", "etc-dynamic", "etc-rule"]),
    st.floats(0, 0.05),
    st.floats(1, 20),
)
def test_the_generated_look_finds_the_events_of_the_general_search(loop, kind, delay, frequency):
    keys = {"trigger": kind, "network": {"kind": "link", "delay": delay}}
    if loop is not TABUADA:
        keys["disturbance"] = {"signal": f"0.3*sin({frequency}*t)", "start": 0.2}
    quick = run(loop, 0.6, **keys).sample_times
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(EventLocator, "_take_one_step", lambda *_: None)
        assert len(quick) > 1 and run(loop, 0.6, **keys).sample_times == pytest.approx(
            quick, abs=1e-7
        )


@pytest.mark.parametrize("period", [0.0031, 0.0773, 10])
@pytest.mark.parametrize("cell", [0.002, 0.11])
def test_every_cell_of_noise_holds_its_own_draw(period, cell):
    start, stop = 0.05, 0.5033
    disturbance = {"noise": 0.3, "noise_step": cell, "start": start, "stop": stop}
    loop = run(ARM, 0.6, trigger=every(period), controller={"law": 0}, disturbance=disturbance)
    edges = np.array([0, *np.arange(start, stop, cell), stop, 0.6])
    draws = Streams(0).arrays("process noise", "arm").standard_normal(len(edges) - 3)
    z = [0.5, 0.5, 0]
    for t0, t1, draw in zip(edges[:-1], edges[1:], [0, *draws, 0], strict=True):
        w = draw * math.sqrt(0.3 / (t1 - t0))

        def rates(t, z, w=w):
            return z[1] + w, -4.905 * math.sin(z[0]), z[0] ** 2 + z[1] ** 2

        z = solve_ivp(rates, (t0, t1), z, rtol=1e-11, atol=1e-13).y[:, -1]
    assert [*loop.states[:, -1], loop.summary()["cost"]] == pytest.approx(z, rel=1e-6)


def test_a_long_span_of_noise_equals_many_short_ones():
    def end(period):
        plant = {"states": "x", "disturbances": "w", "dynamics": "w - x - x^3"}
        loop = {"plant": plant, "controller": {"law": 0}, "disturbance": {"noise": 1}}
        summary = ncs_sim.simulate(scenario(loop, 5, trigger=every(period))).summary()["loops"][0]
        return [*summary["final_state"], summary["cost"]]

    assert end(100) == pytest.approx(end(0.0137), rel=1e-6)
