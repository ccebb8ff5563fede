"""Timing that shrugs off a busy machine: the least processor time of several turns."""

import os
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any


def race(*runners: Callable[[], Any], turns: int = 3) -> list[tuple[float, Any]]:
    """Each runner's seconds and outcome. They take turns, so all meet the same machine."""
    best: list[tuple[float, Any]] = [(float("inf"), None)] * len(runners)
    for _ in range(turns):
        for number, runner in enumerate(runners):
            start = time.process_time()
            outcome = runner()
            best[number] = min(best[number][0], time.process_time() - start), outcome
    return best


def paths(quick: bool) -> dict[str, str]:
    """The paths to measure, each with its value of NCS_SIM_FAST."""
    return {"plain": "off"} | ({} if quick or not find_spec("numba") else {"compiled": "on"})


def on_path(setting: str, runner: Callable[[], Any]) -> Callable[[], Any]:
    def run() -> Any:
        # mock.patch.dict would rewrite the whole environment, and that would be timed too.
        before, os.environ["NCS_SIM_FAST"] = os.environ.get("NCS_SIM_FAST", ""), setting
        try:
            return runner()
        finally:
            os.environ["NCS_SIM_FAST"] = before

    return run
