import math

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from network.rig import MS, US, Loop, network_of, run, starts

from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.network.media.gates import Gate, Openings

# At 8 Mbit/s a byte takes 1 µs, and a frame of 62 bytes 100 µs.
NETWORK = {"kind": "switched", "bit_rate": 8e6}


def stream(sender="a", receiver="b", **keys):
    return {"period": 9, "bytes": 62, "sender": sender, "receiver": receiver, **keys}


def arrivals(network, traffic):
    return (run({**NETWORK, **network}, traffic).packets().ended * 1e6).round(3).tolist()


def links(log):
    return {(link["source"], link["target"]): link for link in log.summary()["links"]}


@pytest.mark.parametrize(
    ("size", "vlan", "wire"),
    [(1, False, 84), (46, False, 84), (1500, False, 1538), (1, True, 84), (43, True, 85)],
)
def test_bytes_on_the_wire(size, vlan, wire):
    assert arrivals({"links": [["a", "b"]], "vlan": vlan}, [stream(bytes=size)]) == [wire]


def test_store_and_forward_with_a_rate_and_a_delay_for_each_link():
    chain = [{"ends": ["a", "s"], "delay": "7 us"}, {"ends": ["b", "s"], "bit_rate": 4e6}]
    assert arrivals({"links": chain}, [stream(), stream("b", "a")]) == [100 + 7 + 200] * 2


def test_a_graph_is_routed_by_its_fewest_links():
    graph = nx.cycle_graph(7)
    graph.edges[0, 6].update(delay="1 ms", colour="red")
    log = run({**NETWORK, "links": graph}, [stream("0", "5", period=1e-3)])
    assert log.owner_summary("t0")["delay"]["max"] == 1200e-6
    used = {ends: link["utilization"] for ends, link in links(log).items() if link["utilization"]}
    assert used == pytest.approx({("0", "6"): 0.1, ("6", "5"): 0.0999})
    assert log.summary()["utilization"] == 0.1
    settings = network_of({**NETWORK, "links": graph})
    assert network_of(settings.given()) == settings


def test_loops_find_their_nodes_by_role_or_share_one_switch():
    named = [["sensor", "s"], ["s", "controller"], ["s", "a/actuator"]]
    for network in (NETWORK, {**NETWORK, "links": named}):
        loop = Loop("a", 2000 * MS)
        run(network, loops=[loop])
        assert loop.delays == [4 * 84 * US]


def test_strict_priority_does_not_interrupt_a_frame():
    traffic = [stream(), stream(), stream(priority=1, offset="1 us")]
    log = run({**NETWORK, "links": [["a", "b"]]}, traffic)
    assert starts(log) == [("t0", 0), ("t2", 100), ("t1", 200)]


def test_a_full_buffer_drops_the_newcomer_of_its_own_priority():
    traffic = [*(stream(name) for name in "cdef"), stream("g", priority=0)]
    log = run({**NETWORK, "buffer": 2}, traffic)
    assert log.packets().query("fate == 'overflow'").owner.tolist() == ["t2", "t3"]
    assert (links(log)["switch", "b"]["lost"], links(log)["switch", "b"]["queue"]["max"]) == (2, 2)


def test_losses_of_links_multiply():
    chain = [{"ends": ["a", "s"], "loss": 0.1}, {"ends": ["s", "b"], "loss": "30 %"}]
    summary = run({**NETWORK, "links": chain}, [stream(period=2e-4)]).summary()
    assert summary["delivered"] / 5000 == pytest.approx(0.63, abs=4 * math.sqrt(0.63 * 0.37 / 5000))
    assert sum(link["lost"] for link in summary["links"]) == pytest.approx(summary["lost"], abs=2)


def test_a_saturated_source_fills_its_own_link():
    traffic = [{"kind": "saturated", "bytes": 62, "sender": "a", "receiver": "b"}]
    log = run(NETWORK, traffic, 0.1)
    assert links(log)["a", "switch"]["utilization"] == 1 and log.summary()["sent"] == 1000


def gates(*entries):
    return [{"duration": f"{length} us", "open": priorities} for length, priorities in entries]


@pytest.mark.parametrize(
    ("offset", "start"),
    [(0, 100), (120, 120), (121, 340), (345, 345), (350, 350), (351, 500)],
)
def test_a_frame_starts_only_if_it_ends_before_its_gate_really_closes(offset, start):
    # Priority 7 is open in [100, 220), over two entries, and in [340, 450), into the next cycle.
    entries = gates((50, [7]), (50, []), (60, [7]), (60, [0, 7]), (120, [0]), (60, [7]))
    network = {"links": [["a", "b"]], "gates": entries}
    assert arrivals(network, [stream(offset=offset * 1e-6)]) == [start + 100]


def test_gates_keep_a_window_clear_of_saturating_traffic():
    network = {**NETWORK, "links": [["a", "b"]], "gates": gates((100, [0]), (900, [7]))}
    hog = {"kind": "saturated", "bytes": 333, "sender": "a", "receiver": "b"}
    log = run(network, [hog, stream(period=1e-3, priority=0)], 0.1)
    assert log.owner_summary("t1")["delay"]["max"] == 100e-6
    assert log.owner_summary("t0")["delivered"] == 200


@given(st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1, max_size=5), st.data())
def test_openings_agree_with_a_search_tick_by_tick(entries, data):
    ticks = data.draw(st.integers(1, 7))
    is_open = [state for length, state in entries for _ in range(length)] * 12
    fits = [time for time in range(len(is_open) - ticks) if all(is_open[time : time + ticks])]
    listed = tuple(Gate(duration=n * 1e-12, open=[0] * state) for n, state in entries)
    openings = Openings(listed, 0, ticks)
    assert bool(openings) == bool(fits)
    for now in range(len(is_open) // 6 if fits else 0):
        assert now + openings.wait(now) == min(time for time in fits if time >= now)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({"links": [["a", "bb"]]}, "traffic.t0.receiver: the station 'b' is no node.*'bb'"),
        ({"links": [["a", "x"], ["b", "y"]]}, "network.links: no path leads from 'a' to 'b'"),
        ({"links": [["a", "b"], ["b", "a"]]}, "links: .*linked twice"),
        ({"links": [["a", "a"]]}, "links.1.ends: both are 'a'"),
        (
            {"links": [{"ends": ["a", "b"], "bitrate": 1}]},
            "links.1.bitrate: unknown key.*'bit_rate'",
        ),
        ({"gates": gates((99, [7]), (1, [0]))}, "network.gates: .*never open for the 100 µs"),
    ],
)
def test_bad_settings(network, message):
    with pytest.raises(ScenarioError, match=message):
        run({**NETWORK, **network}, [stream()])


def test_a_frame_that_starts_at_once_needs_no_room_in_the_buffer():
    assert arrivals({"buffer": 1}, [stream("c"), stream("d")]) == [200, 300]
    # Nor does one that starts in the instant in which another arrives.
    later = stream("e", offset="100 us")
    assert arrivals({"buffer": 1}, [stream("c"), stream("d"), later]) == [200, 300, 400]


def test_a_route_goes_round_end_stations_unless_they_are_switches():
    line, traffic = [["a", "c"], ["c", "b"]], [stream(), stream("c", offset="1 ms")]
    with pytest.raises(ScenarioError, match=r"network\.links: .*end station such as 'c'"):
        arrivals({"links": line}, traffic)
    assert arrivals({"links": line, "switches": ["c"]}, traffic)[0] == 200
    assert arrivals({"links": [*line, ["a", "s"], ["s", "t"], ["t", "b"]]}, traffic)[0] == 300


def test_an_id_stands_in_for_a_priority():
    network = {**NETWORK, "links": [["a", "b"]]}
    assert starts(run(network, [stream(id=5), stream(id=2)])) == [("t1", 0), ("t0", 100)]
    with pytest.warns(ScenarioWarning, match="ids above 7.* all count as 7"):
        run(network, [stream(id=0x100), stream(id=0x10)])


def test_there_are_eight_priorities():
    with pytest.raises(ScenarioError, match=r"traffic\.t0\.priority: 9 is none of the eight"):
        run(NETWORK, [stream(priority=9)])
    with pytest.raises(ScenarioError, match=r"gates\.1\.open\.1: 8 is none of the eight"):
        run({**NETWORK, "gates": gates((500, [8]))})


def test_a_node_with_the_loops_name_holds_its_plant_but_not_its_controller():
    with pytest.raises(ScenarioError, match="'a/controller' is no node"):
        run({**NETWORK, "links": [["a", "plc"]]}, loops=[Loop("a", 2000 * MS)])
    loop = Loop("a", 2000 * MS)
    run({**NETWORK, "links": [["a", "controller"]]}, loops=[loop])
    assert loop.delays == [2 * 84 * US]
