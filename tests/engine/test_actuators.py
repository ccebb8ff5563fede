"""Dead time, feedthrough, controller objects, sequences, and models at the actuator."""

import math

import numpy as np
import pytest
from builders import (
    INTEGRATOR,
    TABUADA,
    TABUADA_A,
    TABUADA_B,
    TABUADA_K,
    every,
    run,
    scenario,
    with_plant,
)
from scipy.linalg import expm

import ncs_sim
from ncs_sim import ScenarioError


def inputs_at(loop, times):
    return loop.inputs[0, np.searchsorted(loop.time, times, "right") - 1]


@pytest.mark.parametrize("route", ["both", "sensor"])
def test_a_dead_time_longer_than_the_period_delays_every_input(route):
    plant = {"states": ["x"], "dynamics": ["(3*u - x)/4"], "input_delay": 0.7}
    keys = {"plant": plant, "controller": {"law": "r"}, "reference": {"signal": "step(t - 2)"}}
    loop = run(keys, 10, trigger=every(0.1), route=route).summary()
    assert loop["final_state"] == pytest.approx([3 * -math.expm1(-7.3 / 4)], rel=1e-9)
    assert loop["delay"]["max"] == 0


DIRECT = {"A": -1, "B": 0, "C": 0, "D": 1}


class Recorder:
    def update(self, sample):
        sample.record(y=sample.values, when=[sample.number, sample.taken, sample.arrived])
        return sample.number + 1


@pytest.mark.parametrize(
    ("keys", "seen"),
    [
        ({}, [0, 1, 2, 3]),
        ({"compute_time": 0.1}, [0, 1, 2, 3]),
        ({"compute_time": 0.1 + 1e-12}, [0, 0, 1, 2]),
        ({"network": {"kind": "link", "delay": 0.05}}, [0, 1, 2, 3]),
        ({"plant": {**DIRECT, "input_delay": 0.2}}, [0, 0, 1, 2]),
    ],
)
def test_a_sample_sees_the_input_that_is_held_when_it_is_taken(keys, seen):
    loop = run({"plant": DIRECT, "controller": Recorder()}, 0.39, trigger=every(0.1), **keys)
    assert loop.signals["y"][1].tolist() == seen


def test_an_object_sees_stamps_and_gaps_and_the_arrival_before_its_job():
    network = {"kind": "link", "delay": 0.01, "outages": [[0.1, 0.105]]}
    busy = {**INTEGRATOR, "name": "busy", "trigger": every(0.1), "compute_time": 0.05}
    ours = {**INTEGRATOR, "controller": Recorder(), "trigger": every(0.1), "offset": 0.001}
    loops = [{**loop, "task": {"processor": "cpu"}} for loop in (busy, ours)]
    top = {"duration": 0.3, "network": network, "processors": {"name": "cpu"}}
    recorded = ncs_sim.simulate(ncs_sim.Scenario(loops=loops, **top)).loops["loop"].signals["when"]
    assert pytest.approx(np.array([[0.06, 0, 0.001, 0.011], [0.26, 2, 0.201, 0.211]])) == recorded.T


def test_each_copy_has_its_own_object_name_and_stream():
    class Dither:
        def prepare(self, name, random):
            self.number, self.random = int(name[-1]), random

        def update(self, sample):
            sample.record(copy=self.number)
            return self.random.normal()

    study = scenario(INTEGRATOR, 1, trigger=every(0.5), controller=Dither(), count=2)
    first, again, other = (ncs_sim.simulate(study, seed) for seed in (1, 1, 2))
    assert first == again != other
    assert [loop.signals["copy"][1, 0] for loop in first.loops.values()] == [1, 2]
    assert len({loop["cost"] for loop in first.summary()["loops"]}) == 2


class Counter:
    def update(self, sample):
        return [10 * sample.number + k for k in (1, 2, 3)]


@pytest.mark.parametrize(("then", "rest"), [("hold", 13), ("zero", 0)])
def test_a_sequence_plays_from_its_sample_on_until_the_next_arrives(then, rest):
    network = {"kind": "link", "delay": 0.06, "outages": [[0.2, 0.47]]}
    keys = {"controller": Counter(), "trigger": every(0.1), "route": "actuator"}
    actuator = {"kind": "sequence", "steps": 3, "then": then}
    loop = run(INTEGRATOR, 0.6, network=network, actuator=actuator, **keys)
    times = [0.05, 0.07, 0.11, 0.17, 0.21, 0.31, 0.41, 0.55, 0.57]
    assert inputs_at(loop, times).tolist() == [0, 1, 2, 11, 12, 13, rest, rest, 51]


def test_a_late_sequence_skips_what_is_past_and_its_length_sets_the_payload():
    keys = {"controller": Counter(), "trigger": every(1), "compute_time": 0.25}
    actuator = {"kind": "sequence", "steps": 3, "step": 0.2}
    result = ncs_sim.simulate(scenario(INTEGRATOR, 1, actuator=actuator, **keys))
    assert result.summary()["loops"][0]["final_state"] == pytest.approx([1 + 2 * 0.15 + 3 * 0.6])
    assert result.packets["bytes"].tolist() == [4, 12]


def test_an_exact_model_at_the_actuator_gives_continuous_feedback_from_one_sample():
    closed = expm(2 * (TABUADA_A - TABUADA_B @ TABUADA_K)) @ [1, 0]
    for trigger in (every(2), {"kind": "etc-delta", "delta": 1e-6}):
        loop = run(TABUADA, 2, trigger=trigger, route="sensor", actuator="model").summary()
        assert loop["samples"] == 1
        assert loop["final_state"][:2] == pytest.approx(closed, abs=1e-9)


WRONG = {
    "plant": {"states": "x", "parameters": {"a": 1}, "dynamics": "a*x + u", "x0": 1},
    "controller": {"K": 2},
    "route": "sensor",
    "actuator": {"kind": "model", "model": {"parameters": {"a": 0}}},
}


def test_a_wrong_model_is_corrected_by_each_sample():
    step = expm(0.25 * np.array([[1, -2], [0, -2]]))[0].sum()
    assert run(WRONG, 1, trigger=every(0.25)).summary()["final_state"][0] == pytest.approx(step**4)


@pytest.mark.parametrize("check", [{}, {"check_period": 1e-3}])
def test_an_event_trigger_then_fires_on_the_error_of_the_model(check):
    # From x = 1 the error is (e^t − e^(−2t))/3.
    delta = (math.exp(0.1995) - math.exp(-0.399)) / 3
    loop = run(WRONG, 0.3, trigger={"kind": "etc-delta", "delta": delta, **check})
    assert loop.sample_times == pytest.approx([0, 0.2 if check else 0.1995])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"actuator": {"kind": "sequence", "steps": 3}}, r"actuator\.kind.*update\(sample\)"),
        ({"actuator": "model"}, r'actuator\.kind.*route = "sensor"'),
        ({**WRONG, "controller": {"kind": "pid", "K": 1}}, "no memory"),
        ({**WRONG, "actuator": {"kind": "model", "model": {"parameters": {"b": 0}}}}, "no 'b'"),
        ({"controller": Counter()}, "Counter.update returned.*sequence"),
        (
            {
                "controller": Counter(),
                "actuator": {"kind": "sequence", "steps": 3},
                "trigger": "etc-delta",
            },
            r"actuator\.step",
        ),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(ScenarioError, match=message):
        run(INTEGRATOR, 1, **{"trigger": every(0.1), **keys})


def test_copies_draw_anew_for_each_seed_and_run_with_what_they_drew():
    plant = {"states": "x", "parameters": {"a": "uniform(1, 2)"}, "dynamics": "u - a*x"}
    loop = with_plant({"plant": plant, "controller": {"K": 0}}, x0="copy")
    study = scenario(loop, 1, trigger=every(0.5), count=3, offset="uniform(0, 100 ms)")
    seen = set()
    for seed in (0, 1):
        for copy, loop in enumerate(ncs_sim.simulate(study, seed).loops.values(), 1):
            draws, end = loop.summary()["draws"], loop.summary()["final_state"]
            assert end == pytest.approx([copy * math.exp(-draws["plant.parameters.a"])])
            assert 0 < loop.sample_times[0] == pytest.approx(draws["offset"], abs=1e-12)
            seen.add(draws["plant.parameters.a"])
    assert len(seen) == 6


def test_a_newer_sequence_ends_the_older_one():
    actuator = {"kind": "sequence", "steps": 3, "step": 0.06}
    loop = run(INTEGRATOR, 0.2, controller=Counter(), trigger=every(0.1), actuator=actuator)
    assert inputs_at(loop, [0.01, 0.07, 0.11, 0.13, 0.17]).tolist() == [1, 2, 11, 11, 12]


def test_a_polled_sample_sees_a_command_that_is_ready_in_its_instant():
    keys = {"controller": Recorder(), "trigger": "polled", "compute_time": 0.1}
    top = {"scheduler": {"period": 0.1, "poll_bytes": 1}}
    network = {"kind": "link", "delay": 0.1}
    loop = run({"plant": DIRECT, **keys}, 0.65, route="sensor", network=network, top=top)
    assert loop.signals["y"][1].tolist() == [0, 0, 1, 2, 3]
