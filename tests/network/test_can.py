import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network.rig import MS, Loop, run, transmissions

from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.network.media.can_frames import FD_SIZES, exact_bits

CAN = {"kind": "can", "bit_rate": "125 kbit/s"}


def frame_lengths(network, **frame):
    """Microseconds of each frame of one packet, which at 1 Mbit/s are bits."""
    frames = run({"kind": "can", "bit_rate": 1e6, **network}, [{"period": 9, **frame}])
    rows = transmissions(frames)
    return ((rows.end - rows.start) * 1e6).round(6).tolist()


def order(traffic, duration=1.0, loops=()):
    return transmissions(run(CAN, traffic, duration, loops)).flow.tolist()


@pytest.mark.parametrize("size", range(9))
def test_worst_case_bits_of_classic_frames(size):
    assert frame_lengths({}, bytes=size) == [55 + 10 * size]
    assert frame_lengths({}, bytes=size, extended=True) == [80 + 10 * size]


@pytest.mark.parametrize(
    ("size", "padded"), [(0, 0), (8, 8), (9, 12), (16, 16), (17, 20), (21, 24), (25, 32), (33, 48)]
)
def test_fd_frames_are_padded(size, padded):
    fd, bits = {"data_bit_rate": 1e6}, 10 * padded + 5 * (padded > 16)
    assert frame_lengths(fd, bytes=size) == [67 + bits]
    assert frame_lengths(fd, bytes=size, extended=True) == [91 + bits]


def test_fd_data_go_at_the_data_bit_rate():
    fd = {"bit_rate": 500e3, "data_bit_rate": 2e6}
    assert frame_lengths(fd, bytes=8) == [121.5]
    assert frame_lengths(fd, bytes=64) == [404]
    assert frame_lengths(fd, bytes=8, extended=True) == [56 * 2 + 115 / 2]


def test_a_large_payload_takes_several_frames():
    assert frame_lengths({}, bytes=20) == [135, 135, 95]
    assert frame_lengths({"data_bit_rate": 1e6}, bytes=65) == [712, 77]


@pytest.mark.parametrize(
    ("network", "frame", "bits"),
    [
        ({}, {"id": 0x660, "data": "68 98 A9 02 50 14 00 00"}, 118),
        ({}, {"id": 0x18EBFF00, "extended": True, "data": "01 A0 0F A6 60 3B D1 40"}, 141),
        ({"data_bit_rate": 1e6}, {"id": 0x29A, "data": "F8 62 01 00 00 40 00 00"}, 136),
    ],
)
def test_exact_stuffing_of_frames_from_real_logs(network, frame, bits):
    assert frame_lengths({"stuffing": "exact", **network}, **frame) == [bits]


def spelt_out(identifier, extended, data):
    """A classic frame's length, one bit at a time."""
    name = f"{identifier:029b}"
    bits = f"0{name[:11]}11{name[11:]}000" if extended else f"0{name[18:]}000"
    bits += f"{len(data):04b}" + "".join(f"{byte:08b}" for byte in data)
    crc = 0
    for bit in bits:
        crc = (crc << 1 & 0x7FFF) ^ (0x4599 if int(bit) ^ crc >> 14 else 0)
    sent = ""
    for bit in f"{bits}{crc:015b}":
        sent += bit
        sent += {"00000": "1", "11111": "0"}.get(sent[-5:], "")
    return len(sent) + 13


RUNS = st.sampled_from([0, 0xFF, 0x3C, 0x0F, 0x78]) | st.integers(0, 255)


@settings(max_examples=150)
@given(st.integers(0, 2**29 - 1), st.booleans(), st.lists(RUNS, max_size=8).map(bytes))
def test_classic_stuffing_matches_a_count_bit_by_bit(identifier, extended, data):
    identifier %= 2**29 if extended else 2**11
    bits = exact_bits(identifier, extended, data)[0]
    assert bits == spelt_out(identifier, extended, data)
    assert 47 + 20 * extended + 8 * len(data) <= bits <= 55 + 25 * extended + 10 * len(data)


@given(st.integers(0, 2**11 - 1), st.booleans(), st.sampled_from(FD_SIZES), RUNS)
def test_fd_stuffing_lies_between_none_and_the_worst(identifier, extended, size, byte):
    bits, nominal = exact_bits(identifier, extended, bytes([byte] * size), fd=True)
    bits -= 5 * (size > 16)
    assert 62 + 19 * extended + 8 * size <= bits <= 67 + 24 * extended + 10 * size
    assert nominal <= (56 if extended else 32)


def test_a_release_at_the_end_of_a_frame_joins_the_arbitration():
    periods = {"A": "2.5 ms", "B": "3.5 ms", "C": "3.5 ms"}
    traffic = [{"name": name, "period": period, "bytes": 7} for name, period in periods.items()]
    assert order(traffic, 7e-3) == list("ABCABAC")


def test_the_top_eleven_bits_arbitrate_first_and_standard_wins_a_tie():
    frames = {"tie": (1 << 18, True), "standard": (1, False), "extended": (0x100, True)}
    traffic = [{"name": n, "period": 9, "id": i, "extended": e} for n, (i, e) in frames.items()]
    assert order(traffic) == ["extended", "standard", "tie"]


def test_an_immediate_reply_joins_the_arbitration():
    loops = [Loop(name, 2000 * MS) for name in "ab"]
    assert order([], loops=loops) == ["a/sensor", "a/control", "b/sensor", "b/control"]


def test_priorities_and_ids_share_one_order():
    wishes = [{"id": 0x100}, {"priority": 0x100}, {"priority": 0}, {}]
    assert order([{"period": 9, **wish} for wish in wishes]) == ["t2", "t3", "t0", "t1"]


def test_a_corrupted_frame_costs_an_error_frame_and_goes_again():
    log = run({"kind": "can", "bit_rate": 1e6, "error_rate": 0.2}, [{"period": 1e-2}], 30)
    packets, frames = log.packets(), transmissions(log)
    lengths = ((frames.end - frames.start) * 1e6).round()
    assert set(lengths[frames.success]) == {135} and set(lengths[~frames.success]) == {155}
    assert set(packets.fate) == {"delivered"} and log.summary()["collisions"] == 0
    error = math.sqrt(0.2 / len(packets)) / 0.8
    assert packets.attempts.mean() == pytest.approx(1 / 0.8, abs=4 * error)


def test_flows_past_the_standard_ids_get_extended_ones_with_a_warning():
    with pytest.warns(ScenarioWarning, match="3 flows have 29-bit ids"):
        lengths = frame_lengths({}, count=2050)
    assert lengths == [135] * 2047 + [160] * 3


def test_an_overloaded_bus_warns_and_runs():
    with pytest.warns(ScenarioWarning, match="108 %"):
        assert run(CAN, [{"period": 1e-3}]).summary()["utilization"] == 1


@pytest.mark.parametrize(
    ("network", "traffic", "message"),
    [
        ({}, [{"id": 5, "count": 2}, {"id": 6}], r"traffic.t1.id: .*both have the CAN id 0x6"),
        ({}, [{"id": 0x800}], r"traffic.t0.id: 0x800 .* extended = true"),
        ({}, [{"id": 2**29, "extended": True}], r"0x20000000 .* give 0 to 0x1fffffff"),
        ({"data_bit_rate": 1e5}, [{}], "data_bit_rate: 100000 bit/s is below"),
        ({}, [{"data": "6G"}], "'6G' is not a row of bytes"),
        ({}, [{"data": "00", "bytes": 2}], "bytes: 2 differs"),
    ],
)
def test_bad_settings(network, traffic, message):
    with pytest.raises(ScenarioError, match=message):
        run({**CAN, **network}, [{"period": 1, **entry} for entry in traffic])
