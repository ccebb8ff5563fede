"""Runs and verdicts come back from their folders as they went in."""

import io
import json
import pickle
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report.runs import certified, contents, loop, mixed, run, scalar

import ncs_sim
from ncs_sim import ScenarioError
from ncs_sim.report.run.figures import every_drawing
from ncs_sim.results.traces import KEYS
from ncs_sim.storage.csv_tables import write_csv
from ncs_sim.storage.folder import writing
from ncs_sim.storage.run import read_result
from ncs_sim.storage.verdict import read_verdict

FORMAT_1 = Path(__file__).parent / "format-1"


def read_csv(path):
    # Older versions of pandas can misread a float's last digit.
    frame = pd.read_csv(path, dtype=str)
    for name in frame:
        with suppress(ValueError):
            frame[name] = [float(cell) for cell in frame[name]]
    return frame


@pytest.mark.parametrize("make", [mixed, certified])
def test_a_run_comes_back_whole(tmp_path, make):
    result = make()
    back = read_result(result.save(tmp_path / "a", figures=None))
    assert back == result
    assert back.summary() == result.summary()
    assert back.summary() == json.loads((tmp_path / "a" / "summary.json").read_text())
    for name, original in result.loops.items():
        assert back.loops[name].state_names == original.state_names
        for key in KEYS:
            np.testing.assert_array_equal(getattr(back.loops[name], key), getattr(original, key))
    pd.testing.assert_frame_equal(back.packets, result.packets)
    assert contents(back.save(tmp_path / "b", figures=None)) == contents(tmp_path / "a")
    assert ncs_sim.simulate(back.scenario) == result
    assert ncs_sim.simulate(tmp_path / "a" / "scenario.toml") == result
    assert pickle.loads(pickle.dumps(result)) == result


def test_the_seed_of_the_run_is_saved_not_that_of_its_scenario(tmp_path):
    result = ncs_sim.simulate(mixed().scenario, seed=8)
    assert ncs_sim.simulate(result.save(tmp_path, None) / "scenario.toml") == result != mixed()


def test_results_differ_if_only_an_array_does(tmp_path):
    back = read_result(mixed().save(tmp_path, figures=None))
    back.loops["tank"].states[0, 5] += 1e-9
    assert back != mixed()


def test_the_tables_hold_the_arrays_to_the_last_digit(tmp_path):
    result = mixed()
    result.save(tmp_path, figures=None)
    paths = read_csv(tmp_path / "trajectories.csv")
    assert list(paths) == ["loop", "time", "x1", "x2", "level", "u"]
    tank, rows = result.loops["tank"], paths[paths["loop"] == "tank"]
    np.testing.assert_array_equal(
        rows[["time", "level", "u"]].T, [tank.time, *tank.states, *tank.inputs]
    )
    assert rows["x1"].isna().all()
    for name, frame in (("samples", result.samples), ("packets", result.packets)):
        found = read_csv(tmp_path / f"{name}.csv")
        pd.testing.assert_frame_equal(found, frame.astype(found.dtypes))


def test_samples_agree_with_the_summary():
    result = mixed()
    assert result.samples["delay"].isna().any()
    for entry in result.summary()["loops"]:
        rows = result.samples[result.samples["loop"] == entry["name"]]
        assert len(rows) == entry["samples"] == rows["interval"].count() + 1
        assert rows["interval"].max() == entry["interval"]["max"]
        assert rows["delay"].max() == entry["delay"]["max"]
        assert rows["delay"].mean() == pytest.approx(entry["delay"]["mean"], rel=1e-12)


def test_a_signal_named_like_a_column_keeps_its_own(tmp_path):
    run(scalar("a", {"kind": "periodic", "period": 0.1}, state="loop")).save(tmp_path, figures=None)
    assert list(read_csv(tmp_path / "trajectories.csv")) == ["loop", "time", "loop (state)", "u"]


def test_python_callables_are_not_needed_to_reload_or_unpickle(tmp_path):
    plant = {"states": ["x"], "inputs": ["u"], "dynamics": lambda t, x, u, params: u, "x0": [1]}
    result = run(scalar("a", {"kind": "periodic", "period": 0.1}) | {"plant": plant})
    for back in (read_result(result.save(tmp_path, None)), pickle.loads(pickle.dumps(result))):
        assert back == result
        assert back.scenario is None
    assert result.scenario is not None
    assert "Python objects" in (tmp_path / "report.html").read_text()


def test_traffic_files_are_not_needed_to_reload(tmp_path):
    log = tmp_path / "bus.log"
    log.write_text("(0.00) can0 123#0102\n(0.01) can0 124#01\n")
    can = {"kind": "can", "bit_rate": 125e3}
    result = run(network=can, traffic=[{"name": "bus", "kind": "log", "file": log, "repeat": True}])
    result.save(tmp_path / "out", figures=None)
    log.unlink()
    back = read_result(tmp_path / "out")
    assert back == result
    assert len(back.packets) >= 2
    assert back.samples.empty
    assert contents(back.save(tmp_path / "again", None)) == contents(tmp_path / "out")


def test_a_summary_only_run_saves_what_it_has(tmp_path):
    result = run(loop("a"), summary_only=True)
    back = read_result(result.save(tmp_path))
    assert back == result
    assert back != run(loop("a"))
    assert not list(tmp_path.glob("*.csv")) + list(tmp_path.glob("*.png"))
    for ask in (back.plot, lambda: back.samples, lambda: back.packets):
        with pytest.raises(ScenarioError, match="only its summary"):
            ask()


def test_a_result_of_format_1_still_opens():
    result = read_result(FORMAT_1 / "run")
    assert result.summary()["loops"][0]["samples"] == 3
    tank = result.loops["tank"]
    np.testing.assert_array_equal(tank.sample_times, [0, 0.1, 0.2])
    # Frames of 0.4 ms each way and 2 ms of computing; x' = u, and u = -1 from then on.
    np.testing.assert_allclose(result.samples["delay"], 0.0028)
    assert np.interp(0.1, tank.time, tank.states[0]) == pytest.approx(1 - (0.1 - 0.0028))
    assert list(result.packets["fate"]) == ["delivered"] * 6
    assert result.scenario.duration == 0.3
    assert "Processors" in result._repr_html_()
    assert len(list(every_drawing(result))) == 6


def test_a_verdict_of_format_1_still_opens():
    verdict = read_verdict(FORMAT_1 / "certify")
    assert verdict.certified
    assert verdict.certificates["x"].recheck()
    assert "x: certified" in verdict.explain()


def forged(folder, change):
    """A result whose record was changed, with a manifest that vouches for it."""
    with zipfile.ZipFile(FORMAT_1 / "run" / "record.npz") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with writing(folder, "run") as out, zipfile.ZipFile(out.path("record.npz"), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return folder


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    forged(tmp_path, lambda members: members.update({"index.json": '{"format": 99}'}))
    with pytest.raises(ScenarioError, match=r"record\.npz.*newer.*upgrade"):
        read_result(tmp_path)
    (tmp_path / "manifest.json").write_text('{"program": "ncs-sim", "format": 99}')
    with pytest.raises(ScenarioError, match=r"manifest\.json.*newer.*upgrade"):
        read_result(tmp_path)


def pickled_array():
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}] * 5000), allow_pickle=True)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "change",
    [
        lambda members: members.pop("index.json"),
        lambda members: members.pop("channel.frame_rows.npy"),
        lambda members: members.update({"index.json": "[]"}),
        lambda members: members.update({"loops.time.npy": members["loops.sample_times.npy"]}),
        lambda members: members.update({"loops.time.npy": pickled_array()}),
    ],
)
def test_a_malformed_record_is_refused(tmp_path, change):
    with pytest.raises(ScenarioError, match=r"record\.npz.*damaged"):
        read_result(forged(tmp_path, change))


def test_only_the_record_must_be_intact(tmp_path):
    folder = Path(shutil.copytree(FORMAT_1 / "run", tmp_path / "copy"))
    (folder / "summary.json").write_text("edited")
    assert read_result(folder) == read_result(FORMAT_1 / "run")
    record = folder / "record.npz"
    record.write_bytes(record.read_bytes()[:-1])
    with pytest.raises(ScenarioError, match=r"record\.npz.*damaged"):
        read_result(folder)
    record.unlink()
    with pytest.raises(ScenarioError, match=r"record\.npz.*missing"):
        read_result(folder)
    with pytest.raises(ScenarioError, match="no saved result"):
        read_result(tmp_path)
    with pytest.raises(ScenarioError, match="'certify', not of 'run'"):
        read_result(FORMAT_1 / "certify")


def test_a_verdict_comes_back_whole(tmp_path):
    loops = [loop("<b>", pole=40), scalar("../a", "stc-fir") | {"count": 2}]
    verdict = ncs_sim.certify(ncs_sim.Scenario(duration=1, loops=loops))
    back = read_verdict(verdict.save(tmp_path / "a"))
    assert back == verdict == pickle.loads(pickle.dumps(verdict))
    assert back != read_verdict(FORMAT_1 / "certify")
    assert not back
    assert back.explain() == verdict.explain()
    assert list(back.certificates) == ["../a-1", "../a-2"]
    assert ncs_sim.Certificate.load(tmp_path / "a" / "certificate-2.json").recheck()
    assert contents(back.save(tmp_path / "b")) == contents(tmp_path / "a")
    for page in ((tmp_path / "a" / "report.html").read_text(), verdict._repr_html_()):
        assert "&lt;b&gt;: not certified" in page
        assert "<b>" not in page


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    texts = ["=1+1", "+x", "-x", "@x", "\t=1", " =1", "-1+1", "-1.5e-3", "a=1", 'a,"b"']
    frame = {"=a": texts, "b": texts, "c": [-1.5] * 10, "d": [-2, "-x"] * 5}
    write_csv(tmp_path / "t.csv", [{key: np.array(frame[key], object) for key in frame}])
    found = read_csv(tmp_path / "t.csv")
    assert list(found["'=a"]) == list(found["b"]) == ["'" + t for t in texts[:7]] + texts[7:]
    assert list(found["c"]) == [-1.5] * 10
    assert list(found["d"]) == ["-2", "'-x"] * 5


@given(st.lists(st.floats(), min_size=1))
def test_floats_survive_csv(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    write_csv(path, [{"n": np.arange(len(values)), "value": np.array(values)}])
    np.testing.assert_array_equal(read_csv(path)["value"], values)
