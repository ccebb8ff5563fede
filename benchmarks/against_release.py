"""Event triggers, noise and large plants, against version 0.1 from the git history.

Each version runs in a process of its own, which this file is too, and they take turns.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from measure import paths

RELEASE = "00bde0d"
ROOT = Path(__file__).resolve().parents[1]


def pendulums(count: int) -> dict[str, Any]:
    """Settings for a row of pendulums joined by springs, each with a motor."""
    joints = range(count)
    springs = [
        " + ".join(f"sin(q{j} - q{k})" for j in (k - 1, k + 1) if j in joints) for k in joints
    ]
    plant = {
        "states": [f"{letter}{k}" for letter in "qv" for k in joints],
        "inputs": [f"u{k}" for k in joints],
        "dynamics": [
            *(f"v{k}" for k in joints),
            *(f"4.905*sin(q{k}) + 2*({springs[k]}) + u{k}" for k in joints),
        ],
        "x0": [0.5 - 0.2 * k for k in joints] + [0] * count,
    }
    return {
        "network": {"kind": "fifo", "bit_rate": "1 Mbit/s"},
        "loops.arm.count": 20,
        "loops.arm.plant": plant,
        "loops.arm.controller": {"law": [f"-9*q{k} - 3*v{k}" for k in joints]},
        "loops.arm.disturbance": {},
        "loops.arm.trigger": {"kind": "periodic", "period": "100 ms"},
    }


DELTA = {"loops.arm.trigger": "etc-delta"}
CASES: dict[str, tuple[str, float, dict[str, Any]]] = {
    "20 arms under etc-delta, on CAN": ("contention", 2, DELTA),
    "20 arms under etc-delta, on ideal": ("robot-arm", 2, DELTA | {"loops.arm.count": 20}),
    "20 arms under etc-dynamic, on CAN": ("contention", 8, {"loops.arm.trigger": "etc-dynamic"}),
    "20 arms with noise, on CAN": ("contention", 8, {"loops.arm.disturbance": {"noise": 0.01}}),
    "20 nonlinear plants of 12 states": ("robot-arm", 10, pendulums(6)),
}


def serve() -> None:
    """Simulate the scenario of each line of the input."""
    import ncs_sim

    warnings.simplefilter("ignore")
    for line in sys.stdin:
        scenario, start = ncs_sim.load(*json.loads(line)), time.process_time()
        loops = ncs_sim.simulate(scenario).summary()["loops"]
        samples, costs = sum(loop["samples"] for loop in loops), [loop["cost"] for loop in loops]
        print(json.dumps([time.process_time() - start, samples, costs]), flush=True)


def start(tree: Path, setting: str) -> "subprocess.Popen[str]":
    environment = {**os.environ, "PYTHONPATH": str(tree), "NCS_SIM_FAST": setting}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__], env=environment, **pipes)


def ask(server: "subprocess.Popen[str]", name: str, settings: dict[str, Any]) -> Any:
    assert server.stdin and server.stdout
    print(json.dumps([name, settings]), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def main(quick: bool) -> None:
    try:
        command = ["git", "-C", str(ROOT), "archive", RELEASE, "ncs_sim", "scenarios"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"Against {RELEASE}: skipped, as that commit is not in this folder's history")
        return
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        trees = {RELEASE: (folder, "off")} | {k: (ROOT, v) for k, v in paths(quick).items()}
        servers = {name: stack.enter_context(start(*tree)) for name, tree in trees.items()}
        for title, (name, duration, settings) in list(CASES.items())[:: 4 if quick else 1]:
            settings = settings | {"duration": 0.2 if quick else duration}
            turns = [
                [ask(server, name, settings) for server in servers.values()]
                for _ in range(1 if quick else 10)
            ]
            (old, samples, costs), *new = map(min, zip(*turns, strict=True))
            print(f"{title}: {RELEASE} takes {old:.2f} s for {samples} samples")
            for path, (seconds, count, own) in zip(paths(quick), new, strict=True):
                gap = max(abs(a / b - 1) for a, b in zip(own, costs, strict=True))
                print(
                    f"  {path:9}{old / seconds:5.2f} times as fast; {count} samples, "
                    f"and the cost differs by {gap:.0e}",
                    flush=True,
                )


if __name__ == "__main__":
    serve()
