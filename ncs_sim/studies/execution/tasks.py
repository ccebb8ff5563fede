"""What a worker does. The same functions serve serial runs, processes and clusters."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ncs_sim.admission.plan import solve_ahead
from ncs_sim.certificates import cache
from ncs_sim.core import progress
from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.engine.simulate import simulate
from ncs_sim.scenario.loop import Loop
from ncs_sim.studies.execution.portable import Files, unpacked
from ncs_sim.studies.metrics import Row, by_entry, failed_row, row_of
from ncs_sim.triggers.periodic import Periodic

# These depend on what a process has already imported, not on the run.
_NOT_THE_RUNS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)

# A Dask worker runs tasks in threads, but warning filters belong to the whole process.
one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class WorkItem:
    function: Callable[["WorkItem", Files], Row]
    scenario: dict[str, Any]
    """As `Packer.pack` gives it."""
    certificates: dict[str, str] = field(default_factory=dict)
    """As `solve` gives them."""


def perform(task: WorkItem, files: Files) -> Row:
    """The task's answer, or its failure, with the warnings that it gave."""
    with one_at_a_time, caught_warnings() as messages:
        try:
            answer = task.function(task, files)
        except (Exception, SystemExit) as error:  # a user's callable may raise anything
            answer = failure(error)
    return {**answer, "warnings": messages}


def failure(error: BaseException) -> Row:
    bad_input = isinstance(error, ScenarioError)
    text = str(error) if bad_input else f"{type(error).__name__}: {error}"
    row = failed_row(re.sub(r" at 0x[0-9a-fA-F]+", "", text)[:2000])
    return {"row": row, "refusal": list(error.args) if bad_input else None, "warnings": []}


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """The list holds the block's warnings once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for category in _NOT_THE_RUNS:
            warnings.simplefilter("ignore", category)
        yield messages
    for each in caught:
        kind = "" if each.category is ScenarioWarning else f"{each.category.__name__}: "
        messages.append(f"{kind}{each.message}")


def run(task: WorkItem, files: Files) -> Row:
    """Simulate. Beside the row come the figures for each entry that later runs are made from."""
    cache.adopt(task.certificates)
    with unpacked(task.scenario, files) as scenario, progress.listening(None):
        summary = simulate(scenario, summary_only=True).summary()
    entries, unsent = {}, _share_unsent(summary)
    for loop, copies in zip(scenario.loops, by_entry(scenario, summary).values(), strict=True):
        costs = [copy["cost"] for copy in copies]
        entries[loop.name] = {
            "period": _period(loop, copies),
            "samples": sum(copy["samples"] - unsent * copy["lost"] for copy in copies),
            "interval": copies[0]["interval"]["min"],
            "steady_interval": _steady_interval(copies),
            "stops": [
                {"status": copy["status"], "time": copy["stop_time"]}
                for copy in copies
                if copy["status"] != "ok"
            ],
            "cost_max": None if None in costs else max(costs),
        }
    return {"row": row_of(scenario, summary), "entries": entries}


def _share_unsent(summary: Row) -> float:
    """The share of the loops' lost packets that a full queue dropped, and so caused no load."""
    fates, lost = summary["network"]["fates"], sum(loop["lost"] for loop in summary["loops"])
    dropped = fates["overflow"] + fates["replaced"]
    dropped -= sum(source["lost"] for source in summary["traffic"])
    return min(max(dropped / lost, 0.0), 1.0) if lost else 0.0


def _period(loop: Loop, copies: list[Row]) -> float | None:
    if not isinstance(loop.trigger, Periodic):
        return None
    return loop.trigger.period or copies[0]["interval"]["mean"]


def solve(task: WorkItem, files: Files) -> Row:
    """Every certificate that a run of the scenario needs, as text by its key in the cache."""
    with unpacked(task.scenario, files) as scenario, cache.recording() as certificates:
        solve_ahead(scenario)
    return {"certificates": certificates}


def _steady_interval(copies: list[Row]) -> float | None:
    """The mean interval of copies that sampled all but periodically."""
    intervals = [copy["interval"] for copy in copies if copy["samples"] > 1]
    if not intervals or max(i["max"] for i in intervals) > 1.1 * min(i["min"] for i in intervals):
        return None
    return sum(interval["mean"] for interval in intervals) / len(intervals)
