"""One run's summary as a flat row. docs/studies.md defines each column."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from ncs_sim.core.plain import finite
from ncs_sim.scenario.scenario import Scenario

Row = dict[str, Any]

_NETWORK = ("utilization", "peak_utilization", "throughput", "sent", "delivered", "lost")
NUMBERS = (
    *("loop_count", "stopped", *_NETWORK, "loss", "collisions", "samples", "sample_rate"),
    *("interval_mean", "delay_mean", "delay_p99", "delay_max", "sample_loss", "missed_deadlines"),
    *("traffic_delay_mean", "traffic_delay_max", "cost", "cost_max", "worst_ratio"),
)
COLUMNS = ("status", *NUMBERS, "guarantee", "error")
_OF_EACH_ENTRY = ("samples", "delay_max", "cost")

# The worst comes first.
STATUSES = ("error", "zeno", "diverged", "ok")
GUARANTEES = ("violated", "none", "held", "certified")


def worst(values: Iterable[str | None], order: Sequence[str]) -> str | None:
    return min(filter(None, values), key=order.index, default=None)


def by_entry(scenario: Scenario, summary: Row) -> dict[str, list[Row]]:
    """The summaries of the copies of each [[loops]] entry."""
    copies = iter(summary["loops"])
    return {loop.name: list(islice(copies, loop.count)) for loop in scenario.loops}


def failed_row(error: str) -> Row:
    return {**dict.fromkeys(COLUMNS), "status": "error", "error": error}


def row_of(scenario: Scenario, summary: Row) -> Row:
    network, loops, traffic = summary["network"], summary["loops"], summary["traffic"]
    row: Row = dict.fromkeys(COLUMNS) | _of_loops(loops)
    row |= {key: network[key] for key in (*_NETWORK, "collisions")}
    row["loss"] = network["lost"] / network["sent"] if network["sent"] else None
    row["sample_rate"] = row["samples"] / scenario.duration
    row["traffic_delay_mean"] = _mean([source["delay"]["mean"] for source in traffic])
    row["traffic_delay_max"] = _largest([source["delay"]["max"] for source in traffic])
    if len(scenario.loops) > 1:
        for name, copies in by_entry(scenario, summary).items():
            own = _of_loops(copies)
            row |= {f"{key}[{name}]": own[key] for key in _OF_EACH_ENTRY}
    return row


def _of_loops(loops: list[Row]) -> Row:
    samples, costs = sum(loop["samples"] for loop in loops), [loop["cost"] for loop in loops]
    return {
        "status": worst((loop["status"] for loop in loops), STATUSES) or "ok",
        "loop_count": len(loops),
        "stopped": sum(loop["status"] != "ok" for loop in loops),
        "samples": samples,
        "interval_mean": _mean([loop["interval"]["mean"] for loop in loops]),
        "delay_mean": _mean([loop["delay"]["mean"] for loop in loops]),
        "delay_p99": _largest([loop["delay"]["p99"] for loop in loops]),
        "delay_max": _largest([loop["delay"]["max"] for loop in loops]),
        "sample_loss": sum(loop["lost"] for loop in loops) / samples if samples else None,
        "missed_deadlines": sum(loop["missed_deadlines"] for loop in loops),
        # The survivors' cost would make a mechanism look better for having lost a loop.
        "cost": None if None in costs else _mean(costs),
        "cost_max": None if None in costs else _largest(costs),
        "guarantee": worst((loop["guarantee"]["status"] for loop in loops), GUARANTEES) or "none",
        "worst_ratio": _largest([loop["guarantee"]["worst_ratio"] for loop in loops]),
    }


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return finite(math.fsum(value / len(known) for value in known)) if known else None


def _largest(values: list[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)
