"""Timing that shrugs off a busy machine: the least processor time of several turns."""

import time
from collections.abc import Callable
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
