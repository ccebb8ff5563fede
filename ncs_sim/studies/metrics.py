"""One run's summary as a flat row. docs/studies.md defines each column."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice

from ncs_sim.core.plain import finite
from ncs_sim.core.summary import Summary
from ncs_sim.scenario.scenario import Scenario

Row = Summary

_NETWORK = ("utilization", "peak_utilization", "throughput", "sent", "delivered", "lost")
_RADIOS = ("energy", "battery_life", "sensor_battery_life")
_GRAPHS = ("disagreement", "final_disagreement", "amplification")
NUMBERS = (
    *("loop_count", "stopped", *_NETWORK, "loss", "collisions", "samples", "sample_rate"),
    *("interval_mean", "delay_mean", "delay_p99", "delay_max", "sample_loss", "missed_deadlines"),
    *("traffic_delay_mean", "traffic_delay_max", "cost", "cost_max", "worst_ratio"),
    *("age_mean", "age_max", "delay_free", *_RADIOS, *_GRAPHS),
)
COLUMNS = ("status", *NUMBERS, "guarantee", "family", "error")
SHARES = ("utilization", "peak_utilization", "loss", "sample_loss")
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
    loops, traffic = summary["loops"], summary["traffic"]
    row: Row = dict.fromkeys(COLUMNS) | _of_loops(loops)
    networks = summary["networks"]
    row |= _of_networks(networks) | _of_graphs(summary["graphs"])
    row["sample_rate"] = row["samples"] / scenario.duration
    row["traffic_delay_mean"] = _mean([source["delay"]["mean"] for source in traffic])
    row["traffic_delay_max"] = _largest([source["delay"]["max"] for source in traffic])
    if len(scenario.loops) > 1:
        for name, copies in by_entry(scenario, summary).items():
            own = _of_loops(copies)
            row |= {f"{key}[{name}]": own[key] for key in _OF_EACH_ENTRY}
    if len(networks) > 1:
        row |= {f"utilization[{each['name']}]": each["utilization"] for each in networks}
    return row


def _of_networks(networks: list[Row]) -> Row:
    """The busiest network's load, and the sum of what all of them carried."""
    row = {key: sum(each[key] for each in networks) for key in (*_NETWORK, "collisions")}
    row |= {key: max(each[key] for each in networks) for key in _NETWORK[:2]}
    row["loss"] = share_lost(networks)
    if radios := [each["energy"] for each in networks if each.get("energy")]:
        row["energy"] = sum(radio["total"] for radio in radios)
        for key in _RADIOS[1:]:
            row[key] = min(filter(None, (radio[key] for radio in radios)), default=None)
    return row


def share_lost(networks: list[Row]) -> float | None:
    """Where there are broadcasts, each receiver's fate counts by itself."""
    counts = [each.get("receptions") or each for each in networks]
    sent = sum(each["sent"] for each in counts)
    return sum(each["lost"] for each in counts) / sent if sent else None


def _of_graphs(graphs: list[Row]) -> Row:
    return {
        "disagreement": _largest([graph["disagreement"]["rms"] for graph in graphs]),
        "final_disagreement": _largest([graph["disagreement"]["final"] for graph in graphs]),
        "amplification": _largest([(graph["amplification"] or {}).get("max") for graph in graphs]),
    }


def _of_loops(loops: list[Row]) -> Row:
    samples, costs = sum(loop["samples"] for loop in loops), [loop["cost"] for loop in loops]
    families = {loop["guarantee"]["family"] for loop in loops}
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
        "age_mean": _mean([loop["age"]["mean"] for loop in loops]),
        "age_max": _largest([loop["age"]["max"] for loop in loops]),
        "delay_free": sum(bool(loop["guarantee"]["delay_free"]) for loop in loops),
        "family": ", ".join(sorted(filter(None, families))) or None,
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
