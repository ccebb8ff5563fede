import csv
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from studies.rigs import integrator, lossy, scenario
from typer.testing import CliRunner

import ncs_sim
from ncs_sim import ScenarioError, capacity, compare, load_result, sweep
from ncs_sim.cli.main import app
from ncs_sim.report.study.outputs import study_findings
from ncs_sim.storage.folder import writing

NAMES = ["<script>", "=1+1", "$x_{", "../a"]
DELTA = {"kind": "etc-delta", "delta": 0.05}


def oddly_named(kind, **options):
    base = lossy(*(integrator(name=name) for name in NAMES), duration=2)
    if kind == "compare":
        return compare(base, ["periodic", DELTA], seeds=2, **options)
    if kind == "capacity":
        return capacity(base, "$x_{", max_count=3, **options)
    grid = {"loops.$x_{.count": [1, 2, 0], "description": NAMES[:3], "loops.../a.offset": [0]}
    return sweep(base, grid, **options)


@pytest.mark.parametrize(
    ("kind", "figures"), [("compare", "png"), ("sweep", "svg"), ("capacity", "pdf")]
)
def test_a_study_with_odd_names_saves_and_loads(kind, figures, tmp_path):
    folder = tmp_path / "out"
    study = oddly_named(kind, out=folder, figures=figures)
    assert list(tmp_path.iterdir()) == [folder] and list(folder.glob(f"*.{figures}"))
    for page in ((folder / "report.html").read_text("utf-8"), study._repr_html_()):
        assert "<script" not in page and "<table>" in page
    with (folder / "rows.csv").open(encoding="utf-8", newline="") as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell.startswith("=")]
    loaded = load_result(folder)
    assert type(loaded) is type(study) and loaded.summary() == study.summary()
    pd.testing.assert_frame_equal(loaded.rows, study.rows)
    public = {name for name in dir(loaded) if not name.startswith("_")}
    assert public - {"certified", "simulated"} == {
        *["kind", "plot", "rows", "save", "source", "summary", "to_latex", "to_markdown"]
    }


@pytest.mark.parametrize(
    "run",
    [
        lambda **out: sweep(lossy(), {"network.bit_rate": ["10 kbit/s", 3e4]}, seeds=2, **out),
        lambda **out: sweep(lossy(), {"loops.tank.plant.x0": [[1], [2]]}, seeds=[5, 1], **out),
        lambda **out: compare(lossy(), ["periodic", "etc-delta"], seeds=2, **out),
        lambda **out: compare(lossy(), [DELTA], seeds=1, **out),
        lambda **out: capacity(lossy(), cost_limit=0.7, max_count=3, **out),
    ],
)
def test_the_reported_command_reproduces_the_rows(run, tmp_path, monkeypatch):
    study = run(out=tmp_path, figures=None)
    monkeypatch.chdir(tmp_path)
    program, *arguments = shlex.split(study.source.command)
    if program == "python":
        exec(arguments[1].replace("out=", "figures=None, out="))
    else:
        done = CliRunner().invoke(app, [*arguments, "--out", "again", "--figures", "none"])
        assert done.exit_code == 0, done.output
    assert load_result("again").summary()["rows"] == study.summary()["rows"]


def test_tables_fit_a_terminal():
    name = "a loop with a name that goes on and on"
    keys = {"offset": 1e-3, "compute_time": 1e-3, "sensor.drift": 1e-6, "divergence_limit": 1e9}
    grid = {f"loops.{name}.{key}": [value, 1.234567 * value] for key, value in keys.items()}
    base = lossy(integrator(name=name), duration=1)
    long = {"kind": "etc-rule", "rule": "norm_e > 0.05*norm_x + 0.0001", "max_interval": 0.5}
    for study in (sweep(base, grid, seeds=2), compare(base, [long], seeds=2)):
        for table in study_findings(study).tables:
            columns = zip(table.columns, *table.rows, strict=True)
            assert sum(max(map(len, cells)) + 2 for cells in columns) <= 100


def test_a_sweep_draws_its_means_as_curves_and_then_as_maps():
    grid = {"loops.tank.trigger.period": [0.4, 0.1, 0.2], "loops.tank.controller.K": [1, 2]}
    study = sweep(scenario(), grid)
    (axes,) = study.plot("cost").axes
    rows = study.rows.sort_values("loops.tank.trigger.period")
    for line, (_, own) in zip(axes.lines, rows.groupby("loops.tank.controller.K"), strict=True):
        assert list(line.get_xdata()) == [0.1, 0.2, 0.4]
        assert list(line.get_ydata()) == list(own["cost"])
    with pytest.raises(ScenarioError, match="did you mean 'cost'"):
        study.plot("cots")

    study = sweep(scenario(duration=1), {"loops.tank.count": range(1, 10), "duration": range(1, 9)})
    (image,) = study.plot("samples").axes[0].images
    assert image.get_array().tolist() == [[10 * n * t for n in range(1, 10)] for t in range(1, 9)]
    plt.close("all")


def test_format_1_opens(tmp_path):
    study = load_result(Path(__file__).parent / "format-1")
    assert list(study.rows["loops.tank.trigger.period"]) == [0.5, 1.0]
    assert study.rows["cost"][1] == pytest.approx(1 / 3)
    study.save(tmp_path)
    assert load_result(tmp_path).summary() == study.summary()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with writing(tmp_path, "sweep") as out:
        out.json("summary.json", {"format": 99})
    with pytest.raises(ScenarioError, match="upgrade"):
        load_result(tmp_path)


def test_runs_and_verdicts_load_too(tmp_path):
    for result in (ncs_sim.simulate(scenario()), ncs_sim.certify(scenario())):
        result.save(tmp_path)
        assert load_result(tmp_path).summary() == result.summary()


def test_a_file_in_the_way_is_found_before_any_run(tmp_path):
    (tmp_path / "rows.csv").write_text("mine")
    base = scenario(integrator(controller=lambda t, x: sys.exit() if t > 1 else -x))
    with pytest.raises(ScenarioError, match="did not write this file"):
        sweep(base, {"duration": [0.5, 2]}, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]
