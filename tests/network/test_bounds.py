import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manual import printed
from network.rig import MS, US, Loop, flows_of, network_of, run, traffic_of

from ncs_sim.core.clock import to_ticks
from ncs_sim.network.analysis import demand, priority, worst_delays

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.core.errors.ScenarioWarning")

CAN = {"kind": "can", "bit_rate": "125 kbit/s"}
SAE_BYTES = [1, 2, 1, 2, 1, 2, 6, 1, 2, 2, 1, 4, 1, 1, 3, 1, 1]
SAE_PERIODS = [1000, 5, 5, 5, 5, 5, 10, 10, 10, 10, 100, 100, 100, 100, 1000, 1000, 1000]
SAE_WORST = "1440 2040 2560 3160 3680 4280 5040 8400 9000 9600 10120 19120 19640 20160 29000 29520"


def bounds(network, traffic=(), loops=()):
    gaps = {loop.name: loop.gap for loop in loops}
    return worst_delays(network_of(network), traffic_of(traffic), flows_of(loops), gaps)


def delays(*scenario):
    return [bound.delay for bound in bounds(*scenario).values()]


def arms(count, gap=190 * MS, **keys):
    return [Loop(f"arm-{index}", gap, **keys) for index in range(count)]


def test_the_second_instance_is_the_worst_in_davis_three_frame_case():
    traffic = [{"period": period, "bytes": 7} for period in (2.5e-3, 3.5e-3, 3.5e-3)]
    assert delays(CAN, traffic) == [2000 * US, 3000 * US, 3500 * US]
    assert run(CAN, traffic, 0.1).owner_summary("t2")["delay"]["max"] == 3.5e-3


def test_sae_set():
    traffic = [
        {"period": period / 1000, "bytes": size}
        for size, period in zip(SAE_BYTES, SAE_PERIODS, strict=True)
    ]
    assert delays(CAN, traffic) == [int(worst) * US for worst in [*SAE_WORST.split(), 29520]]
    assert run(CAN, traffic, 1).summary()["utilization"] == pytest.approx(0.8574, abs=5e-5)


def test_twenty_loops_are_bounded_within_one_frame_of_what_happens():
    loops = arms(20)
    run(CAN, loops=loops)
    assert max(loops[-1].delays) == max(delays(CAN, (), loops)) == 20 * 1840 * US
    printed("bounds.md", "125 kbit/s get {} ms", max(loops[-1].delays) / MS)


@pytest.mark.parametrize("kind", ["link", "fifo", "can", "fdma"])
def test_the_bound_of_a_loop_alone_is_its_delay(kind):
    network, loops = {"kind": kind, "delay": "1 ms"}, arms(1, turnaround=300 * US)
    run(network, loops=loops)
    assert delays(network, (), loops) == [loops[0].delays[0]]


@pytest.mark.parametrize("kind", ["tdma", "token"])
def test_a_reply_in_the_next_turn_costs_no_second_round(kind):
    loops = arms(10)
    round_trip = 20 * 64 * US if kind == "tdma" else 10 * (96 + 48) * US
    assert all(round_trip < d < 1.2 * round_trip for d in delays({"kind": kind}, (), loops))


def test_reservation_admits_as_many_loops_as_slots_fit():
    network = {**CAN, "reservation": True}
    assert set(delays(network, (), arms(103, reserved=True))) == {1840 * US}
    assert set(delays(network, (), arms(130, 240 * MS, reserved=True))) == {1840 * US}
    assert bounds(network, (), arms(100, reserved=True))["arm-0"].first_sample == 184 * MS - 1
    for count in (104, 400):
        refused = bounds(network, (), arms(count, reserved=True))["arm-0"]
        assert refused.delay is None and "overbooked" in refused.reason
        assert "room for 103 loops" in refused.reason


def test_traffic_between_a_hundred_booking_loops_has_a_tight_bound():
    system = {**CAN, "reservation": True}, [{"period": 0.02}], arms(100, 240 * MS, reserved=True)
    worst = run(system[0], system[1], 1.0, system[2]).owner_summary("t0")["delay"]["max"]
    assert worst <= bounds(*system)["t0"].delay / 1e12 < 1.02 * worst


def test_ten_thousand_loops_are_bounded_within_three_percent():
    loops = arms(10_000, turnaround=US)
    found = delays({"kind": "can", "bit_rate": 1e8}, (), loops)
    run({"kind": "can", "bit_rate": 1e8}, (), 0.03, loops)
    for position in (500, 5000, 9999):
        assert loops[position].delays[0] <= found[position] < 1.03 * loops[position].delays[0]


@pytest.mark.parametrize(
    ("network", "traffic", "words"),
    [
        ({"kind": "aloha"}, [], "random access"),
        ({"kind": "wifi"}, [], "random access"),
        ({"kind": "ieee802154"}, [], "random access"),
        ({"kind": "link", "loss": 0.01}, [], "random loss"),
        ({"kind": "link", "burst": {"to_bad": 0.1, "to_good": 0.5}}, [], "random loss"),
        ({"kind": "link", "outages": [[1, 2]]}, [], "outage"),
        ({"kind": "link", "jitter": 1, "jitter_distribution": "exponential"}, [], "exponential"),
        ({**CAN, "error_rate": 0.01}, [], "error frames"),
        (CAN, [{"kind": "poisson", "rate": 1, "id": 0}], "Poisson traffic 't0'"),
        ({"kind": "fifo"}, [{"kind": "saturated"}], "saturated traffic 't0'"),
        (CAN, [{"period": 1e-3, "id": 0}], "109 %"),
        ({**CAN, "queue_limit": 1}, [{"period": 9, "bytes": 2000, "id": 0}], "can wait"),
    ],
)
def test_where_no_bound_exists_the_reason_is_given(network, traffic, words):
    bound = bounds(network, traffic, arms(1))["arm-0"]
    assert bound.delay is None and words in bound.reason


@pytest.mark.parametrize("kind", ["switched", "can", "tdma"])
def test_a_loop_of_unknown_timing_has_no_bound(kind):
    assert delays({"kind": kind}, (), arms(1, gap=None)) == [None]


@pytest.mark.parametrize("kind", ["can", "tdma", "token", "fdma"])
def test_greedy_traffic_that_cannot_go_first_leaves_a_bound(kind):
    loop, greedy = delays({"kind": kind}, [{"kind": "saturated"}], arms(1))
    assert loop > 0 and greedy is None


@st.composite
def systems(draw):
    """Loads near the limit, on a coarse grid of times so that events coincide."""
    kind = draw(st.sampled_from(["can", "can", "fifo", "tdma", "token", "fdma", "link"]))
    network = {"kind": kind, "bit_rate": 125e3 if kind != "can" else 250e3}
    options = {"delay": [0, 0, 320e-6], "jitter": [0, 0, 0, 1e-3], "queue_limit": [None, None, 2]}
    if kind in ("can", "fifo", "tdma"):
        options["reservation"] = [False, True]
    if kind == "can":
        options |= {"stuffing": ["worst", "exact"], "data_bit_rate": [None, None, 1e6]}
    if kind == "tdma":
        options["slot"] = [None, 512e-6]
    if kind == "token":
        options["token_bytes"] = [0, 1, 6]
    network |= {key: draw(st.sampled_from(values)) for key, values in options.items()}
    tick, sizes = 64 * US, st.sampled_from([1, 4, 8, 8, 20])
    gaps = st.integers(*{"can": (40, 250), "fifo": (30, 200)}.get(kind, (100, 600)))
    priorities = st.none() | st.integers(0, 8)
    loops = [
        Loop(
            f"loop-{index}",
            gap=draw(gaps) * tick,
            offset=draw(st.integers(0, 20)) * tick + draw(st.integers(0, 1)),
            slack=draw(st.sampled_from([0, 5 * tick, 150 * tick])),
            sizes=tuple(draw(st.lists(sizes, min_size=1, max_size=2))),
            turnaround=draw(st.sampled_from([0, 0, 1, 3 * tick])),
            reserved=draw(st.booleans()),
            priority=draw(priorities),
            stations=draw(st.sampled_from([None, None, ("a", "b", "c"), ("a", "a", "c")])),
        )
        for index in range(draw(st.integers(1, 4)))
    ]
    for loop in loops:
        if draw(st.integers(0, 3)) == 0:
            loop.flows[0].priority = draw(priorities)
    traffic = [
        {
            "period": draw(gaps) * 64e-6,
            "offset": draw(st.integers(0, 20)) * 64e-6,
            "bytes": draw(sizes),
            "priority": draw(priorities),
            "sender": draw(st.sampled_from([None, "a", "b"])),
        }
        for _ in range(draw(st.integers(0, 3)))
    ]
    if draw(st.integers(0, 4)) == 0:
        traffic.append({"kind": "saturated", "bytes": draw(sizes), "priority": 99})
    if kind == "tdma" and draw(st.booleans()):
        names = {flow.sender for flow in flows_of(loops)}
        names |= {entry.get("sender") or f"t{index}" for index, entry in enumerate(traffic)}
        network["schedule"] = draw(st.permutations([*sorted(names), min(names), ""]))
    return network, traffic, loops


def assert_sound(network, traffic, loops):
    found, duration = bounds(network, traffic, loops), 0.4
    log = run(network, traffic, duration, loops)
    for loop in loops:
        bound = found[loop.name]
        if bound.delay is not None:
            assert max(loop.delays, default=0) <= bound.delay
            assert loop.samples[0] <= loop.offset + bound.first_sample
            due = sum(time + bound.delay < to_ticks(duration) for time in loop.samples)
            assert len(loop.delays) >= due
    packets = log.packets()
    for name in log.traffic_names:
        if found[name].delay is not None:
            own = packets[packets.owner == name]
            worst = (own.ended.fillna(duration) - own.queued).max()
            assert worst <= found[name].delay / 1e12 + 1e-13
    assert all(log.owner_summary(o)["lost"] == 0 for o in found if found[o].delay is not None)


@settings(max_examples=250)
@given(systems())
def test_no_simulated_delay_exceeds_its_bound(system):
    assert_sound(*system)


@settings(max_examples=80)
@given(systems(), st.booleans())
def test_the_shortcuts_for_large_systems_are_sound(system, linear):
    with pytest.MonkeyPatch.context() as patch:
        if linear:
            patch.setattr(demand, "STEPS", 0)
        else:
            patch.setattr(priority, "EXACT_TASKS", 1)
            patch.setattr(priority, "BAND", 0.5)
        assert_sound(*system)


@settings(max_examples=100)
@given(systems(), st.integers(1, 5 * MS))
def test_longer_gaps_never_give_a_longer_bound(system, extra):
    before = delays(*system)
    system[2][0].gap += extra
    for old, new in zip(before, delays(*system), strict=True):
        assert old is None or new <= old
