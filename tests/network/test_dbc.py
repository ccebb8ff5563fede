import sys

import pytest
from network.rig import run, traffic_of, transmissions

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.network.kinds import expected_packets

FD = {"kind": "can", "bit_rate": 500e3, "data_bit_rate": 2e6}

# The signals overlap and overrun, which cantools refuses unless strict=False.
DATABASE = """VERSION ""
NS_ :
    CM_
    BA_DEF_
    BA_
    BA_DEF_DEF_
BS_:
BU_: Engine Brake

BO_ 256 Speed: 8 Engine
 SG_ Wheel : 0|16@1+ (1,0) [0|0] "UNIT" Brake
 SG_ Overlap : 8|80@1+ (1,0) [0|0] "" Brake

BO_ 2364540158 Modes: 4 Brake
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Engine
 SG_ First m0 : 8|8@1+ (1,0) [0|0] "" Engine
 SG_ Second m1 : 8|8@1+ (1,0) [0|0] "" Engine

BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 Vector__XXX
 SG_ Spare : 0|8@1+ (1,0) [0|0] "" Vector__XXX

CM_ BO_ 256 "An old draft had
BO_ 257 Draft: 8 Engine
in UNIT";
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_DEF_DEF_ "GenMsgCycleTime" 100;
BA_ "GenMsgCycleTime" BO_ 256 10;
"""
FD_MARKS = """BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN",RESERVED"StandardCAN_FD";
BA_DEF_DEF_ "VFrameFormat" "StandardCAN";
BA_ "VFrameFormat" BO_ 256 14;
""".replace("RESERVED", '"reserved",' * 12)
CLEAN = {"car/Speed": (100, 270), "car/Modes": (10, 240)}


@pytest.fixture
def frames(tmp_path):
    """Each message's frames in one second, and their microseconds."""

    def play(content, network="can", more=()):
        path = tmp_path / "car.dbc"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        rows = transmissions(run(network, [{"name": "car", "kind": "dbc", "file": path}, *more]))
        lengths = ((rows.end - rows.start) * 1e6).round(3).groupby(rows.flow, observed=True)
        return {name: (len(own), own.max()) for name, own in lengths}

    return play


def test_abs(real_traffic):
    log = run("can", [{"kind": "dbc", "file": real_traffic / "abs.dbc"}])
    assert len(log.flows["name"]) == 18 and log.summary()["delivered"] == 1800
    assert log.summary()["utilization"] * 500e3 == pytest.approx(243e3)


def test_ford(real_traffic):
    traffic = [{"kind": "dbc", "file": real_traffic / "ford_lincoln_base_pt.dbc"}]
    with pytest.warns(ScenarioWarning, match="181 of 331 messages have no cycle time"):
        log = run(FD, traffic, 10)
    assert len(log.flows["name"]) == 150
    assert log.summary()["utilization"] == pytest.approx(0.334, abs=5e-4)
    assert expected_packets(traffic_of(traffic), 10) == pytest.approx(
        log.summary()["sent"], rel=1e-3
    )


@pytest.mark.parametrize(
    ("encoding", "unit"),
    [
        ("utf-8", "µm"),
        ("utf-8-sig", "µm"),
        ("utf-16", "µm"),
        ("utf-16-be", "µm"),
        ("cp1252", "°C ± 2 µ"),
        ("gbk", "车速診"),  # the last byte is a backslash
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_defaults_multiplexing_and_comments_in_any_encoding(frames, encoding, unit, newline):
    assert frames(DATABASE.replace("UNIT", unit).replace("\n", newline).encode(encoding)) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        DATABASE.replace('"GenMsgCycleTime" 100', '"GenMsgCycleTime" 0'),
        DATABASE.replace('BA_DEF_DEF_ "GenMsgCycleTime" 100;', ""),
        DATABASE + 'BA_ "GenMsgCycleTime" BO_ 2364540158 0;',
    ],
    ids=["zero default", "no default", "own zero"],
)
def test_messages_without_a_cycle_time_are_left_out_and_counted(frames, text):
    with pytest.warns(ScenarioWarning, match="traffic.car: 1 of 2 messages have no cycle time"):
        assert frames(text) == {"car/Speed": (100, 270)}


def test_no_break_spaces_are_spaces(frames):
    assert frames(DATABASE.replace(" ", "\N{NO-BREAK SPACE}")) == CLEAN


def test_fd_comes_from_the_frame_format(frames):
    assert frames(DATABASE, FD) == CLEAN
    assert frames(DATABASE + FD_MARKS, FD) == {**CLEAN, "car/Speed": (100, 121.5)}
    with pytest.warns(ScenarioWarning, match="set data_bit_rate"):
        assert frames(DATABASE + FD_MARKS) == CLEAN


def test_more_than_full_load_warns_and_runs(frames):
    with pytest.warns(ScenarioWarning, match="147 % of the bus"):
        assert frames(DATABASE, {"kind": "can", "bit_rate": 10e3})["car/Speed"][0] == 75


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "there is no message"),
        (bytes(range(256)) * 9, "there is no message"),
        ("BO_ 1 Quiet: 8 A\n", "none of the 1 messages has a cycle time"),
        (DATABASE + "BO_ 256 Twin: 8 Engine\n", "Speed and Twin both have the id 0x100"),
        (DATABASE + "BO_ 5 Cut\n", "not valid DBC"),
        (DATABASE + "BO_ 4000 Wide: 8 A\n", "Wide has 0xfa0, which is no CAN id .line 28"),
        (DATABASE.replace("256 10;", "256 -10;"), "Speed has the GenMsgCycleTime '-10'"),
        (
            DATABASE.replace("256 10;", "256 2,5;"),
            "'2,5' .line 27.; give milliseconds with a point",
        ),
        ("BO_ 1 A: 8 B\n" * 200_001, "past the limit"),
    ],
    ids=range(9),
)
def test_bad_files(frames, content, message):
    with pytest.raises(ScenarioError, match=f"traffic.car.file: in '.*car.dbc', .*{message}"):
        frames(content)


def test_a_cycle_time_need_not_be_whole(frames):
    for definition in ("INT", "FLOAT"):
        text = DATABASE.replace("256 10;", "256 2.5;").replace("INT", definition)
        assert frames(text)["car/Speed"][0] == 400


def test_an_id_that_another_source_has(frames):
    with pytest.raises(ScenarioError, match="'t1' and 'car/Speed' both have the CAN id 0x100"):
        frames(DATABASE, more=[{"period": 1, "id": 256}])


def test_a_missing_file_a_large_file_and_a_missing_extra(frames, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cantools", None)
    with pytest.raises(ScenarioError, match=r"traffic.car.file: .*pip install \".\[can\]\""):
        frames("FormatVersion=6.0\n")
    with pytest.raises(ScenarioError, match=r"traffic.t0.file: there is no file.*'car.dbc'"):
        run("can", [{"kind": "dbc", "file": tmp_path / "cat.dbc"}])
    monkeypatch.setattr(limits, "TRAFFIC_FILE_BYTES", 100)
    with pytest.raises(ScenarioError, match=r"traffic.car.file: .*larger than the limit"):
        frames(DATABASE)
