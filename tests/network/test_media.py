"""Each medium against closed forms, published values and timelines worked out on paper."""

import math

import numpy as np
import pytest
from network.rig import MS, Loop, batch_mean, run, starts, transmissions

from ncs_sim.core.errors import ScenarioError, ScenarioWarning

ONCE = {"period": 9}


def poisson(rate, count=1, **keys):
    return [{"kind": "poisson", "rate": rate / count, "count": count, **keys}]


def saturated(size, count=1):
    return [{"kind": "saturated", "bytes": size, "count": count}]


def test_ideal_takes_no_time_and_link_has_no_contention():
    loops = [Loop("a", 100 * MS)]
    assert run("ideal", loops=loops).summary()["delivered"] == 20
    assert loops[0].delays == [0] * 10
    link = {"kind": "link", "delay": "5 ms", "bit_rate": 64e3}
    assert set(run(link, [{**ONCE, "count": 50}]).packets().ended) == {6e-3}


@pytest.mark.parametrize("load", [0.3, 0.7])
def test_fifo_meets_md1(load):
    service = 1e-3
    log = run({"kind": "fifo", "bit_rate": 64e3}, poisson(load / service, 3), 40)
    packets = log.packets().dropna()
    mean, error = batch_mean(packets.started - packets.queued)
    expected = load * service / (2 * (1 - load))
    assert mean == pytest.approx(expected, abs=4 * error) and error < 0.05 * expected
    assert packets.started.is_monotonic_increasing
    # Little's law.
    assert log.summary()["queue"]["mean"] == pytest.approx(len(packets) / 40 * mean, rel=1e-3)


def test_fifo_ignores_priorities_and_counts_overhead():
    traffic = [{**ONCE, "priority": 9}, {**ONCE, "priority": 0}]
    assert starts(run({"kind": "fifo", "overhead_bytes": 2}, traffic)) == [("t0", 0), ("t1", 80)]


def test_tdma_keeps_a_given_schedule():
    network = {"kind": "tdma", "slot": "100 us", "schedule": ["b", "", "a", "b"]}
    traffic = [
        {**ONCE, "sender": "a", "bytes": 20},  # 12 bytes fit into a slot
        {**ONCE, "sender": "b", "offset": "1 ps", "priority": 2},
        {**ONCE, "sender": "b", "offset": "300 us", "priority": 1},
    ]
    log = run(network, traffic)
    assert starts(log) == [("t0", 200), ("t2", 300), ("t1", 400), ("t0", 600)]
    assert log.owner_summary("t0")["delay"]["max"] == 664e-6


def test_tdma_gives_each_station_one_slot_and_replies_the_next():
    loops = [Loop(name, 2000 * MS) for name in "ab"]
    log = run("tdma", loops=loops)
    assert starts(log) == [
        ("a/sensor", 0),
        ("a/control", 64),
        ("b/sensor", 128),
        ("b/control", 192),
    ]


def test_tdma_mean_wait_is_that_of_a_slotted_md1_queue():
    cycle, load = 4 * 64e-6, 0.5
    packets = run("tdma", poisson(4 * load / cycle, 4), 2).packets().dropna()
    mean, error = batch_mean(packets.started - packets.queued)
    assert mean == pytest.approx(cycle / (2 * (1 - load)), abs=4 * error)


def test_the_token_goes_round_while_nobody_sends():
    traffic = [{**ONCE, "offset": "100 us"}, {**ONCE, "offset": "100 us"}, {**ONCE, "offset": 0.5}]
    # Visits are 24 µs apart, so that at 120 µs the token is at the third station.
    assert starts(run("token", traffic))[:2] == [("t0", 144), ("t1", 144 + 64 + 24)]


def test_token_mean_wait_is_that_of_one_limited_polling():
    stations, rate, frame, walk = 4, 5000, 64e-6, 4 * 24e-6
    load = rate * frame
    expected = (rate * frame**2 + walk * (1 + load / stations)) / (
        2 * (1 - load - rate / stations * walk)
    )
    packets = run("token", poisson(rate, stations), 4).packets().dropna()
    mean, error = batch_mean(packets.started - packets.queued)
    assert mean == pytest.approx(expected, abs=4 * error) and error < 0.03 * expected


def test_fdma_bands_work_side_by_side():
    log = run({"kind": "fdma", "shares": {"t0": "50 %"}}, [{"period": 1e-3}] * 3)
    assert [log.owner_summary(f"t{n}")["delay"]["max"] for n in range(3)] == [128e-6, *[256e-6] * 2]
    assert log.summary()["utilization"] == pytest.approx(3 * 0.064)


@pytest.mark.parametrize("slotted", [False, True])
@pytest.mark.parametrize("offered", [0.5, 1, 2])
def test_aloha_throughput(slotted, offered):
    network = {"kind": "aloha", "bit_rate": 64e3, "slotted": slotted}
    frames = transmissions(run(network, poisson(1000 * offered, 500), 12 / offered))
    mean, error = batch_mean(frames.success)
    assert mean == pytest.approx(math.exp(-offered * (1 if slotted else 2)), abs=4 * error)
    assert len(frames) == pytest.approx(12_000, abs=4 * math.sqrt(12_000))


@pytest.mark.parametrize("slotted", [False, True])
def test_aloha_retries_resolve_a_collision(slotted):
    network, traffic = {"kind": "aloha", "slotted": slotted}, [{"period": 0.1, "count": 2}]
    assert run(network, traffic).summary()["fates"]["collided"] == 20
    packets = run({**network, "retry_limit": 12}, traffic).packets()
    assert set(packets.fate) == {"delivered"} and packets.attempts.min() == 2


@pytest.mark.parametrize(("acknowledge", "expected"), [(False, 146.5e3), (True, 134.9e3)])
def test_ieee802154_throughput_of_one_sender(acknowledge, expected):
    summary = run({"kind": "ieee802154", "acknowledge": acknowledge}, saturated(116), 30).summary()
    spread = 320e-6 * math.sqrt(63 / 12) / (8 * 116 / expected)  # of the back-off, in cycles
    error = spread / math.sqrt(summary["delivered"])
    assert summary["throughput"] == pytest.approx(expected, rel=4 * error)


def test_ieee802154_first_back_off_and_retry_limit():
    log = run({"kind": "ieee802154", "error_rate": 1}, [{"period": 0.1}], 20)
    packets = log.packets()
    waits = ((packets.started - packets.queued) * 1e6).round()
    assert set(waits) == {128 + 192 + 320 * units for units in range(8)}
    assert set(packets.attempts) == {4} and set(packets.fate) == {"lost"}


def test_ieee802154_under_contention_collides_gives_up_and_delivers_once():
    log = run("ieee802154", saturated(50, 20), 3)
    fates, packets = log.summary()["fates"], log.packets()
    assert min(fates["delivered"], fates["busy"], fates["collided"]) > 0
    never = packets[(packets.fate == "busy") & packets.started.isna()]
    assert (never.ended - never.queued).min() >= 5 * 128e-6


def test_an_ieee802154_reply_waits_for_its_own_acknowledgement():
    assert run("ieee802154", loops=[Loop("a", 20 * MS)], duration=4).summary()["collisions"] == 0


BIANCHI = {54: (29.83, 28.15, 26.29, 23.56), 6: (4.709, 4.345, 3.990, 3.507)}


@pytest.mark.parametrize("megabits", BIANCHI)
@pytest.mark.parametrize("column", range(4))
def test_wifi_meets_bianchi(megabits, column):
    network = {"kind": "wifi", "bit_rate": megabits * 1e6, "retry_limit": 10**6}
    expected = BIANCHI[megabits][column] * 1e6
    duration = 20_000 * 12_000 / expected
    log = run(network, saturated(1500, (5, 10, 20, 50)[column]), duration, keep=False)
    assert log.summary()["throughput"] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "data", "answer", "difs", "slot", "window"),
    [
        ({}, 248, 16 + 28, 34, 9, 16),
        ({"bit_rate": 6e6}, 2072, 16 + 44, 34, 9, 16),
        ({"bit_rate": 18e6}, 704, 16 + 32, 34, 9, 16),
        ({"standard": "802.11B"}, 192 + 1118, 10 + 248, 50, 20, 32),
        ({"standard": "11b", "bit_rate": 1e6}, 192 + 12288, 10 + 304, 50, 20, 32),
    ],
)
def test_wifi_timing_of_one_sender(keys, data, answer, difs, slot, window):
    packets = run({"kind": "wifi", **keys}, saturated(1500), 500e-6 * data).packets().dropna()
    assert set(((packets.ended - packets.started) * 1e6).round()) == {data}
    cycles = set(np.diff(packets.started * 1e6).round())
    assert cycles == {data + answer + difs + slot * slots for slots in range(window)}


def test_wifi_gives_up_after_its_retries():
    packets = run({"kind": "wifi", "error_rate": 1}, [ONCE]).packets()
    assert (packets.attempts[0], packets.fate[0]) == (7, "lost")


def test_a_wifi_reply_backs_off_behind_the_acknowledgement():
    packets = run("wifi", loops=[Loop("a", 9 * MS)], duration=3).packets()
    replies = packets[packets.flow == "a/control"]
    waits = set(((replies.started - replies.queued) * 1e6).round())
    assert waits == {16 + 28 + 34 + 9 * slots for slots in range(16)}


@pytest.mark.parametrize(
    ("network", "traffic", "message"),
    [
        ("ideal", saturated(8), "traffic.t0.kind: .*infinitely fast"),
        ("fifo", saturated(0), "bytes: 0 bytes"),
        ("fifo", poisson(1e15), "rate: .*less than or equal to"),
        ("fifo", [{**ONCE, "offset": 2, "stop": 1}], "stop: 1 s is not after"),
        ("fifo", [{**ONCE, "count": 2}, {**ONCE, "name": "t0-1"}], "name: 't0-1' is the name"),
        ("fifo", [{**ONCE, "count": 10**6}], "count: .*past the limit"),
        ("ieee802154", saturated(117), "traffic.t0: .*117 bytes.* holds 116"),
        ({"kind": "ieee802154", "bit_rate": 1e6}, [], "bit_rate: .*250 kbit/s"),
        ({"kind": "wifi", "bit_rate": 11e6}, [], "bit_rate: 11 Mbit/s is no rate of 802.11a"),
        (
            {"kind": "wifi", "reservation": True},
            [],
            "reservation: .*fifo, can, flexray, tdma, tsch",
        ),
        ({"kind": "tdma", "slot": "1 us"}, [ONCE], "network.slot: .*longer slot"),
        ({"kind": "tdma", "schedule": ["t00"]}, [ONCE], "network.schedule: .*did you mean 't0'"),
        ({"kind": "tdma", "schedule": []}, [ONCE], "network.schedule: .*'t0' has no slot"),
        ({"kind": "fdma", "shares": {"t0": 1}}, [ONCE] * 2, "network.shares: they add up to 1"),
        ({"kind": "link", "outages": [[2, 1]]}, [], "outages.1.stop: 1 s is not after"),
    ],
)
def test_bad_settings(network, traffic, message):
    with pytest.raises(ScenarioError, match=message):
        run(network, traffic)


def test_ieee802154_counts_the_resends_after_a_lost_acknowledgement():
    log = run("ieee802154", saturated(20, 10), 2)
    frames = transmissions(log)
    lengths = ((frames.end - frames.start) * 1e6).round()
    assert not frames.success[lengths == 352].all()
    assert (lengths == 1184).sum() <= log.packets().attempts.sum() <= (lengths != 352).sum()


@pytest.mark.parametrize(
    ("standard", "data", "first", "slot"), [("11a", 28, 52, 9), ("11b", 224, 230, 20)]
)
def test_a_wifi_retry_waits_for_the_timeout_of_the_acknowledgement(standard, data, first, slot):
    # The timeout is SIFS, a slot and a preamble, 50 or 222 µs; the next idle slot follows it.
    network = {"kind": "wifi", "standard": standard, "error_rate": 1, "retry_limit": 1}
    times = transmissions(run(network, [{"period": 0.01}], 6)).start.to_numpy() * 1e6
    window = 32 if standard == "11a" else 64
    assert set((times[1::2] - times[::2] - data).round()) <= {
        first + slot * k for k in range(window)
    }
    assert (times[1::2] - times[::2]).min() == pytest.approx(data + first)


@pytest.mark.parametrize("keys", [{}, {"data_bit_rate": 5e6}])
def test_can_warns_of_arbitration_above_its_limit(keys):
    run({"kind": "can", "bit_rate": 1e6, **keys}, [ONCE])
    with pytest.warns(ScenarioWarning, match="network: no real CAN bus arbitrates at 2 Mbit/s"):
        run({"kind": "can", "bit_rate": 2e6, **keys}, [ONCE])
