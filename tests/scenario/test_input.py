"""Scenarios as people write them."""

import contextlib
import copy
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ncs_sim
from ncs_sim import ScenarioError
from ncs_sim.core import units
from ncs_sim.scenario.files import as_toml

CLEAN = """\
duration = 0.5
[network]
kind = "can"
bit_rate = 1000000
delay = 0.0001
[[loops]]
name = "café"
[loops.plant]
states = ["q", "v"]
parameters = { a = 2.0 }
dynamics = ["v", "-a*q**3 + u"]
x0 = [1, -0.5]
[loops.controller]
K = [[1, 2]]
[loops.trigger]
kind = "periodic"
period = 0.1
[loops.cost]
Q = [[2, 0], [0, 2]]
[[traffic]]
name = "engine"
period = 0.01
bytes = 8
id = 256
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "mine.toml"
        path.write_bytes(text.encode(encoding))
        return ncs_sim.simulate(ncs_sim.load(path)).summary()

    return read


def changed(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_any_usual_encoding_gives_the_clean_result(read, encoding, ending):
    assert read(CLEAN.replace("\n", ending), encoding) == read(CLEAN)


@pytest.mark.parametrize(
    "pairs",
    [
        ('"can"', '"CAN"', '"periodic"', '"Periodic"'),
        ("period = 0.1", 'period = "100ms"', "0.0001", '"100 µs"', "1000000", '"1 Mbps"'),
        ("period = 0.1", 'period = "100 MS"', "0.0001", '"100 us"', "1000000", '"1000 KBIT/S"'),
        ("**", "^", "-a", "−a", "-0.5", "−0.5", "256", "0x100"),
        ("{ a", "{ lambda", "-a", "-lambda"),
        ("{ a", "{ I", "-a", "-I"),
        ("{ a", "{ θ", "-a", "-θ"),
        ("[[1, 2]]", "[1, 2]", "[[2, 0], [0, 2]]", "2"),
        ("[[1, 2]]", '"[1 2]"', "[[2, 0], [0, 2]]", '"[2 0; 0 2]"', "[1, -0.5]", '"[1; −0.5]"'),
        ("[[loops]]", "[loops]", '"engine"', "“engine”"),
    ],
)
def test_other_spellings_give_the_clean_result(read, pairs):
    assert read(changed(*pairs)) == read(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("period = 0.1", "period = 0,1", "line 17: .*0,1.*decimal comma"),
        ("period = 0.1", 'period = "0,1 s"', "trigger.period: '0,1 s'.*decimal comma"),
        ("period = 0.1", "period = 100 ms", "line 17: .*in quotes"),
        ("period = 0.1", "peroid = 0.1", "peroid: .*did you mean 'period'"),
        ("period = 0.1", "period = nan", "period: nan is not a finite"),
        ("period = 0.1", "period = 0", "period: 0 s is too short"),
        ("1000000", '"1 MB/s"', "network.bit_rate: .*bytes or bits"),
        ("period = 0.1", "period = .1", "line 17: .*0.5"),
        ("[1, -0.5]", "[0,5, 0,5]", "plant.x0: .*decimal comma"),
        ("delay = 0.0001", "loss = 5", 'network.loss: 5 .*"5 %"'),
        ('"engine"', '"C:\\Users"', "backslash"),
        ('"can"', '"cann"', "network.kind: 'cann'.*did you mean 'can'"),
        ("[[1, 2]]", "[1, 2, 3]", r"loops.café.controller.K: \[1.0, 2.0, 3.0\].*2 column"),
        ("[[1, 2]]", "[1 2; 3 4]", "line 14: .*MATLAB"),
        ("[1, -0.5]", "[1]", "plant.x0: .*give 2"),
        ("q**3", "qq", "plant.dynamics.2: .*'qq'; did you mean 'q'"),
        ('["q", "v"]', '["q", "q"]', "'q' is used twice"),
        ('"engine"', '"café"', "'café' is used twice"),
        ("id = 256", 'id = 256\n[[traffic]]\nname = "b"\nperiod = 1\nid = 256', "traffic.b.*0x100"),
        ("duration", "format = 3\nnovelty = 1\nduration", "format: 3 is newer.*upgrade"),
        ("duration = 0.5", "", "duration: this key is missing"),
        ('name = "café"', "count = 1000000000", "count: .*limit of 100,000"),
        (
            "bytes = 8\nid = 256",
            "\n[[traffic]]\nname = 'd'\nkind = 'log'\nfile = 'no.log'",
            "no.log",
        ),
        pytest.param("id = 256", "#" * 4_000_001, "limit of 4 MB", id="huge"),
        pytest.param("[1, -0.5]", "[" * 9999 + "]" * 9999, "nested", id="deep"),
        pytest.param('["q", "v"]', str([f"x{k}" for k in range(101)]), "limit of 100", id="wide"),
    ],
)
def test_bad_input_names_the_key_the_value_and_the_remedy(read, old, new, message):
    with pytest.raises(ScenarioError, match=message):
        read(changed(old, new))


def test_a_written_scenario_reads_back_the_same(tmp_path):
    for name in ("contention", "three-servos", "batch-reactor", "cubic"):
        original = ncs_sim.load(name)
        text, whole = as_toml(original)
        (tmp_path / "copy.toml").write_text(text, encoding="utf-8")
        assert whole and as_toml(ncs_sim.load(tmp_path / "copy.toml"))[0] == text


def test_settings_change_a_copy_by_path():
    original = ncs_sim.load("contention")
    other = original.with_settings({"loops.*.trigger.kind": "stc-iir", "loops.arm.count": 3})
    assert other.loops[0].trigger.given() == {"kind": "stc-iir", "decay": 0.2}
    assert (other.loops[0].count, original.loops[0].count) == (3, 20)
    with pytest.raises(ScenarioError, match=r"loops\.am\.count: .*did you mean 'arm'"):
        original.with_settings({"loops.am.count": 3})


def test_a_key_is_not_carried_to_a_kind_where_it_means_something_else():
    other = ncs_sim.load("contention", {"loops.*.trigger.kind": "etc-dynamic"})
    assert other.loops[0].trigger.given() == {"kind": "etc-dynamic"}


def test_a_scenario_shows_names_as_text_in_jupyter():
    html = ncs_sim.load("tabuada", {"loops.*.name": "<script>"})._repr_html_()
    assert "&lt;script&gt;" in html and "<script>" not in html


@settings(max_examples=300)
@given(st.one_of(st.text("0123456789.,e-+ µmskMbit/%h²", max_size=12), st.text(), st.floats()))
def test_any_quantity_is_finite_or_refused(value):
    for parse in (
        units.parse_time,
        units.parse_bit_rate,
        units.parse_fraction,
        units.parse_integer,
    ):
        with contextlib.suppress(ScenarioError):
            assert abs(parse(value)) < float("inf")


def places(data, path=()):
    items = data.items() if isinstance(data, dict) else enumerate(data)
    for key, value in items:
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


DATA = tomllib.loads(CLEAN)
odd_values = st.sampled_from(
    [
        *(
            0,
            -1,
            1e-320,
            1e308,
            -1e308,
            2**70,
            float("inf"),
            True,
            "",
            "x",
            "q",
            "[",
            "1 h",
            "\x00",
        ),
        [],
        [[]],
        [1, [2]],
        ["a", 1],
        {},
        {"kind": 3},
        [{}],
        [1e200, 1e200],
    ]
)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::ncs_sim.ScenarioWarning")
@settings(max_examples=500)
@given(st.sampled_from(list(places(DATA))), odd_values)
def test_any_value_anywhere_gives_a_result_or_a_message(path, value):
    data = table = copy.deepcopy(DATA)
    for key in path[:-1]:
        table = table[key]
    table[path[-1]] = value
    with contextlib.suppress(ScenarioError):
        summary = ncs_sim.simulate(ncs_sim.Scenario(**data, max_events=5000)).summary()
        assert "nan" not in str(summary["loops"]) and "inf," not in str(summary["loops"])


@settings(max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.binary(max_size=4))
def test_a_damaged_file_loads_or_is_refused_by_name(tmp_path_factory, start, length, noise):
    path, raw = tmp_path_factory.getbasetemp() / "damaged.toml", CLEAN.encode()
    path.write_bytes(raw[:start] + noise + raw[start + length :])
    try:
        assert ncs_sim.load(path).duration > 0
    except ScenarioError as error:
        assert "damaged.toml" in str(error)


def test_entries_without_a_name_go_by_their_default_one():
    study = ncs_sim.Scenario(duration=1, traffic={"period": 0.1})
    assert study.with_settings({"traffic.traffic.period": 0.5}).traffic[0].period == 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loops.arm.trigger": {"kind": "stc-iir", "window": 3}}, "window: .*has it: stc-fir"),
        ({"trigger.kind": "periodic"}, r"trigger: .*loops\.NAME\.trigger"),
        ({"loops.arm.trigger": dict}, r"give an instance, dict\(\)"),
    ],
)
def test_a_key_or_object_in_the_wrong_place_is_sent_to_the_right_one(settings, message):
    with pytest.raises(ScenarioError, match=message):
        ncs_sim.load("robot-arm", settings)


def test_a_warning_points_at_the_users_call():
    with pytest.warns(ncs_sim.ScenarioWarning) as caught:
        ncs_sim.simulate(ncs_sim.load("tabuada", {"duration": 1, "loops.*.offset": 2}))
    assert caught[0].filename == __file__


def test_one_stray_byte_garbles_nothing_else(tmp_path):
    (tmp_path / "mixed.toml").write_bytes(CLEAN.encode() + "# 5 µs".encode("cp1252"))
    assert ncs_sim.load(tmp_path / "mixed.toml").loops[0].name == "café"


@pytest.mark.parametrize(("name", "encoding"), [("Маятник", "cp1251"), ("倒立摆", "gbk")])
def test_an_encoding_that_is_only_guessed_is_warned_of(read, name, encoding):
    with pytest.warns(ncs_sim.ScenarioWarning, match="save it as UTF-8"):
        read(changed("café", name), encoding)
