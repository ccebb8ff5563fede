"""Bounds on switched Ethernet, FlexRay and TSCH, and across gateways."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from manual import printed
from network.rig import MS, US, Loop, flows_of, joined, network_of, open_channel, traffic_of

from ncs_sim.core.clock import SAMPLE, Alarm, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.analysis import worst_delays
from ncs_sim.network.analysis.phases import DelayTable, Step
from ncs_sim.network.packets import Flow

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.core.errors.ScenarioWarning")


def bounds(network, traffic=(), loops=(), **keys):
    gaps = {loop.name: loop.gap for loop in loops}
    return worst_delays(network_of(network), traffic_of(traffic), flows_of(loops), gaps, **keys)


def simulated(network, traffic, loops, duration):
    """Each traffic source's longest delay in ticks, and its losses. The loops note their own."""
    clock, channel = open_channel(network, traffic, duration, flows_of(loops))
    for loop in loops:
        loop.start(clock, channel)
    clock.run(until=to_ticks(duration))
    sources = channel.records().sections["traffic"]
    return {s["name"]: (to_ticks(s["delay"]["max"] or 0), s["lost"]) for s in sources}


def assert_sound(network, traffic, loops, duration):
    try:
        found = bounds(network, traffic, loops)
    except ScenarioError:  # such as a gate that is never open for long enough
        assume(False)
    for name, (worst, lost) in simulated(network, traffic, loops, duration).items():
        assert found[name].delay is None or (worst <= found[name].delay and not lost)
    for loop in loops:
        bound = found[loop.name]
        if bound.delay is not None:
            assert all(bound.least <= delay <= bound.delay for delay in loop.delays)
            due = sum(time + bound.delay < to_ticks(duration) for time in loop.samples)
            assert len(loop.delays) >= due
            assert all(time <= loop.offset + bound.first_sample for time in loop.samples[:1])
            for interval in np.diff(loop.samples):
                assert max(bound.gap, loop.gap - bound.early) <= interval <= loop.gap + loop.slack


FOUR_FLOWS = {"A": (0, 8, 1000), "B": (1, 200, 100), "C": (7, 1500, 500), "D": (2, 500, 250)}
FOUR_LINKS = [["A", "s1"], ["B", "s1"], ["C", "s1"], ["D", "s2"], ["s1", "s2"], ["s2", "r"]]


def test_four_flows_have_the_bounds_that_pycpa_gives():
    traffic = [
        {"name": name, "priority": priority, "bytes": size, "period": period * 1e-6}
        | {"sender": name, "receiver": "r"}
        for name, (priority, size, period) in FOUR_FLOWS.items()
    ]
    found = bounds({"kind": "switched", "links": FOUR_LINKS}, traffic)
    assert [bound.delay / US for bound in found.values()] == [266.24, 335.68, 501.76, 292.0]
    printed("bounds.md", "{}, {}, {} and {} µs, as", *(b.delay / US for b in found.values()))


GATED = {
    "kind": "switched",
    "switches": ["switch"],
    "links": [
        ["plc", "switch"],
        ["camera", "switch"],
        {"ends": ["switch", "robot"], "bit_rate": "10 Mbit/s", "delay": "5 us"},
    ],
    "gates": [{"duration": "200 us", "open": [0]}, {"duration": "1800 us", "open": [7]}],
}
VIDEO = {"kind": "poisson", "rate": 300, "bytes": 1500, "sender": "camera", "receiver": "robot"}


@pytest.mark.parametrize(
    ("receiver", "release", "worst"), [("switch", 193.28, 1813.44), ("robot", 126.08, 1946.12)]
)
def test_the_phase_is_followed_from_port_to_port(receiver, release, worst):
    commands = {"period": "2 ms", "priority": 0, "sender": "plc", "receiver": receiver}
    traffic = [{**commands, "offset": release * 1e-6 + 1e-12}, VIDEO]
    found = bounds(GATED, traffic)
    assert (
        found["t0"].delay == round(worst * US) - 1 == simulated(GATED, traffic, [], 0.01)["t0"][0]
    )
    assert "Poisson" in found["t1"].reason
    if receiver == "robot":
        printed("bounds.md", "gets {} µs", found["t0"].delay / US)


def test_a_window_that_is_exactly_full_has_a_bound_and_a_fuller_one_has_none():
    gates = [{"duration": "14 us", "open": [0]}, {"duration": "986 us", "open": [7]}]
    network = {"kind": "switched", "links": [["a", "b"]], "gates": gates}
    flows = {"period": "1 ms", "priority": 0, "sender": "a", "receiver": "b", "offset": "8 us"}
    worst = simulated(network, [{**flows, "count": 2}], [], 0.01)["t0-2"][0]
    assert worst <= bounds(network, [{**flows, "count": 2}])["t0-2"].delay < worst + 10 * US
    assert "150 %" in bounds(network, [{**flows, "count": 3}])["t0-1"].reason


def test_a_broadcast_is_bounded_at_its_farthest_receiver():
    links = [["a", "s"], ["s", "b"], {"ends": ["s", "c"], "bit_rate": 1e7, "delay": "1 us"}]
    network, delays = {"kind": "switched", "links": links}, []
    flow = Flow("agent/sensor", "agent", "a", "", 8, receivers=("b", "c"))
    bound = worst_delays(network_of(network), [], [flow], {"agent": MS})["agent"]
    clock, channel = open_channel(network, flows=[flow])
    flow.on_delivery = lambda _: delays.append(clock.now)
    Alarm(clock, 0, SAMPLE, lambda _: channel.send(flow, None))
    clock.run(until=MS)
    assert delays == [bound.least, bound.delay] == [13_440_000, 74_920_000]


@pytest.mark.parametrize(
    ("network", "cycle"), [({"kind": "flexray", "cycle": "5 ms"}, 5), ({"kind": "tsch"}, 30)]
)
def test_a_reply_in_the_next_slot_costs_no_second_cycle(network, cycle):
    loops = [Loop("arm", cycle * MS, offset=1)]
    simulated(network, [], loops, 0.2)
    assert bounds(network, [], loops)["arm"].delay == max(loops[0].delays) < 1.5 * cycle * MS
    assert "overload" in bounds(network, [], [Loop("arm", cycle * MS - 1)])["arm"].reason


@pytest.mark.parametrize("kind", ["flexray", "tsch"])
def test_a_booked_exchange_is_constant_until_the_slots_run_out(kind):
    network, loops = {"kind": kind, "reservation": True}, [Loop("a", 200 * MS, reserved=True)]
    simulated(network, [], loops, 1)
    bound = bounds(network, [], loops)["a"]
    assert bound.sure and set(loops[0].delays) == {bound.delay}
    crowd = [Loop(f"a{k}", 100 * US, reserved=True) for k in range(9)]
    assert "overbooked" in bounds(network, [], crowd)["a0"].reason


def test_a_trace_is_bounded_by_its_rows(tmp_path):
    (file := tmp_path / "ping.csv").write_text("delay\n0.002\n0.007\n0.003\n")
    bound = bounds({"kind": "trace", "file": file}, [], [Loop("a", MS)])["a"]
    assert (bound.least, bound.delay) == (4 * MS, 14 * MS)


CAN, ETHERNET = {"name": "can", "kind": "can"}, {"name": "eth", "kind": "switched"}


def test_a_gateway_adds_its_delay_each_way():
    network = joined([CAN, ETHERNET], [{"between": ["can", "eth"], "delay": "200 us"}])
    loops = [Loop("arm", 10 * MS, via=("can", "eth"))]
    simulated(network, [], loops, 0.1)
    bound = bounds(network, [], loops)["arm"]
    assert set(loops[0].delays) == {bound.least} == {round((270 + 190 + 400 + 4 * 6.72) * US)}
    assert bound.delay == bound.least + 460 * US  # each frame on CAN may wait for the other


def test_jitter_from_the_first_network_bunches_packets_on_the_second():
    def worst(jitter):
        network = joined([{"name": "far", "kind": "link", "jitter": jitter}, CAN])
        crossing, local = {"id": 1, "via": ["far", "can"]}, {"id": 2, "via": "can"}
        return bounds(network, [{"period": "1 ms", **keys} for keys in (crossing, local)])["t1"]

    assert (worst(0).delay, worst("2 ms").delay) == (2 * 270 * US, 4 * 270 * US)


@pytest.mark.parametrize(
    ("network", "traffic", "words"),
    [
        ({"kind": "csma-cd"}, {}, "random access"),
        ({"kind": "tsch", "error_rate": 0.1}, {"period": 9}, "can be lost"),
        ({"kind": "tsch", "schedule": ["shared"]}, {}, "shared cell"),
        ({"kind": "switched", "buffer": 2}, {"count": 4, "receiver": "r"}, "buffer holds 2"),
        ({"kind": "switched", "links": [{"ends": ["t0", "receiver"], "loss": 0.1}]}, {}, "lose"),
        (
            {"kind": "flexray", "cycle": "5 ms", "minislots": 14},
            {"count": 3, "period": 5e-3},
            "push",
        ),
    ],
)
def test_what_has_no_bound_even_without_random_loss(network, traffic, words):
    found = bounds(network, [{"period": 0.1, **traffic}], ignore_loss=True)
    assert words in list(found.values())[-1].reason


def test_a_gateway_that_can_overflow_gives_no_bound():
    def reason(limit):
        network = joined([CAN, ETHERNET], [{"between": ["can", "eth"], "queue_limit": limit}])
        return bounds(network, [{"period": 1, "count": 3, "via": ["eth", "can"]}])["t0-1"].reason

    assert "up to 3 packets can wait in the gateway" in reason(2) and not reason(3)


timetables = st.builds(
    lambda wait, cycle, steps: DelayTable.of(wait, cycle, [Step(b, b + d) for b, d in steps]),
    st.integers(0, 9),
    st.sampled_from([4, 6, 12]),
    st.lists(st.tuples(st.integers(-20, 20), st.integers(0, 30)), max_size=4),
)


@given(timetables, timetables)
def test_two_timetables_compose_exactly(first, second):
    both = first.then(second)
    ends = [second.through(first.through(time)) for time in range(24)]
    assert [both.through(time) for time in range(24)] == ends
    assert both.worst == max(end - time for time, end in enumerate(ends))


def loops_of(draw, tick, gaps, keys):
    return [
        Loop(
            f"loop-{index}",
            gap=draw(gaps) * tick,
            offset=draw(st.integers(0, 40)) * tick + draw(st.integers(0, 1)),
            slack=draw(st.sampled_from([0, 0, 30 * tick])),
            sizes=draw(st.sampled_from([(8,), (8, 4), (60, 8)])),
            turnaround=draw(st.sampled_from([0, 0, 3 * tick])),
            **{key: draw(values) for key, values in keys.items()},
        )
        for index in range(draw(st.integers(1, 3)))
    ]


def traffic_from(draw, tick, gaps, keys):
    return [
        {"period": draw(gaps) * tick / 1e12, "offset": draw(st.integers(0, 40)) * tick / 1e12}
        | {key: draw(values) for key, values in keys.items()}
        for _ in range(draw(st.integers(0, 4)))
    ]


@st.composite
def switched_systems(draw):
    """Three switches in a line or a ring. A tick of the grid is half the shortest frame."""
    tick, ends, classes = 3_360_000, st.sampled_from("abcd"), st.integers(0, 2)
    entry = st.fixed_dictionaries(
        {"duration": st.sampled_from([3.36e-6 * n for n in (2, 5, 8, 12, 20)])}
        | {"open": st.lists(classes, max_size=3, unique=True)}
    )
    gates = st.lists(entry, min_size=1, max_size=3).map(
        lambda own: (
            own + [{"duration": 33.6e-6, "open": [c]} for c in range(3) if c not in own[0]["open"]]
        )
    )
    pairs = [["a", "s"], ["b", "s"], ["c", "t"], ["d", "u"], ["s", "t"], ["t", "u"], ["u", "s"]]
    links = [{"ends": pair, "delay": draw(st.sampled_from([0, 0, 5e-6]))} for pair in pairs]
    network = {"kind": "switched", "links": links[: draw(st.integers(6, 7))]}
    network |= {
        "buffer": draw(st.sampled_from([None, None, 3])),
        "gates": draw(st.just([]) | gates),
    }
    if draw(st.booleans()):
        links[draw(st.integers(0, 5))]["gates"] = draw(gates)
    gaps = st.integers(40, 200) if network["gates"] else st.integers(10, 60)
    stations = st.tuples(ends, ends, ends)
    loops = loops_of(draw, tick, gaps, {"priority": classes, "stations": stations})
    keys = {"priority": classes, "sender": ends, "receiver": ends}
    return (
        network,
        traffic_from(draw, tick, gaps, keys | {"bytes": st.sampled_from([8, 130])}),
        loops,
    )


@settings(max_examples=120)
@given(switched_systems())
def test_no_delay_passes_its_bound_on_switched_networks(system):
    assert_sound(*system, duration=0.003)


@st.composite
def flexray_systems(draw):
    tick, gaps = 50 * US, st.sampled_from([10, 20, 20, 21, 27, 40, 45, 70])
    network = {"kind": "flexray", "cycle": "1 ms", "reservation": draw(st.booleans())}
    network |= {"minislots": draw(st.integers(12, 36)), "jitter": draw(st.sampled_from([0, 3e-5]))}
    loops = loops_of(draw, tick, gaps, {"reserved": st.just(network["reservation"])})
    if not network["reservation"] and draw(st.booleans()):
        names = [flow.name for flow in flows_of(loops)]
        slots = draw(st.lists(st.sampled_from(names), max_size=6))
        network["schedule"] = [draw(st.sampled_from([name, [name, ""]])) for name in slots]
    return network, traffic_from(draw, tick, gaps, {"bytes": st.sampled_from([2, 8, 30])}), loops


@settings(max_examples=80)
@given(flexray_systems())
def test_no_delay_passes_its_bound_on_flexray(system):
    assert_sound(*system, duration=0.025)


@st.composite
def tsch_systems(draw):
    tick, gaps = 5 * MS, st.integers(6, 60)
    network = {"kind": "tsch", "reservation": draw(st.booleans())}
    network |= {"jitter": draw(st.sampled_from([0, 0, 0.02]))}
    loops = loops_of(draw, tick, gaps, {"reserved": st.just(network["reservation"])})
    traffic = traffic_from(draw, tick, gaps, {})
    if not network["reservation"] and draw(st.booleans()):
        names = [f.name for f in flows_of(loops)] + [f"t{k}" for k in range(len(traffic))]
        again = draw(st.lists(st.sampled_from([*names, ""]), max_size=5))
        network["schedule"] = draw(st.permutations(names + again))
    return network, traffic, loops


@settings(max_examples=60)
@given(tsch_systems())
def test_no_delay_passes_its_bound_on_tsch(system):
    assert_sound(*system, duration=2)


MEDIA = [
    {"kind": "can"},
    {"kind": "can", "stuffing": "exact", "data_bit_rate": 2e6},
    {"kind": "switched", "bit_rate": 3e6},
    {"kind": "switched", "gates": [{"duration": 1e-4, "open": [k]} for k in (0, 7, 7)]},
    {"kind": "flexray", "cycle": "2 ms"},
    {"kind": "link", "delay": "1 ms", "jitter": "4 ms"},
    {"kind": "tdma", "bit_rate": 4e6},
    {"kind": "token"},
    {"kind": "fifo", "jitter": "1 ms"},
]


@st.composite
def joined_systems(draw):
    tick, gaps = 135 * US, st.integers(16, 90)
    networks = [{"name": name, **draw(st.sampled_from(MEDIA))} for name in "xyz"]
    delays, limits = st.sampled_from([0, 2e-4]), st.sampled_from([None, None, 2, 5])
    gateways = [
        {"between": pair, "delay": draw(delays), "queue_limit": draw(limits)}
        for pair in pairwise("xyz")
    ]
    vias = st.sampled_from(["x", "y", "xy", "yx", "yz", "xyz", "zyx"]).map(tuple)
    loops = loops_of(draw, tick, gaps, {"via": vias})
    return joined(networks, gateways), traffic_from(draw, tick, gaps, {"via": vias}), loops


@settings(max_examples=100)
@given(joined_systems())
def test_no_delay_passes_its_bound_across_gateways(system):
    assert_sound(*system, duration=0.06)
