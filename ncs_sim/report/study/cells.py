"""The cells and notes that the tables of all studies share."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

from ncs_sim.report.tables import MISSING, Entry, number
from ncs_sim.studies.seeds import interval

_MOST_ERRORS = 5

Naming = Callable[[str, int], str]
"""Fits a name into so many letters for the terminal, or leaves it whole for a paper."""


def whole(name: str, longest: int) -> str:
    return name


def plus_minus(point: Entry, metric: str, unit: str = "") -> str:
    """A mean, with the half-width of its interval if the seeds made any difference.

    An interval that would leave the metric's range is cut to it, and given by its two ends.
    """
    estimate = point.get(metric) or {"mean": None}
    if (mean := estimate["mean"]) is None:
        return MISSING
    spread, (low, high) = estimate["ci"] or 0.0, interval(estimate, metric)
    is_cut = (low, high) != (mean - spread, mean + spread)
    scale = {"%": 100.0, "days": 1 / 86_400}.get(unit, 1.0)
    if unit == "s" and 0 < mean < 1:
        scale, unit = (1e3, "ms") if mean >= 1e-3 else (1e6, "µs")
    mean, spread = mean * scale, spread * scale
    if is_cut:
        text = f"{mean:.3g} [{low * scale:.2g}, {high * scale:.3g}]"
    elif not (spread and mean):
        text = f"{mean:.3g}" if unit == "%" and mean < 99.9 else number(mean)
    elif not 1e-3 <= abs(mean) < 1e6 or spread >= 1e6:
        text = f"{mean:.3g} ± {spread:.1g}"
    else:
        # As many places as the spread needs, but no more than five figures in all.
        places = min(1 - math.floor(math.log10(spread)), 4 - math.floor(math.log10(abs(mean))))
        text = f"{mean:.{max(places, 0)}f} ± {spread:.{max(places, 0)}f}"
    return f"{text} {unit}".strip()


def cost_cell(point: Entry) -> str:
    if point["status"] == "ok":
        return plus_minus(point, "cost")
    share = f" {point['runs'] - point['runs_ok']}/{point['runs']}" if point["runs"] > 1 else ""
    return point["status"] + share


def seed_note(seeds: Sequence[int]) -> str:
    if len(seeds) == 1:
        return f"One seed, {seeds[0]}, so there are no confidence intervals."
    return (
        f"Means over {len(seeds)} seeds ± 95 % Student-t intervals. Without ±, all seeds gave the "
        "same."
    )


def error_notes(errors: Sequence[str]) -> list[str]:
    counts = Counter(errors)
    notes = [f"{n} failed: {error}" for error, n in counts.most_common(_MOST_ERRORS)]
    return notes + ["The rows give the other errors."] * (len(counts) > _MOST_ERRORS)


def stop_notes(points: Sequence[Entry]) -> list[str]:
    if not any(point["status"] in ("diverged", "zeno") for point in points):
        return []
    return ["Where a loop stopped there is no cost, and its load counts only until then."]


def guarantee_cell(point: Entry) -> str:
    return point["guarantee"] + " *" * _fell_back(point)


def rule_notes(points: Sequence[Entry]) -> list[str]:
    if not any(map(_fell_back, points)):
        return []
    return [
        "* A loop had no certificate for its delay there, and ran on the delay-free rule. That "
        "rule samples less, so its load and cost are those of another trigger."
    ]


def _fell_back(point: Entry) -> bool:
    return bool(point.get("delay_free", {}).get("mean"))


def special_columns(points: Sequence[Entry]) -> dict[str, list[str]]:
    """What a study of radios or of agents is about, if it is one."""
    wanted = (
        ("sensors' battery", "sensor_battery_life", "days"),
        ("disagreement", "disagreement", ""),
    )
    return {
        title: [plus_minus(point, metric, unit) for point in points]
        for title, metric, unit in wanted
        if any(point.get(metric, {}).get("mean") for point in points)
    }
