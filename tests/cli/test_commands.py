import json
import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import ncs_sim
from ncs_sim.cli.main import app
from ncs_sim.cli.options import split


def call(line, *more):
    return CliRunner().invoke(app, [*line.split(), *map(str, more)], catch_exceptions=False)


def data(line):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(call(f"{line} --json").stdout, parse_constant=refuse)


def test_an_example_is_listed_printed_and_runs_as_a_file(tmp_path):
    assert "contention" in call("example").stdout
    path = tmp_path / "mine.toml"
    path.write_text(call("example contention").stdout, encoding="utf-8")
    table = call("run --details", path).stdout
    assert all(word in table.lower() for word in ("load", "delay", "cost", "arm-20", "certified"))


def test_run_prints_the_summary_of_the_python_api():
    summary = data("run contention --seed 3 --set loops.arm.count=2 --set duration=2s")
    study = ncs_sim.load("contention", {"loops.arm.count": 2, "duration": 2})
    assert summary == ncs_sim.simulate(study, seed=3).summary()
    assert {"format", "duration", "seed"} <= set(summary)
    assert {"utilization", "throughput", "sent", "delivered", "lost", "collisions"} <= set(
        summary["network"]
    )
    assert {"name", "status", "samples", "interval", "delay", "cost", "final_state"} <= set(
        summary["loops"][0]
    )
    assert {"name", "sent", "delivered", "delay"} <= set(summary["traffic"][0])


def test_a_diverged_loop_is_a_result():
    line = "run tabuada --set loops.plant.controller.K=[0,0] --set duration=100"
    assert call(line).exit_code == 0
    assert data(line)["loops"][0]["status"] == "diverged"


def test_certify_answers_by_its_status():
    yes, no = call("certify certified-20"), call("certify certified-20 --set loops.arm.count=400")
    assert (yes.exit_code, no.exit_code) == (0, 1)
    assert "fall-back" in yes.stdout and "overload" in no.stdout
    loop = data("certify certified-20")["loops"][0]
    assert {"name", "certified", "reason", "P", "theta", "max_delay", "fallback_interval"} <= set(
        loop
    )
    assert set(loop["sets"][0]) == {"level", "epsilon", "gamma", "N"}


def test_warnings_keep_out_of_the_json():
    outcome = call("run robot-arm --set network.kind=aloha --json")
    assert json.loads(outcome.stdout)["loops"][0]["guarantee"]["status"] != "certified"
    assert "warning: loops.arm: runs on its delay-free certificate" in outcome.stderr


def test_the_studies_print_their_rows():
    rows = data("sweep tabuada --set loops.plant.trigger.sigma=0.05,0.1 --seeds 2")["rows"]
    assert [row["loops.plant.trigger.sigma"] for row in rows] == [0.05, 0.05, 0.1, 0.1]
    assert len(data("compare tabuada --triggers etc-relative,etc-dynamic --seeds 1")["rows"]) >= 3
    found = data("capacity certified-20 --loop arm --max-count 3 --set duration=2")
    assert (found["certified"], found["simulated"]) == (3, 3)


@pytest.mark.parametrize(
    "line",
    [
        "run tabuada",
        "certify robot-arm",
        "compare tabuada --triggers etc-delta --seeds 1 --figures none",
        "sweep tabuada --set duration=1,2 --figures svg",
        "capacity certified-20 --max-count 2 --set duration=1",
    ],
)
def test_every_command_writes_a_report_that_reloads(line, tmp_path):
    summary = json.loads(call(f"{line} --json --out", tmp_path / "out").stdout)
    assert (tmp_path / "out" / "report.html").stat().st_size > 1000
    assert ncs_sim.load_result(tmp_path / "out").summary() == summary


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run nowhere.toml", "no file 'nowhere.toml'"),
        ("example contension", "did you mean 'contention'"),
        ("run tabuada --set duration", "is not KEY=VALUE"),
        ("run tabuada --set network.knd=can", "tabuada: network.knd"),
        ("run tabuada --set loops.plant.trigger.check_period=1ns", "tabuada: max_events"),
        ("run tabuada --seed -4", "seed: -4"),
        ("run tabuada --figures gif", "--figures: 'gif'"),
        ("compare tabuada --triggers stc-fri", "did you mean 'stc-fir'"),
        ("sweep tabuada", "nothing to sweep"),
        ("sweep tabuada --set duraton=1,2", "did you mean 'duration'"),
        ("capacity tabuada --loop plnt", "did you mean 'plant'"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(line, message):
    outcome = call(line)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_lists_split_only_outside_brackets_and_quotes():
    assert split('[1, 2],"a,b", {x = 1, y = 2},max(t, 1)', "") == [
        "[1, 2]",
        '"a,b"',
        "{x = 1, y = 2}",
        "max(t, 1)",
    ]


def imported_by(line):
    command = [sys.executable, "-X", "importtime", "-m", "ncs_sim", *line.split()]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {entry.split("|")[-1].strip() for entry in report.splitlines()}


def test_heavy_libraries_load_only_when_needed():
    assert imported_by("--help") & {"typer", "numpy", "pydantic"} == {"typer"}
    ncs_sim.certify("contention")
    heavy = {"numpy", "cvxpy", "sympy", "pandas", "matplotlib", "scipy.linalg", "scipy.sparse"}
    assert imported_by("run contention") & heavy == {"numpy"}


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_that_cannot_be_written_never_looks_like_a_no():
    command = [sys.executable, "-m", "ncs_sim", "run", "tabuada"]
    with open("/dev/full", "w") as full:
        outcome = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (outcome.returncode, outcome.stderr.count("\n")) == (2, 1)
    reader, writer = os.pipe()
    os.close(reader)
    outcome = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (outcome.returncode, outcome.stderr) == (141, "")
