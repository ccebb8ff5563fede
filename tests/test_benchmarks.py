"""The benchmarks still run, and their rivals still agree with us. Nothing here is timed."""

import re
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "run.py"


def test_the_other_parts_run():
    command = [sys.executable, SCRIPT, "--quick", "certify", "tight", "agents", "media"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert all(word in report for word in ("zhang", "have a certificate", "on ideal", "flexray"))


def test_the_plain_script_and_the_first_release_give_our_samples_and_costs():
    command = [sys.executable, SCRIPT, "--quick", "script", "release", "scaling"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    errors = [float(error) for error in re.findall(r"error of the cost (\S+)", report)]
    assert len(errors) == 4 and max(errors) < 1e-6
    growth = [float(ratio) for ratio in re.findall(r"× (\S+)", report)]
    assert len(growth) == 2 and min(growth) > 0
    if "skipped" not in report:
        gaps = [float(gap) for gap in re.findall(r"cost differs by (\S+)", report)]
        assert len(gaps) == 2 and max(gaps) < 1e-7
