"""Bounds from sample to actuation, with computation and shared processors, against the engine."""

from itertools import permutations

import numpy as np
import pytest
from builders import INTEGRATOR
from hypothesis import given, settings
from hypothesis import strategies as st

import ncs_sim
from ncs_sim.admission.delays import (
    deadline_problems,
    delay_bounds,
    late_messages,
    traffic_entries,
)
from ncs_sim.admission.ids import propose_ids
from ncs_sim.core.clock import to_ticks
from ncs_sim.network.analysis import Span
from ncs_sim.scenario.loop import copy_names

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.core.errors.ScenarioWarning")

MS = 10**9


def loop(name, period, work=0, task=None, **keys):
    """Times in milliseconds."""
    times = {"compute_time": work / 1000, "trigger": {"kind": "periodic", "period": period / 1000}}
    task = {} if task is None else {"task": {"processor": "cpu", **task}}
    return {**INTEGRATOR, "name": name, **times, **task, **keys}


def system(loops, policy="fixed-priority", **keys):
    processors = [{"name": "cpu", "policy": policy}]
    return ncs_sim.Scenario(**{"duration": 0.1, **keys}, loops=loops, processors=processors)


def gaps_of(scenario):
    return {
        name: to_ticks(one.trigger.period) for one in scenario.loops for name in copy_names(one)
    }


def bounds(scenario, **keys):
    return delay_bounds(scenario, gaps_of(scenario), **keys)


def responses(tasks, policy, **task):
    loops = [loop(f"l{k}", *times, task, route="actuator") for k, times in enumerate(tasks)]
    return [bound.delay and bound.delay / MS for bound in bounds(system(loops, policy)).values()]


def test_fixed_priorities_give_the_response_times_worked_out_by_hand():
    assert responses([(7, 3), (12, 3), (20, 5)], "rate-monotonic") == [3, 6, 20]
    # The second task's jobs take 114, 102, 116, 104, 118, 106 and 94 in its busy period.
    assert responses([(70, 26), (100, 62)], "rate-monotonic") == [26, 118]
    assert responses([(2, 1), (4, 2)], "rate-monotonic") == [1, 4]
    assert responses([(2, 1), (4, 2.1)], "rate-monotonic") == [1, None]


def test_edf_keeps_the_deadlines_that_fixed_priorities_miss():
    tasks = [(5, 2), (7, 4)]
    assert responses(tasks, "rate-monotonic") == [2, 8]
    assert responses(tasks, "edf") == [4, 6]
    for overrun in ("kill", "skip"):
        assert responses(tasks, "rate-monotonic", overrun=overrun) == [2, None]
        assert responses(tasks, "edf", overrun=overrun) == [4, 6]


def test_each_leg_has_its_range_and_only_a_constant_delay_is_sure():
    network = {"kind": "link", "delay": "30 ms", "loss": 0.1}
    scenario = system([loop("a", 10, 2)], network=network)
    assert "random loss" in bounds(scenario)["a"].reason
    bound = bounds(scenario, ignore_loss=True)["a"]
    assert bound.sure and bound.delay == 62 * MS and bound.arrival == Span(30 * MS, 30 * MS)
    bound = bounds(scenario.with_settings({"network.jitter": "1 ms"}), ignore_loss=True)["a"]
    assert not bound.sure and (bound.least, bound.delay) == (62 * MS, 64 * MS)


@st.composite
def shared_processors(draw):
    loops = []
    for index in range(draw(st.integers(2, 4))):
        work, route = (
            draw(st.integers(0, 5)) / 2,
            draw(st.sampled_from(["both", "sensor", "actuator"])),
        )
        task = {
            "priority": draw(st.none() | st.integers(0, 2)),
            "deadline": draw(st.sampled_from([None, None, 0.003, 0.02])),
            "min_time": draw(st.sampled_from([None, 0, work / 2000])),
            "overrun": draw(st.sampled_from(["queue", "queue", "skip", "kill"])),
            "sample_at": "start" if route == "actuator" and draw(st.booleans()) else "release",
        }
        period, offset = draw(st.integers(4, 12)), draw(st.integers(0, 4)) / 2000
        loops.append(loop(f"l{index}", period, work, task, route=route, offset=offset))
    networks = ["ideal", {"kind": "link", "jitter": "3 ms"}, "can", "tdma", "token"]
    policy = draw(st.sampled_from(["fixed-priority", "rate-monotonic", "edf", "edf"]))
    return system(loops, policy, network=draw(st.sampled_from(networks)))


@settings(max_examples=60)
@given(shared_processors())
def test_no_delay_in_the_engine_passes_its_bound(scenario):
    found, result = bounds(scenario), ncs_sim.simulate(scenario)
    for summary, (name, period) in zip(
        result.summary()["loops"], gaps_of(scenario).items(), strict=True
    ):
        bound, delays = found[name], summary["delay"]
        if bound.delay is not None:
            assert delays["max"] is not None and to_ticks(delays["max"]) <= bound.delay
            assert bound.least <= to_ticks(delays["mean"]) + 1
            assert summary["skipped_jobs"] == summary["killed_jobs"] == 0
            intervals = np.diff([to_ticks(time) for time in result.loops[name].sample_times])
            assert max(period - bound.early, bound.gap) <= intervals.min()
            assert intervals.max() <= period + bound.late


CAN = {"kind": "can", "bit_rate": "125 kbit/s"}


@pytest.mark.parametrize("network", ["can", "switched", "flexray"])
def test_agents_and_polled_loops_keep_their_bounds(network):
    agents = loop("agent", 10, 1, count=4, graph={"kind": "ring"})
    agents |= {"plant": {"states": ["x"], "dynamics": ["u"], "x0": ["copy"]}}
    agents |= {"controller": {"law": ["neighbours(x_j - x)"]}}
    polled = loop("polled", 1, 1, count=2, trigger="polled")
    scheduler = {"period": "5 ms", "poll_bytes": 1}
    scenario = system([agents, polled], network=network, scheduler=scheduler)
    gaps = {"polled-1": None, "polled-2": None}
    found = delay_bounds(scenario, gaps | {f"agent-{k}": 10 * MS for k in range(1, 5)})
    for summary in ncs_sim.simulate(scenario).summary()["loops"]:
        bound, worst = found[summary["name"]], to_ticks(summary["delay"]["max"])
        worst += MS if "agent" in summary["name"] else 0  # an agent's delay ends when it is heard
        assert bound.least <= worst <= bound.delay < 6 * MS


def entries(scenario):
    return traffic_entries(scenario, bounds(scenario))


def test_a_stated_deadline_is_checked_and_otherwise_the_period():
    traffic = [{"name": "engine", "period": "10 ms"}]
    scenario = system([loop("a", 200, count=10)], network=CAN, traffic=traffic)
    (entry,) = entries(scenario)
    assert entry["on_time"] is None and not deadline_problems([entry])
    assert late_messages([entry]) == [
        "The traffic 'engine' may take up to 16.28 ms to arrive, which is past its period of 10 ms."
    ]
    for deadline, on_time in (("16.28 ms", True), ("16.27 ms", False), ("period", False)):
        found = entries(scenario.with_settings({"traffic.engine.deadline": deadline}))
        assert found[0]["on_time"] is on_time and bool(deadline_problems(found)) is not on_time
        assert not late_messages(found)


def test_proposed_ids_can_be_applied_and_move_few_messages(tmp_path):
    periods = [100] * 12 + [5]
    lines = [f"BO_ {16 * (k + 1)} M{k}: 8 A" for k in range(13)]
    lines += [f'BA_ "GenMsgCycleTime" BO_ {16 * (k + 1)} {p};' for k, p in enumerate(periods)]
    (file := tmp_path / "car.dbc").write_text("\n".join(lines))
    traffic = [{"name": "car", "kind": "dbc", "file": file, "deadline": "period"}]
    scenario = system([loop("a", 50, id=0x300)], network=CAN, traffic=traffic)
    assert "M12" in deadline_problems(entries(scenario))[0]
    proposal = propose_ids(scenario, gaps_of(scenario), {})
    assert list(proposal.set) == ["traffic.car.ids"] and list(proposal.set["traffic.car.ids"]) == [
        "M12"
    ]
    mended = scenario.with_settings(proposal.set)
    assert entries(mended)[0]["on_time"] and propose_ids(mended, gaps_of(mended), {}) is None
    assert proposal.text.startswith("give M12 the id 0x")
    hurried = scenario.with_settings(propose_ids(scenario, gaps_of(scenario), {"a": 6 * MS}).set)
    assert bounds(hurried)["a"].delay <= 6 * MS and entries(hurried)[0]["on_time"]


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.integers(3, 9), st.integers(15, 45), st.sampled_from([1, 8])),
        min_size=3,
        max_size=4,
    )
)
def test_ids_are_proposed_whenever_some_order_keeps_all_deadlines(messages):
    def with_ids(ids):
        traffic = [
            {"name": f"m{k}", "id": ids[k], "period": period / 1e3, "deadline": limit / 1e4}
            | {"bytes": size}
            for k, (period, limit, size) in enumerate(messages)
        ]
        return system([], network=CAN, traffic=traffic)

    def on_time(scenario):
        return all(entry["on_time"] for entry in entries(scenario))

    scenario = with_ids(range(len(messages)))
    proposal = propose_ids(scenario, {}, {})
    possible = any(on_time(with_ids(ids)) for ids in permutations(range(len(messages))))
    assert on_time(scenario.with_settings(proposal.set if proposal else {})) == possible
