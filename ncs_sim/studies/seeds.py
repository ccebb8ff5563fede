"""Which seeds a study runs, and the statistics over them."""

import math
import statistics
from collections.abc import Iterable, Sequence
from itertools import islice

from ncs_sim.core.errors import ScenarioError, shown, under
from ncs_sim.core.plain import finite
from ncs_sim.core.units import parse_integer
from ncs_sim.studies.metrics import GUARANTEES, NUMBERS, SHARES, STATUSES, Row, worst

MAX_RUNS = 100_000
CONFIDENCE = 0.95


def check_size(runs: int, key: str = "") -> None:
    if runs > MAX_RUNS:
        raise ScenarioError(
            f"the study needs at least {runs:,} runs, past the limit of {MAX_RUNS:,}; give fewer "
            "values or seeds, or split it into several studies",
            key,
        )


def seed_list(seeds: int | Iterable[object], first: int) -> list[int]:
    """A count runs from the seed `first` upward."""
    with under("seeds"):
        if isinstance(seeds, str) or not isinstance(seeds, Iterable):
            if (count := parse_integer(seeds)) < 1:
                raise ScenarioError(f"{count} is too few; give 1 or more, or a list of seeds")
            check_size(count)
            seeds = range(first, first + count)
        listed = [parse_integer(seed) for seed in islice(seeds, MAX_RUNS + 1)]
        check_size(len(listed))
        # A repeated seed would narrow the confidence intervals for nothing.
        if not listed or min(listed) < 0 or len(set(listed)) < len(listed):
            raise ScenarioError(
                f"{shown(listed)} does not fit; list different whole numbers of 0 or more"
            )
    return listed


def estimate(values: Sequence[float | None]) -> Row:
    """The mean, and the half-width of its Student-t interval. One missing value voids both."""
    known = [value for value in values if value is not None]
    if len(known) < len(values):
        return {"mean": None, "ci": None}
    if len(known) == 1:
        return {"mean": known[0], "ci": None}
    from scipy.special import stdtrit

    quantile = float(stdtrit(len(known) - 1, (1 + CONFIDENCE) / 2))
    error = statistics.stdev(known) / math.sqrt(len(known))
    return {"mean": statistics.mean(known), "ci": finite(quantile * error)}


def interval(statistic: Row, metric: str) -> tuple[float, float]:
    """The ends of an estimate's interval, cut to the values that the metric can take."""
    mean, spread = statistic["mean"], statistic["ci"] or 0.0
    most = max(1.0, mean) if metric in SHARES else math.inf
    return max(mean - spread, min(mean, 0.0)), min(mean + spread, most)


def over_seeds(rows: Sequence[Row]) -> Row:
    """The statistics of rows that differ only in their seed."""
    return {
        "status": worst((row["status"] for row in rows), STATUSES),
        "runs": len(rows),
        "runs_ok": sum(row["status"] == "ok" for row in rows),
        "guarantee": worst((row["guarantee"] or "none" for row in rows), GUARANTEES),
        "error": next((row["error"] for row in rows if row["error"]), None),
        **{key: estimate([row.get(key) for row in rows]) for key in NUMBERS},
    }
