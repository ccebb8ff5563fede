"""Whole commands, each in a new process: start-up, certificates cold and warm, and memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CASES = Path(__file__).parents[1] / "tests" / "admission" / "cases"
TEXTBOOK = (
    *("zhang", "dc-motor", "cruise-pi", "two-mass-lqg", "quadrotor"),
    *("van-der-pol", "maglev", "ball-and-beam", "quadruple-tank", "saturated", "tank-pi"),
)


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
        lines = ["--help", "run contention", "run demo", f"run demo --out {cache}/out"]
        for line in lines[: 1 if quick else None]:
            best = min(command(f"-m ncs_sim {line}", cache)[0] for _ in range(4))
            print(f"  {line.partition(' /')[0]:28}{best:5.2f} s, {best / base:4.1f} times that")


def certifying(quick: bool) -> None:
    print("certify, with margins: seconds with an empty cache, and the second time")
    tight = "--set loops.*.certificate.method=tight --set loops.*.trigger=stc-fir"
    lines = {name: CASES / f"{name}.toml" for name in TEXTBOOK}
    lines["quadrotor, 1 % loss"] = f"{CASES / 'quadrotor.toml'} --set network.loss=0.01"
    lines |= {f"{name}, tight": f"{name} {tight}" for name in ("tabuada", "robot-arm")}
    lines |= {name: name for name in ("robot-arm", "cubic", "cart-pendulum", "compressor", "demo")}
    for title, line in list(lines.items())[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (command(f"-m ncs_sim certify {line}", cache)[0] for _ in range(2))
        print(f"  {title:22}{cold:5.1f} {warm:5.1f}", flush=True)


def memory(quick: bool) -> None:
    print("Peak memory, with the certificate cached")
    cases = [("reservation", 285), ("reservation", 2850), ("robot-arm", 300_000)]
    line = "-m ncs_sim run {} --json --set loops.arm.disturbance.stop=none --set duration={} {}"
    with tempfile.TemporaryDirectory() as cache:
        for name, duration in [("reservation", 2)] if quick else cases:
            command(line.format(name, 1, ""), cache)
            for flag in ("", "--summary-only", f"--out {cache}/out"):
                seconds, peak, output = command(line.format(name, duration, flag), cache)
                samples = [loop["samples"] for loop in json.loads(output)["loops"]]
                print(
                    f"  {len(samples):3} arms {sum(samples):9,} samples "
                    f"{flag.partition(' ')[0]:15}{peak:5.0f} MB {seconds:4.0f} s"
                )
