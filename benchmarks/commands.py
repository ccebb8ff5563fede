"""Whole commands, each in a new process: start-up, certificates cold and warm, and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time


def command(line: str, cache: str) -> tuple[float, float, str]:
    """Seconds on the wall, the peak memory in MB, and the output."""
    arguments, start = [sys.executable, *line.split()], time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        environment = {**os.environ, "NCS_SIM_CACHE": cache}
        child = subprocess.Popen(
            arguments, stdout=output, stderr=subprocess.DEVNULL, env=environment
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - start, status
        assert status == 0, line
        output.seek(0)
        return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), output.read()


def start_up(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as cache:
        base = min(command("-c __import__('numpy')", cache)[0] for _ in range(3))
        print(f"Commands; importing numpy takes {base:.2f} s")
        proved = ("robot-arm", "cubic", "dynamic-controller", "cart-pendulum", "compressor")
        lines = ["--help", *(f"certify {name}" for name in proved), "run contention"]
        for line in lines[: 1 if quick else None]:
            first, *later = (command(f"-m ncs_sim {line}", cache)[0] for _ in range(4))
            cold = f"; with an empty cache {first:.1f} s" if "certify" in line else ""
            print(f"  {line:28}{min(later):5.2f} s, {min(later) / base:4.1f} times that{cold}")


def memory(quick: bool) -> None:
    print("Peak memory of 100 arms on CAN, with the certificate cached")
    line = "-m ncs_sim run reservation --json --set loops.arm.disturbance.stop=none --set duration="
    with tempfile.TemporaryDirectory() as cache:
        command(f"{line}1", cache)
        for duration in [2] if quick else [285, 2850]:
            for flag in ("", "--summary-only"):
                _, peak, output = command(f"{line}{duration} {flag}", cache)
                samples = sum(loop["samples"] for loop in json.loads(output)["loops"])
                print(f"  {samples:9,} samples {flag:15}{peak:5.0f} MB")
