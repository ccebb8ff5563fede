import contextlib
import sys

import can
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network.rig import network_of, run, traffic_of, transmissions

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.network.analysis import worst_delays
from ncs_sim.network.files.recording import read_log

pytestmark = pytest.mark.filterwarnings("ignore:.*(the log ends after|error frames|goes backwards)")

BUS = {"kind": "can", "bit_rate": 1e6, "stuffing": "exact"}
FIRST, SECOND = "68 98 A9 02 50 14 00 00", "01 A0 0F A6 60 3B D1 40"
# Release and start in µs. The second frame is logged before the first can have ended.
CLEAN = [("t0/0x660", 0, 0), ("t0/0x18EBFF00", 10, 118), ("t0/0x660", 5000, 5000)]

ASC = f"""date Mon Mar 4 10:00:00.000 am 2024
base hex  timestamps absolute
internal events logged
// Prüfstand
Begin Triggerblock Mon Mar 4 10:00:00.000 am 2024
   1.000000 1  660             Rx   d 8 {FIRST}
   1.000010 1  18EBFF00x       Rx   d 8 {SECOND}
   1.002000 1  ErrorFrame
   1.005000 1  660             Tx   d 8 {FIRST}
End TriggerBlock
"""
TEXTS = {
    "candump": f"""# Prüfstand
(1700000001.000000) can0 660#{FIRST.replace(" ", "")}
# a comment between frames

(1700000001.000010) can0 18EBFF00#{SECOND.replace(" ", "")} R
(1700000001.002000) can0 20000080#0000000000000000
(1700000001.005000) can0 660#{FIRST.replace(" ", "").lower()}
""",
    "candump screen, out of order": f""" (001.005000)  can0  660   [8]  {FIRST}
 (001.000000)  can0  660   [8]  {FIRST}
 (001.000010)  can0  18EBFF00   [8]  {SECOND}
""",
    "asc": ASC,
    "asc without internal events": "\n".join(ASC.splitlines()[:2] + ASC.splitlines()[5:]),
    "asc without a header": "\n".join(ASC.splitlines()[5:]),
    "asc with a request, and a classic frame on an FD channel": f"""base hex timestamps absolute
   0.999000 1  660             TxRq d 8 {FIRST}
   1.000000 1  660             Tx   d 8 {FIRST}
   1.000010 CANFD 1 Rx 18EBFF00x Transport 0 0 8 8 {SECOND} 138000 141 200000 1f2e 0 0
   1.005000 CANFD 1 Rx 660 0 0 8 8 {FIRST} 115000 118 200000 1f2e 0 0
""",
    "asc relative": ASC.replace("absolute", "relative")
    .replace("1.000010", "0.000010")
    .replace("1.002000", "0.001990")
    .replace("1.005000", "0.003000"),
    "trc 1.1": f""";$FILEVERSION=1.1
;$STARTTIME=45355.4
; Prüfstand
     1)      1000.00  Rx         0660  8  {FIRST}
     2)      1000.01  Rx     18EBFF00  8  {SECOND}
     3)      1005.00  Tx         0660  8  {FIRST}
""",
    "trc 2.1": f""";$FILEVERSION=2.1
;$STARTTIME=45355.4
;$COLUMNS=N,O,T,B,I,d,R,L,D
      1      1000.000 DT 1      0660 Rx -  8    {FIRST}
      2      1000.010 DT 1  18EBFF00 Rx -  8    {SECOND}
      3      1002.000 ST 1         - Rx -  4    00 00 00 08
      4      1005.000 DT 1      0660 Rx -  8    {FIRST}
""",
}


@pytest.fixture
def play(tmp_path):
    def play(content, network=BUS, duration=1.0, **keys):
        path = tmp_path / "recording.txt"  # an ending that says nothing
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return run(network, [{"kind": "log", "file": path, **keys}], duration)

    return play


def timeline(log):
    rows = log.packets()
    times = ((rows[key] * 1e6).round(3) for key in ("queued", "started"))
    return list(zip(rows.flow, *times, strict=True))


def written(path):
    """The three frames as python-can writes them."""
    with can.Logger(path) as logger:
        for time, identifier, data in (
            (0, 0x660, FIRST),
            (10, 0x18EBFF00, SECOND),
            (5000, 0x660, FIRST),
        ):
            frame = {"arbitration_id": identifier, "is_extended_id": identifier > 0x7FF}
            logger(can.Message(1.7e9 + time / 1e6, data=bytes.fromhex(data), channel=0, **frame))
    return path.read_bytes()


def test_the_real_candump(real_traffic):
    traffic = [{"kind": "log", "file": real_traffic / "candumpSample3.txt"}]
    network = {"kind": "can", "bit_rate": 250e3}
    log = run(network, traffic, 18)
    packets, frames = log.packets(), transmissions(log)
    assert len(packets) == log.summary()["delivered"] == 2368
    assert len({name[:13] for name in log.flows["name"]}) == 33
    assert packets.queued.max() == pytest.approx(17.4, abs=0.05)
    assert (frames.end - frames.start).sum() * 250e3 == pytest.approx(
        (80 + 10 * packets.bytes).sum()
    )
    bound = worst_delays(network_of(network), traffic_of(traffic), [], {})["t0"]
    for name, own in packets.groupby("flow"):
        assert (own.ended - own.queued).max() <= bound.flows[name] / 1e12 + 1e-12


@pytest.mark.parametrize("form", TEXTS)
def test_text_logs_in_any_encoding(play, form):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252", "gbk"):
        for newline in ("\n", "\r\n"):
            assert timeline(play(TEXTS[form].replace("\n", newline).encode(encoding))) == CLEAN


@pytest.mark.parametrize("ending", ["log", "asc", "blf", "trc"])
def test_logs_that_python_can_writes(play, tmp_path, ending):
    assert timeline(play(written(tmp_path / f"written.{ending}"))) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        "(0.0) can0 123#R\n(0.1) can0 29A##0F862010000400000\n(0.2) can0 29A##1F862010000400000",
        "base hex timestamps absolute\n0.0 1 123 Rx r\n"
        "0.1 CANFD 1 Rx 29A 0 0 8 8 F8 62 01 00 00 40 00 00 0 0 1000 0 0 0 0 0\n"
        "0.2 CANFD 1 Rx 29A 1 0 8 8 F8 62 01 00 00 40 00 00 0 0 3000 0 0 0 0 0",
    ],
    ids=["candump", "asc"],
)
def test_remote_frames_and_fd_with_and_without_a_rate_switch(play, text):
    frames = transmissions(play(text, {"kind": "can", "bit_rate": 500e3, "data_bit_rate": 2e6}))
    assert ((frames.end - frames.start) * 1e6).round(3).tolist() == [110, 294, 121.5]


def test_a_short_log_warns_or_repeats(play):
    with pytest.warns(ScenarioWarning, match="ends after 0.0075 s of 1 s; repeat = true"):
        play(ASC)
    releases = [row[1] for row in timeline(play(ASC, repeat=True, offset="1 ms", stop="16 ms"))]
    assert releases == [1000, 1010, 6000, 8500, 8510, 13500]


def test_one_of_several_buses_must_be_chosen(play):
    text = ASC.replace("1  18EBFF00x", "2  18EBFF00x")
    assert timeline(play(text, channel=2)) == [("t0/0x18EBFF00", 0, 0)]
    for keys in ({}, {"channel": "can0"}):
        with pytest.raises(ScenarioError, match=r"traffic.t0.channel: .*Choose from: 1, 2"):
            play(text, **keys)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the format is unknown"),
        (bytes(range(256)) * 9, "the format is unknown"),
        ("  can0  660   [1]  00\n", "candump log with times"),
        ("base hex timestamps absolute\n", "there is no CAN frame"),
        ("(0.1) can0 660#00\n(0.2) can0 660#0", r"line 2, '\(0.2\) can0 660#0', is no candump"),
        ("(0.1) can0 45123#81:00:12345678#11223344", "line 1.*CAN XL"),
        (ASC.replace("1.005000", "soon"), "line 9.*has no time"),
        (ASC.replace(SECOND, "01 A0"), "line 7.* is no ASC frame"),
        (ASC.replace("18EBFF00x ", "EngineData"), "line 7.*symbolic name.*numeric ids"),
        (TEXTS["trc 1.1"].replace("1005.00", "soon"), "line 6.* is no TRC frame"),
        (TEXTS["trc 2.1"].replace(SECOND, "01 A0"), "line 5.* is no TRC frame"),
        (TEXTS["trc 1.1"].replace("=1.1", "=4.0"), "the TRC version is '4.0'"),
        ("(0.1) can0 FFF#00", "0xfff is no CAN id"),
        ("(0.1) can0 660#" + "00" * 9, "9 bytes, too many"),
        ("(0.1) can0 660#\n(1700000000.0) can0 660#", "times span more than"),
        ("timestamp,arbitration_id,extended,remote,error,dlc,data\n#N/A,1,0,0,0,0,", "line 2"),
        (b"LOGG" + bytes(9), "BLF data are damaged"),
    ],
    ids=range(17),
)
def test_bad_files(play, content, message):
    with pytest.raises(ScenarioError, match=f"traffic.t0.file: in '.*recording.txt', .*{message}"):
        play(content)


def test_a_blf_file_that_is_cut_short_or_unpacks_to_too_much(play, tmp_path, monkeypatch):
    content = written(tmp_path / "whole.blf")
    with pytest.raises(ScenarioError, match="cut short"):
        play(content[:-20])
    monkeypatch.setattr(limits, "TRAFFIC_FILE_BYTES", 100)
    with pytest.raises(ScenarioError, match="unpack to more than the limit"):
        read_log(content, None)


def test_a_missing_extra(play, monkeypatch):
    monkeypatch.setitem(sys.modules, "can", None)
    with pytest.raises(ScenarioError, match=r"traffic.t0.file: .*pip install \".\[can\]\""):
        play(b"LOGG\n\n")


@settings(max_examples=200)
@given(st.sampled_from(list(TEXTS.values())), st.data())
def test_a_damaged_log_is_read_or_refused_by_name(text, data):
    start = data.draw(st.integers(0, len(text)))
    damage = data.draw(st.sampled_from(["", " ", "\n", "-", "nan", "9" * 30, "x", "#", ";", "\0"]))
    text = text[:start] + damage + text[start + data.draw(st.integers(0, 12)) :]
    with contextlib.suppress(ScenarioError):
        releases = read_log(text.encode()).releases
        assert 0 == releases.times[0] <= releases.times[-1] < releases.cycle
