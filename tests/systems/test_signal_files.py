import numpy as np
import pytest
from builders import INTEGRATOR, every, run, with_plant

import ncs_sim
from ncs_sim import ScenarioError

OPEN = {**with_plant(INTEGRATOR, x0=0), "controller": {"law": 0}, "trigger": every(10)}


@pytest.fixture
def table(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "signal.csv").write_text(text, encoding)
        return path

    return write


@pytest.mark.parametrize("dynamics", ["w", "w + 1e-20*sin(x)"])
def test_a_disturbance_integrates_to_its_area(table, dynamics):
    random = np.random.default_rng(1)
    times, values = np.sort(random.uniform(1, 4, 200)), random.normal(size=200)
    path = table("t,w\n" + "".join(f"{t},{w}\n" for t, w in zip(times, values, strict=True)))
    loop = {**OPEN, "plant": {"states": "x", "disturbances": "w", "dynamics": dynamics}}
    ends = values[0] * times[0] + values[-1] * (5 - times[-1])
    for way, area in (
        ("linear", np.trapezoid(values, times)),
        ("hold", values[:-1] @ np.diff(times)),
    ):
        found = run(loop, 5, disturbance={"file": path, "interpolation": way})
        assert found.states[0, -1] == pytest.approx(ends + area, abs=1e-8)


def test_a_reference_comes_from_a_spreadsheet_beside_the_scenario(table):
    path = table("Sollwert\nZeit (ms);Notiz;Höhe\n0;los;1,5\n1000;;1,5\n1000;Sprung;-2\n", "cp1252")
    path.with_name("loop.toml").write_text(
        "duration = 2\n[[loops]]\nplant = { A = 0, B = 1 }\ncontroller = { K = 2 }\n"
        'trigger = { period = 0.5 }\nreference = { file = "signal.csv", columns = "höhe" }\n',
        "utf-8",
    )
    loop = ncs_sim.simulate(path.with_name("loop.toml")).loops["loop"]
    assert np.interp([0.5, 1, 1.5, 2], loop.time, loop.states[0]) == pytest.approx(
        [1.5, 1.5, -2, -2]
    )
    assert loop.summary()["cost"] == pytest.approx((1.5**2 + 3.5**2) / 6)


def test_a_changed_file_is_read_again(table):
    for text, area in (("0,1\n1,1\n", 1), (",time,w\n0,0,2\n1,0.5,\n2,1,4\n", 3)):
        assert run(OPEN, 1, disturbance={"file": table(text)}).states[0, -1] == pytest.approx(area)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,w\n1,0\n0,1\n", {}, "'signal.csv', line 3 .*sort the rows"),
        ("t,w\n0,1\n,1\n", {}, "line 3 .*where a time should be"),
        ("t,w\n1700000000,1\n", {}, "count seconds from its start"),
        ("t,a,b\n0,1,2\n", {}, r"columns: 2 column\(s\)"),
        ("t,wind\n0,1\n", {"columns": "wnd"}, "did you mean 'wind'"),
        ("w\n1\n2\n", {}, "give a column of times"),
        ("t,w\n0,1\n", {"signal": 1}, "both signal and file"),
    ],
)
def test_a_table_that_does_not_fit_is_named(table, text, keys, message):
    with pytest.raises(ScenarioError, match=f"disturbance.*{message}"):
        run(OPEN, 1, disturbance={"file": table(text), **keys})
