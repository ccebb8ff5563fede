"""The benchmarks still run, and their rivals still agree with us. Nothing here is timed."""

import re
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "run.py"


def test_the_plain_script_gives_our_samples_and_costs():
    command = [sys.executable, SCRIPT, "--quick", "script", "scaling"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    errors = [float(error) for error in re.findall(r"error of the cost (\S+)", report)]
    assert len(errors) == 3 and max(errors) < 1e-6
    assert "ideal" in report
