"""The forms that tools give the same frames and messages, and the keys that choose among them."""

import gzip
import warnings

import can
import cantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from network.rig import MS, network_of, run, traffic_of

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.network.analysis import priority, worst_delays
from ncs_sim.network.files.log_formats.entries import FrameShape
from ncs_sim.network.files.recording import read_log
from ncs_sim.network.media.can_frames import exact_bits
from ncs_sim.network.pace import Releases

DATA, LONG = FrameShape(0x123, False, 2), FrameShape(0x18FEF100, True, 2)
REMOTE, FULL = FrameShape(0x123, False, 0, remote=2), FrameShape(0x123, False, 8)
FAST, SLOW, UNSAID = (FrameShape(0x123, False, 12, True, switch) for switch in (True, False, None))
TWELVE = " ".join(["11", "22"] * 6)
ASC, DEC = "base hex timestamps absolute\n", "base dec timestamps absolute\n"
TRC = ";$FILEVERSION=2.0\n;$COLUMNS=N,O,T,I,d,l,D\n"
SAVVY = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("(1700000000.000000123) can0 123#1122 T", DATA),
        ("(0,5) can0 18FEF100#11.22", LONG),
        ("(0.5) can0 123#R2", REMOTE),
        ("(0.5) can0 123#1122112211221122_C", FULL),
        ("(0.5) can0 123##5" + TWELVE.replace(" ", ""), FAST),
        ("(0.5) can0 123##6" + TWELVE.replace(" ", ""), SLOW),
        (" (000.5)  can0  RX - -  123   [2]  11 22", DATA),
        (" (000.5)  can0  TX B E  123  [12]  " + TWELVE, FAST),
        (" (000.5)  can0  TX - E  123  [12]  " + TWELVE, SLOW),
        (" (000.5)  can0  123  [12]  " + TWELVE, UNSAID),
        (" (000.5)  can0  123   [2]  11 22                     'AB CD'", DATA),
        (" (000.5)  can0  123   [2]  00010001 00100010", DATA),
        (' (000.5)  can0  123   [2]  22`11                     `".`', DATA),
        (" (000.5)  can0  123   {C}  11 22 11 22 11 22 11 22", FULL),
        (" (000.5)  can0  123   [2]  remote request", REMOTE),
        (" \x1b[1;31m(000.5)  can0  123   [2]  11 22\x1b[0m", DATA),
        (
            " (0.4) can0 20000004 [8] 00 04 00 00 00 00 00 00 ERRORFRAME\n"
            "\tcontroller-problem{rx-error-warning}\n\terror-counter-tx-rx{{0}{96}}\n"
            " (0.5) can0 123 [2] 11 22",
            DATA,
        ),
        (DEC + "0.5 1 291 Rx d 2 17 34", DATA),
        (ASC + "0.5 1 123 Rx d 20" + " 11 22" * 16, UNSAID._replace(size=32)),
        (ASC + "0.5 1 123 Rx d 20" + " 11 22" * 10, UNSAID._replace(size=20)),
        (DEC + "0.5 1 419361024x Rx d 2 17 34", LONG),
        (ASC + "0,5 1 EEC1 Rx d 2 11 22 Length = 1 BitCount = 2 ID = 419361024x", LONG),
        (ASC + "0.5 1 ABC Rx d 2 11 22 Length = 1 BitCount = 2 ID = 291", DATA),
        (ASC + "0.5 1 123 Rx d 2 11 22 Length = 1 BitCount = 2 ID = 88888888x", DATA),
        (ASC + "0.5 1 123 Rx d F 11 22 11 22 11 22 11 22", FULL),
        (ASC + "0.5 1 123 Rx r 2 Length = 1 BitCount = 2 ID = 291", REMOTE),
        (ASC + "0.5 1 123 Rx d 12 " + TWELVE, UNSAID),
        (ASC + "0.5 CANFD 1 Rx 123 0 0 2 0 100 50 200010 0 0 0 0 0", REMOTE),
        (ASC + f"0.5 CANFD 1 Rx 123 Name 0 0 9 12 {TWELVE} 0 0 0 0 0 0 0 0", SLOW),
        (
            "date Die Mär 5 10:00:00.000 2024\n" + ASC + "interne Ereignisse protokolliert\n"
            "0.0 Start der Messung\n0.1 CAN 1 Status:chip status error active\n"
            "0.2 1 Statistic: D 0 R 0 XD 0 XR 0 E 0 O 0 B 0.00%\n0.3 Li 1a Rx 2 11 22\n"
            "0.4 1 J1939TP FEE3p 6 0 0 - Rx d 2 11 22\n0.45 CANFD 1 Rx ErrorFrame Stuff Error\n"
            "0.5 1 123 Rx d 2 11 22",
            DATA,
        ),
        ("1) 4 FFFFFFFF 4 00 00 00 08 -- BUSHEAVY\n2) 5 0008 4 ERROR 01\n3) 6 0123 2 11 22", DATA),
        (";$FILEVERSION=1.1\n1) 0.4 Error 0008 4 00 19 08 08\n2) 0.5 Rx 0123 2 RTR", REMOTE),
        (";$FILEVERSION=1.2\n1) 0.5 2 Rx 18FEF100 2 11 22", LONG),
        (";$FILEVERSION=1.3\n1) 0.5 2 Tx 0123 - 2 11 22", DATA),
        (TRC + "1 0.3 ER Rx 02 01 0A 05 07\n2 0.4 EC Rx 05 07\n3 0.5 RR 0123 Rx 2", REMOTE),
        (TRC + "1 0.5 BI 0123 Rx 12 " + TWELVE, FAST),
        (";$FILEVERSION=2.1\n1 0.4 EV 1 a note\n2 0.5 FE 1 0123 Rx - 9 " + TWELVE, SLOW),
        (
            ";$FILEVERSION=3.0\n;$COLUMNS=N,O,T,B,I,d,R,V,S,A,r,s,L,D\n"
            "1 0.5 DT 1 123 Rx - - - - - - 2 11 22",
            DATA,
        ),
        (SAVVY + "500000,00000123,false,Rx,0,2,11,22,00,00,00,00,00,00,", DATA),
        (SAVVY.replace("Dir,", "").replace(",", ";") + "5;18FEF100;TRUE;0;2;11;22", LONG),
        (SAVVY + "500000,00000123,false,Rx,0,12,11,22,11,22,11,22,11,22,", UNSAID),
    ],
    ids=lambda value: "" if isinstance(value, FrameShape) else value[-30:],
)
def test_one_frame_as_each_tool_writes_it(text, shape):
    recording = read_log(text.encode())
    assert [message.shape for message in recording.messages] == [shape]
    assert recording.data[0] == (b"\x11\x22" * 16)[: len(recording.data[0])]
    assert len(recording.data[0]) >= min(shape.size, 8)


@pytest.mark.parametrize("ending", ["log", "asc", "blf", "csv", "asc.gz", "log.gz"])
def test_every_kind_of_frame_that_python_can_writes(tmp_path, ending):
    short = {"arbitration_id": 0x123, "is_extended_id": False}
    frames = [
        {"arbitration_id": 0x18FEF100, "data": b"\x11\x22"},
        {"is_error_frame": True},
        {**short, "is_fd": True, "bitrate_switch": True, "data": bytes(12)},
        {**short, "is_remote_frame": True},
    ]
    with can.Logger(path := tmp_path / f"drive.{ending}") as logger:
        for number, frame in enumerate(frames):
            logger(can.Message(1.7e9 + number / 1000, channel=0, **frame))
    (traffic,) = traffic_of([{"kind": "log", "file": path}])
    (source,) = traffic.sources()
    forms = [(f.id, f.size, f.fd, f.fd and f.rate_switch, f.remote) for f in source.flows]
    assert forms[1:] == [(0x123, 12, True, True, None), (0x123, 0, False, False, 0)]
    assert (source.releases.times / MS).tolist() == [0, 2, 3] and forms[0][:2] == (0x18FEF100, 2)


def candump(*stamps, ids=None):
    ids = ids or [0x100] * len(stamps)
    return "\n".join(f"({t:.6f}) can0 {i:03X}#00" for t, i in zip(stamps, ids, strict=True))


def milliseconds(text, **keys):
    recording = read_log(text.encode(), **keys)
    return (recording.releases.times / MS).tolist(), " ".join(recording.remarks)


def test_differences_are_added_up_and_a_clock_that_jumps_back_is_refused():
    assert milliseconds(candump(0, 0.01, 0.01, 0.01))[0] == [0, 10, 20, 30]
    assert milliseconds(candump(0, 0.01, 0.02, 0.03)) == ([0, 10, 20, 30], "")
    assert milliseconds(candump(0.3, 0.001, 0.3), times="differences") == ([0, 1, 301], "")
    joined = candump(*[5 + k for k in range(9)] * 2)
    with pytest.raises(ScenarioError, match=r"backwards by 8 s at line 10.*joined.*differences"):
        milliseconds(joined)
    assert "out of order" in milliseconds(joined, times="absolute")[1]
    assert "same time stamp" in milliseconds(candump(0, 0, 0, 0))[1]
    assert "coarser" in milliseconds(candump(0, 0, 0, 1, 1, 1, 1, 1))[1]


def test_a_difference_counts_from_the_line_before_on_any_bus():
    text = "(0.0) can0 100#\n(0.004) can1 100#\n(0.001) can0 20000080#\n(0.005) can0 100#"
    assert milliseconds(text, channel="can0", times="differences")[0] == [0, 10]


def test_a_packed_file_is_limited_after_unpacking(tmp_path, monkeypatch):
    packed = gzip.compress(candump(*range(999)).encode())
    (file := tmp_path / "log.gz").write_bytes(packed[:-9])
    with pytest.raises(ScenarioError, match="gzip data are damaged"):
        run("can", [{"kind": "log", "file": file}])
    file.write_bytes(packed)
    monkeypatch.setattr(limits, "TRAFFIC_FILE_BYTES", len(packed))
    with pytest.raises(ScenarioError, match="unpack to more than the limit"):
        run("can", [{"kind": "log", "file": file}])


@given(st.integers(0, 2**11 - 1), st.booleans(), st.integers(0, 8))
def test_a_remote_frame_has_the_bits_of_a_count_one_at_a_time(identifier, extended, code):
    name = f"{identifier:029b}"
    bits = (f"0{name[:11]}11{name[11:]}100" if extended else f"0{name[18:]}100") + f"{code:04b}"
    crc, sent = 0, ""
    for bit in bits:
        crc = (crc << 1 & 0x7FFF) ^ (0x4599 if int(bit) ^ crc >> 14 else 0)
    for bit in f"{bits}{crc:015b}":
        sent += bit
        sent += {"00000": "1", "11111": "0"}.get(sent[-5:], "")
    assert exact_bits(identifier, extended, b"", remote=code).total == len(sent) + 13


@given(st.lists(st.integers(0, 9), min_size=2, max_size=12), st.integers(0, 64), st.booleans())
def test_densest_windows_match_a_search_of_all_windows(gaps, window, repeat):
    times, costs = np.cumsum([0, *gaps]), np.array([3, 0, 5])
    releases = Releases(times, kinds := np.arange(len(times)) % 3)
    plays = range(66 if repeat else 1)
    every = np.concatenate([times + play * releases.cycle for play in plays])
    work = np.tile(costs[kinds], len(plays))
    most = max(work[(every >= start) & (every <= start + window)].sum() for start in times)
    assert releases.densest(costs, repeat).within(window) == most


@pytest.mark.filterwarnings("ignore::ncs_sim.core.errors.ScenarioWarning")
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1, 1, 3, 40]), st.sampled_from([1, 2, 4, 5])), min_size=3
    ),
    st.sampled_from(["can", "fifo", "token", "tdma", "switched", "flexray"]),
    st.booleans(),
    st.sampled_from([1, 10**9]),
)
def test_no_delay_beside_a_log_passes_its_bound(tmp_path_factory, frames, kind, repeat, budget):
    gaps, ids = zip(*frames, strict=True)
    file = tmp_path_factory.mktemp("log") / "bursts.log"
    file.write_text(candump(*(1 + np.cumsum(gaps) * 1e-4), 1.005 + sum(gaps) * 1e-4, ids=[*ids, 1]))
    traffic = [{"kind": "log", "file": file, "repeat": repeat}, {"period": 9e-4, "id": 3}]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(priority, "LOGGED_FRAMES", budget)
        found = worst_delays(network_of(kind), traffic_of(traffic), [], {})
    packets = run(kind, traffic, 0.03).packets()
    for (owner, flow), own in packets.groupby(["owner", "flow"], observed=True):
        worst = (own.ended.fillna(0.03) - own.queued).max()
        assert found[owner].flows[flow] is None or worst <= found[owner].flows[flow] / 1e12 + 1e-13


def test_two_sources_that_play_one_log_may_meet_at_any_offset(tmp_path):
    (file := tmp_path / "log").write_text(candump(1, 2, ids=[1, 9]))
    traffic = [{"kind": "log", "file": file, "ids": ids} for ids in ({}, {1: 8, 9: 2})]
    traffic = traffic_of([*traffic, {"period": 1, "id": 3, "bytes": 1}])
    assert worst_delays(network_of("can"), traffic, [], {})["t2"].delay == 4 * 130e6


def test_many_rare_ids_do_not_count_as_one_burst(tmp_path):
    (file := tmp_path / "scan.log").write_text(candump(*range(500), ids=range(500)))
    traffic = [{"kind": "log", "file": file}, {"period": 0.01, "id": 0x700}]
    assert worst_delays(network_of("can"), traffic_of(traffic), [], {})["t1"].delay == 400e6


DBC = """BO_ 256 EngineSpeed: 8 A
BO_ 257 EngineTemp: 4 A
BO_ 2147484160 Door: 2 A
BO_ 300 Diag: 8 A
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 0;
BA_ "GenMsgCycleTime" BO_ 256 10;
"""
SYM = """FormatVersion=5.0 // Do not edit this line!
{SEND}
[EngineSpeed]
ID=100h // of the crankshaft
DLC=8
CycleTime=2.5
Mux=First 0,8 0
[EngineSpeed]
DLC=8
Mux=Second 0,8 1
[Door]
ID=00000200h
Type=FDExtended
BRS=False
Len=12
CycleTime=20
"""
ARXML = """<?xml version="1.0" encoding="UTF-8"?>
<AUTOSAR xmlns="http://autosar.org/schema/r4.0"><AR-PACKAGES><AR-PACKAGE><SHORT-NAME>P</SHORT-NAME>
<ELEMENTS><CAN-CLUSTER><SHORT-NAME>Body</SHORT-NAME><CAN-CLUSTER-VARIANTS><CAN-CLUSTER-CONDITIONAL>
<BAUDRATE>125000</BAUDRATE><PHYSICAL-CHANNELS><CAN-PHYSICAL-CHANNEL><SHORT-NAME>C</SHORT-NAME>
<FRAME-TRIGGERINGS><CAN-FRAME-TRIGGERING><SHORT-NAME>T</SHORT-NAME>
<FRAME-REF DEST="CAN-FRAME">/P/EngineSpeed</FRAME-REF><IDENTIFIER>256</IDENTIFIER>
</CAN-FRAME-TRIGGERING></FRAME-TRIGGERINGS></CAN-PHYSICAL-CHANNEL></PHYSICAL-CHANNELS>
</CAN-CLUSTER-CONDITIONAL></CAN-CLUSTER-VARIANTS></CAN-CLUSTER>
<CAN-FRAME><SHORT-NAME>EngineSpeed</SHORT-NAME><FRAME-LENGTH>8</FRAME-LENGTH><PDU-TO-FRAME-MAPPINGS>
<PDU-TO-FRAME-MAPPING><SHORT-NAME>M</SHORT-NAME><PDU-REF DEST="I-SIGNAL-I-PDU">/P/Pdu</PDU-REF>
</PDU-TO-FRAME-MAPPING></PDU-TO-FRAME-MAPPINGS></CAN-FRAME>
<I-SIGNAL-I-PDU><SHORT-NAME>Pdu</SHORT-NAME><LENGTH>8</LENGTH><I-PDU-TIMING-SPECIFICATIONS>
<I-PDU-TIMING><TRANSMISSION-MODE-DECLARATION><TRANSMISSION-MODE-TRUE-TIMING><CYCLIC-TIMING>
<TIME-PERIOD><VALUE>0.0025</VALUE></TIME-PERIOD></CYCLIC-TIMING></TRANSMISSION-MODE-TRUE-TIMING>
</TRANSMISSION-MODE-DECLARATION></I-PDU-TIMING></I-PDU-TIMING-SPECIFICATIONS></I-SIGNAL-I-PDU>
</ELEMENTS></AR-PACKAGE></AR-PACKAGES></AUTOSAR>
"""


@pytest.fixture
def periods(tmp_path):
    """Each message's period in milliseconds."""

    def read(text=DBC, **keys):
        (tmp_path / "bus").write_text(text)
        (traffic,) = traffic_of([{"kind": "dbc", "file": tmp_path / "bus", **keys}])
        read.flows = {source.flow.name[3:]: source.flow for source in traffic.sources()}
        read.remarks = " ".join(traffic.remarks(None))
        return {message.name: message.period / MS for message in traffic.messages()}

    return read


def test_periods_come_by_message_then_from_the_file_then_from_a_log_then_by_default(
    periods, tmp_path
):
    stamps = [0.1 + 0.02 * k + 5 * (k > 9) for k in range(20)]  # with one long pause
    (log := tmp_path / "drive.log").write_text(candump(*stamps, 9, 9.5, ids=[257] * 20 + [256] * 2))
    found = periods(periods={512: "5 ms"}, periods_from=log, default_period=1)
    assert found == {"EngineSpeed": 10, "EngineTemp": 20, "Door": 5, "Diag": 1000}
    table = {"Engine*": 0.1, "0x101": 0.2, "2147484160": 0.3, "Diag": 0}
    assert periods(periods=table) == {"EngineSpeed": 100, "EngineTemp": 200, "Door": 300}
    assert periods(default_period=1, include="Engine*", exclude=256) == {"EngineTemp": 1000}
    assert not periods.remarks


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"exclude": ["EngineSped"]}, "exclude: .*did you mean 'EngineSpeed'"),
        ({"include": [0x99]}, "include: no message has the id 0x99; choose from: 0x100"),
        ({"exclude": "*"}, "no message is left"),
        ({"periods": "drive.log"}, "periods_from for a log"),
        ({"ids": {"EngineSpeed": 0x800}}, "ids: 0x800 is no id for EngineSpeed"),
        ({"ids": {"Diag": 256}, "default_period": 1}, "EngineSpeed and Diag both have the id"),
        ({"bus": "Body"}, "bus: no bus is 'Body'"),
        ({"channel": 1}, "no periods_from"),
        ({"deadline": "soon"}, 'deadline: .*or "period"'),
    ],
)
def test_bad_keys(periods, keys, message):
    with pytest.raises(ScenarioError, match=message):
        periods(**keys)


def test_comments_are_ignored_but_not_slashes_in_text(periods):
    later = 'BA_ "Link" "a://b"; BA_ "GenMsgCycleTime" BO_ 257 20; // BO_ 1 New: 8 A'
    block = '\n/* BO_ 1 Old: 8 A\nBA_ "GenMsgCycleTime" BO_ 256 1; */'
    assert periods(DBC + later + block) == {"EngineSpeed": 10, "EngineTemp": 20}


@pytest.mark.parametrize(
    ("attributes", "fd", "switch"),
    [
        ('BA_DEF_DEF_ "VFrameFormat" "StandardCAN_FD"; BA_DEF_DEF_ "CANFD_BRS" "0";', True, False),
        (
            'BA_DEF_ BO_ "VFrameFormat" ENUM "a","StandardCAN_FD"; BA_ "VFrameFormat" BO_ 256 1;',
            True,
            True,
        ),
        ('BA_DEF_ BO_ "CANFD_BRS" ENUM "1","0"; BA_ "CANFD_BRS" BO_ 256 1;', False, False),
        ('BA_ "VFrameFormat" BO_ 256 "StandardCAN_FD"; BA_ "VFrameFormat" BO_ 300 9;', True, True),
    ],
    ids=range(4),
)
def test_attributes_count_by_default_by_label_and_by_position(periods, attributes, fd, switch):
    periods(DBC + attributes)
    flow = periods.flows["EngineSpeed"]
    assert (flow.fd, flow.rate_switch) == (fd, switch)


def test_a_long_id_without_its_mark_is_read_with_a_warning(periods):
    periods(DBC + "BO_ 419364880 Odd: 8 A", default_period=1)
    assert periods.flows["Odd"].extended and "Odd lacks the mark of 29 bits" in periods.remarks


def test_a_message_that_events_also_send_is_named(periods):
    periods(
        DBC + 'BA_DEF_ BO_ "GenMsgSendType" ENUM "Cyclic","Event"; BA_ "GenMsgSendType" BO_ 256 1;'
    )
    assert "EngineSpeed can also be sent on events" in periods.remarks


def test_other_databases(periods):
    assert periods(ARXML) == {"EngineSpeed": 2.5}
    assert periods(SYM) == {"EngineSpeed": 2.5, "Door": 20}
    door = periods.flows["Door"]
    assert (door.id, door.extended, door.size, door.fd, door.rate_switch) == (
        512,
        True,
        12,
        True,
        False,
    )
    assert periods(SYM.replace("ID=100h", "ID=A1h")) and periods.flows["EngineSpeed"].id == 0xA1
    database = cantools.database.load_string(DBC, "dbc")
    for text in (database.as_kcd_string(), database.as_sym_string()):
        assert periods(text, default_period=1) == periods(default_period=1)
    with pytest.raises(ScenarioError, match="XML is damaged"):
        periods(ARXML[:-20])


@pytest.mark.parametrize("text", [ARXML, DBC + 'BA_ "Baudrate" 125000;'], ids=["arxml", "dbc"])
def test_a_file_of_another_bit_rate_warns(tmp_path, text):
    (file := tmp_path / "bus").write_text(text)
    traffic = [{"kind": "dbc", "file": file, "include": "EngineSpeed"}]
    with pytest.warns(ScenarioWarning, match="states a bit rate of 125 kbit/s.* is 500 kbit/s"):
        run("can", traffic, 0.01)
    with warnings.catch_warnings(action="error"):
        run({"kind": "can", "bit_rate": 125e3}, traffic, 0.01)


def test_a_log_keeps_its_times_when_messages_are_left_out_or_renumbered(tmp_path):
    (file := tmp_path / "log").write_text(candump(1, 1.01, 1.02, 1.03, ids=[1, 2, 1, 2]))
    traffic = {"kind": "log", "file": file, "exclude": [1], "ids": {2: 7}, "repeat": True}
    packets = run("can", [traffic], 0.08).packets()
    assert packets.queued.tolist() == [0.01, 0.03, 0.05, 0.07]
    (message,) = traffic_of([traffic])[0].messages()
    assert (message.name, message.id, message.period) == ("0x002", 7, 20 * MS)
