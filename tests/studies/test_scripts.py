import runpy
import sys

import pytest

from ncs_sim import load_result
from ncs_sim.core.examples import example_path

# The number of studies that each script saves.
SCRIPTS = {
    "against_periodic": 6,
    "load_against_count": 1,
    "mechanisms": 3,
    "common_disturbance": 3,
    "arbitration_against_reservation": 3,
}


@pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_study_script_runs(name, tmp_path, monkeypatch):
    script = str(example_path("contention").with_name(f"{name}.py"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, "--quick"])
    runpy.run_path(script, run_name="__main__")
    reports = list(tmp_path.rglob("report.html"))
    assert len(reports) == SCRIPTS[name]
    for report in reports:
        assert load_result(report.parent).rows["error"].isna().all()
