"""What worked with the first release still works, and its scenarios keep their numbers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ncs_sim

HERE = Path(__file__).parent
# From commit 00bde0d, with only the first and last of many loops. Never regenerate this file.
SUMMARIES = json.loads((HERE / "summaries.json").read_text("utf-8"))


def test_a_program_for_the_first_release_runs_unchanged(tmp_path):
    done = subprocess.run(
        [sys.executable, HERE / "program.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr[-3000:]


def numbers(data, path=""):
    """Every value but the reasons, which are prose."""
    if isinstance(data, dict | list):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            if key != "reason":
                yield from numbers(value, f"{path}.{key}")
    else:
        yield path, data


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SUMMARIES)
def test_a_released_scenario_keeps_its_summary(name):
    then, now = SUMMARIES[name], ncs_sim.simulate(name).summary()
    names = {loop["name"] for loop in then["loops"]}
    now["loops"] = [loop for loop in now["loops"] if loop["name"] in names]
    expected, found, tolerance = dict(numbers(then)), dict(numbers(now)), 1e-6
    if then["loops"][0]["trigger"] == "stc-fir":
        # Other processors solve for a slightly different certificate, which moves every sample.
        steady = ("status", "samples", "cost", "interval.mean", "network.utilization", "max_delay")
        expected, tolerance = {k: v for k, v in expected.items() if k.endswith(steady)}, 0.04
    assert {key: found[key] for key in expected} == {
        key: pytest.approx(value, rel=tolerance, abs=1e-9)
        if isinstance(value, float | int)
        else value
        for key, value in expected.items()
    }


# Frozen when format 2 was introduced. Never regenerate these files either.
FORMAT_2 = HERE / "format-2"


@pytest.mark.parametrize("name", ["hybrid", "clocked", "sampled", "sampled-stc", "agents"])
def test_a_certificate_of_format_2_opens_whole_and_passes_its_recheck(name):
    certificate = ncs_sim.Certificate.load(FORMAT_2 / f"{name}.json")
    assert certificate.family == name.replace("agents", "sampled") and certificate.recheck()
    assert certificate.to_data() == json.loads((FORMAT_2 / f"{name}.json").read_text("utf-8"))


def test_the_folders_of_format_2_open():
    run, verdict, study = (ncs_sim.load_result(FORMAT_2 / k) for k in ("run", "verdict", "study"))
    assert set(run.packets["network"]) == {"a", "b"} and len(run.receptions) == 18
    assert run.series["disagreement/agent"][1, 0] == pytest.approx((2 / 3) ** 0.5)
    assert run.loops["pid"].sample_times == pytest.approx([0, 0.1, 0.2])
    assert verdict.summary()["loops"][0]["stability"] == "refuted" and verdict.remedies
    assert list(study.rows["value"]) == [0.1, 0.2]
