"""FlexRay against published configurations, and a plain walk through its minislots."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network.rig import MS, US, Loop, flows_of, network_of, records, run, starts, traffic_of

from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.media.flexray import frame_bits
from ncs_sim.network.plan import FlowTable

ONCE = {"period": 9}


def timetable(keys, traffic=(), loops=()):
    network = network_of({"kind": "flexray", **keys})
    return network.timetable(FlowTable(network, traffic_of(traffic), flows_of(loops)).flows)


@pytest.mark.parametrize(
    ("size", "offset", "bits", "macroticks"),
    [(4, 4, 132, 23), (34, 9, 432, 63), (8, 4, 172, 27), (16, 4, 252, 35), (254, 4, 2632, 274)],
)
def test_lengths_of_frames_and_static_slots(size, offset, bits, macroticks):
    keys = {"action_offset": offset, "schedule": ["t0"]}
    assert frame_bits(size) == frame_bits(size - 1) == bits
    assert timetable(keys, [{**ONCE, "bytes": size}]).slot == macroticks * US
    log = run({"kind": "flexray", **keys}, [{**ONCE, "bytes": size}])
    assert log.summary()["utilization"] == pytest.approx(bits * 1e-7)
    assert log.packets().ended[0] == pytest.approx((offset + bits / 10 + 0.4) * 1e-6)


def test_the_cycle_of_a_published_configuration():
    keys = {"cycle": "5 ms", "static_slots": 127, "payload_bytes": 4, "minislots": 262}
    cycle = timetable(keys, [{**ONCE, "bytes": 64}])
    assert (cycle.length, cycle.dynamic_start) == (5 * MS, (127 * 23 + 1) * US)
    assert [slot.latest for slot in cycle.dynamic.values()] == [249]


def test_static_data_must_be_ready_when_the_slot_begins():
    network = {"kind": "flexray", "cycle": "1 ms", "schedule": ["", "t0"]}
    assert starts(run(network, [{**ONCE, "offset": "27 us"}])) == [("t0", 31)]
    assert starts(run(network, [{**ONCE, "offset": "27.001 us"}])) == [("t0", 1031)]


def test_flows_take_turns_in_a_slot():
    network = {"kind": "flexray", "cycle": "1 ms", "schedule": [["t0", "t1", "t0", ""]]}
    log = run(network, [{"period": 1e-3}] * 2, 0.008)
    expected = [("t0", 0), ("t1", 1), ("t0", 2), ("t0", 4), ("t1", 5), ("t0", 6)]
    assert starts(log) == [(flow, 1000 * cycle + 4) for flow, cycle in expected]


def test_by_default_a_reply_has_the_slot_after_its_sample():
    loops = [Loop(name, 9000 * MS) for name in "ab"]
    names = ["a/sensor", "a/control", "b/sensor", "b/control"]
    assert starts(run("flexray", loops=loops)) == [(n, 4 + 27 * k) for k, n in enumerate(names)]


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 8, 40]), st.integers(0, 500), st.integers(150, 900)),
        min_size=1,
        max_size=5,
    ),
    st.integers(15, 30),
)
def test_the_dynamic_segment_is_that_of_a_walk_through_every_minislot(sources, minislots):
    traffic = [
        {"bytes": size, "offset": f"{offset} us", "period": f"{period} us"}
        for size, offset, period in sources
    ]
    keys = {"cycle": "300 us", "static_slots": 2, "minislots": minislots}
    taken = {0: 4, 8: 5, 40: 10}  # 1 + ceil((bits + 3) × 0.10015 / 6.9895) + 1
    expected, sent = [], [0] * len(sources)
    for cycle in range(10):
        used = 0
        for k, (size, offset, period) in enumerate(sources):
            now = 300 * cycle + 2 * 19 + 1 + 7 * used
            if offset + sent[k] * period <= now and used + 1 <= minislots - taken[size]:
                expected.append((f"t{k}", now + 3))
                sent[k] += 1
                used += taken[size] - 1
            used += 1
    assert starts(run({"kind": "flexray", **keys}, traffic, 3e-3)) == expected


def test_booked_exchanges_never_wait_and_leave_the_rest_alone():
    def loops():
        return [Loop(f"{n}", MS, slack=MS, turnaround=20 * US * n, reserved=True) for n in range(3)]

    network = {"kind": "flexray", "reservation": True, "schedule": ["t0"]}
    crowd, traffic = loops(), [{"kind": "saturated"}] * 2
    summary = records(network, traffic, 0.05, crowd).sections
    assert summary["network"]["missed_deadlines"] == 0
    # A sample arrives 21.6 µs into its slot of 27 µs, and the reply takes the next one it can.
    for loop, slots in zip(crowd, (1, 2, 3), strict=True):
        assert set(loop.delays) == {round((27 * slots + 21.6) * US)}
    cycle = timetable({"reservation": True, "schedule": ["t0"]}, traffic, loops())
    assert cycle.bookings.exchanges == {loop.name: loop.delays[0] for loop in crowd}
    assert summary["traffic"][0]["delivered"] >= 50 * MS // cycle.length


@pytest.mark.parametrize(
    ("keys", "traffic", "message"),
    [
        ({}, [{**ONCE, "bytes": 255}], "traffic.t0: .*holds 254"),
        ({"schedule": ["t00"]}, [ONCE], "network.schedule: .*did you mean 't0'"),
        ({"schedule": [["t0", "", ""]]}, [ONCE], "schedule.1: 3 flows cannot take turns"),
        ({"schedule": ["t0"], "payload_bytes": 4}, [ONCE], "traffic.t0: .*payload_bytes, holds 4"),
        ({"schedule": ["t0"], "static_slots": 0}, [ONCE], "static_slots: .*at least 1"),
        ({"schedule": ["t0"], "cycle": "20 us"}, [ONCE], "network.cycle: .*take 29 µs"),
        ({"schedule": ["t0"], "dynamic": ["t0"]}, [ONCE], "dynamic: 't0' has two places"),
        ({"dynamic": [""]}, [ONCE], "dynamic: 't0' has no place"),
        ({"minislots": 5}, [ONCE], "network.minislots: .*at least 6"),
        ({}, [{**ONCE, "count": 2048}], "network: .*2,048 slot ids"),
    ],
)
def test_bad_settings(keys, traffic, message):
    with pytest.raises(ScenarioError, match=message):
        run({"kind": "flexray", **keys}, traffic)
