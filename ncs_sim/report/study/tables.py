"""The tables of compare, sweep and capacity. None is wider than 100 columns."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import Any

from ncs_sim.report.study.labels import has_load, setting_text, short_keys
from ncs_sim.report.tables import MISSING, Entry, Table, number, percent, seconds, shortened

_WIDTH = 100
_GAP = 2  # between two columns in the terminal
_MOST_POINTS = 100
_MOST_ERRORS = 5
_TIE = 0.01  # whole samples match two loads only about this well


def _plus_minus(estimate: Entry, unit: str = "") -> str:
    """A mean, with the half-width of its interval if the seeds made any difference."""
    mean, spread = estimate["mean"], estimate["ci"]
    if mean is None:
        return MISSING
    scale = 100.0 if unit == "%" else 1.0
    if unit == "s" and 0 < mean < 1:
        scale, unit = (1e3, "ms") if mean >= 1e-3 else (1e6, "µs")
    mean, spread = mean * scale, (spread or 0.0) * scale
    if not (spread and mean):
        text = f"{mean:.3g}" if unit == "%" and mean < 99.9 else number(mean)
    elif not 1e-3 <= abs(mean) < 1e6 or spread >= 1e6:
        text = f"{mean:.3g} ± {spread:.1g}"
    else:
        # As many places as the spread needs, but no more than five figures in all.
        places = min(1 - math.floor(math.log10(spread)), 4 - math.floor(math.log10(abs(mean))))
        text = f"{mean:.{max(places, 0)}f} ± {spread:.{max(places, 0)}f}"
    return f"{text} {unit}".strip()


def _cost(point: Entry) -> str:
    if point["status"] == "ok":
        return _plus_minus(point["cost"])
    share = f" {point['runs'] - point['runs_ok']}/{point['runs']}" if point["runs"] > 1 else ""
    return point["status"] + share


def _width(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> int:
    return sum(max(map(len, cells)) + _GAP for cells in zip(columns, *rows, strict=True))


def _seed_note(seeds: Sequence[int]) -> str:
    if len(seeds) == 1:
        return f"One seed, {seeds[0]}, so there are no confidence intervals."
    return (
        f"Means over {len(seeds)} seeds ± 95 % Student-t intervals. Without ±, all seeds gave the "
        "same."
    )


def _error_notes(errors: Sequence[str]) -> list[str]:
    counts = Counter(errors)
    notes = [f"{n} failed: {error}" for error, n in counts.most_common(_MOST_ERRORS)]
    return notes + ["The rows give the other errors."] * (len(counts) > _MOST_ERRORS)


def _stop_notes(points: Sequence[Entry]) -> list[str]:
    if not any(point["status"] in ("diverged", "zeno") for point in points):
        return []
    return ["Where a loop stopped there is no cost, and its load counts only until then."]


def comparison_tables(summary: Entry) -> list[Table]:
    triggers = summary["triggers"]
    names = [
        "↳ periodic, same load" if each["baseline_of"] else shortened(each["trigger"], 26)
        for each in triggers
    ]
    channel = [
        [
            name,
            _plus_minus(each["sample_rate"]),
            *(_plus_minus(each[key], "%") for key in ("utilization", "peak_utilization", "loss")),
        ]
        for name, each in zip(names, triggers, strict=True)
    ]
    control = [
        [
            name,
            *(_plus_minus(each[key], "s") for key in ("delay_mean", "delay_max")),
            _cost(each),
            each["guarantee"],
        ]
        for name, each in zip(names, triggers, strict=True)
    ]
    failed = [each for each in triggers if each["error"]]
    notes = [
        f"{each['trigger']} failed: {each['error']}"
        for each in failed
        if each["baseline_of"] not in [other["trigger"] for other in failed]
    ]
    tables = [
        Table(
            "Load",
            ["trigger", "samples/s", "load", "peak load", "loss"],
            channel,
            [_seed_note(summary["seeds"])],
        ),
        Table(
            "Control",
            ["trigger", "mean delay", "max delay", "cost", "guarantee"],
            control,
            _stop_notes(triggers) + notes,
        ),
        _against_baselines(triggers),
    ]
    return [table for table in tables if table.rows]


def _against_baselines(triggers: Sequence[Entry]) -> Table:
    by_name = {each["trigger"]: each for each in triggers}
    rows = []
    for baseline in triggers:
        if own := by_name.get(baseline["baseline_of"]):
            periods = [baseline[key] for key in baseline if key.partition("[")[0] == "period"]
            rows.append(
                [
                    shortened(own["trigger"], 26),
                    shortened(", ".join(seconds(period["mean"]) for period in periods), 30),
                    _plus_minus(own["cost_ratio"]),
                    _winner(own, baseline),
                ]
            )
    return Table(
        "Against periodic sampling at the same mean load",
        ["trigger", "matching period", "cost ratio", "lower cost"],
        rows,
        [
            "The ratio is the trigger's cost over its baseline's, seed by seed.",
            "Neither is lower if the ratio is within its interval, or 1 %, of one.",
        ],
    )


def _winner(own: Entry, baseline: Entry) -> str:
    ratio, spread = own["cost_ratio"]["mean"], own["cost_ratio"]["ci"] or 0.0
    if own["error"] or baseline["error"]:
        return MISSING
    if ratio is None:
        survived = own["status"] == "ok", baseline["status"] == "ok"
        return {(True, False): "the trigger", (False, True): "periodic"}.get(survived, MISSING)
    if abs(ratio - 1) <= max(spread, _TIE):
        return "neither"
    return "the trigger" if ratio < 1 else "periodic"


def sweep_tables(summary: Entry, points: Sequence[Entry]) -> list[Table]:
    """`points` holds the statistics of each point of the grid."""
    settings, seeds = summary["settings"], summary["seeds"]
    varying = {key: values for key, values in settings.items() if len(values) > 1} or settings
    listed = points[:_MOST_POINTS]
    columns, rows = _setting_columns(varying, len(listed))
    for title, cells in _metric_columns(listed).items():
        wider = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
        if _width([*columns, title], wider) <= _WIDTH:
            columns, rows = [*columns, title], wider
    notes = [
        f"Throughout, {key} = {setting_text(key, values[0])}."
        for key, values in settings.items()
        if key not in varying
    ]
    if len(points) > len(listed):
        notes.append(f"These are the first {len(listed)} points; the rows hold them all.")
    notes += [_seed_note(seeds), *_stop_notes(points)]
    notes += _error_notes([row["error"] for row in summary["rows"] if row["error"]])
    title = f"Sweep: {len(summary['rows']):,} run{'s' * (len(summary['rows']) > 1)}"
    return [Table(title, columns, rows, notes)]


def _setting_columns(
    settings: dict[str, list[Any]], count: int
) -> tuple[list[str], list[list[str]]]:
    texts = [
        [setting_text(key, value) for value in values[:count]] for key, values in settings.items()
    ]
    rows = [list(point) for point, _ in zip(product(*texts), range(count), strict=False)]
    columns = [shortened(key, 22) for key in short_keys(list(settings))]
    if columns and _width(columns, rows) > 0.6 * _WIDTH:
        return [shortened(", ".join(columns), 58)], [[shortened(", ".join(r), 58)] for r in rows]
    return columns, rows


def _metric_columns(points: Sequence[Entry]) -> dict[str, list[str]]:
    """The most important come first, since only as many are shown as fit."""

    def column(key: str, unit: str = "") -> list[str]:
        return [_plus_minus(point[key], unit) for point in points]

    loaded, lossy = has_load(points), any(point["loss"]["mean"] for point in points)
    load = {"load": column("utilization", "%")} if loaded else {"samples/s": column("sample_rate")}
    loss = {"loss": column("loss", "%")} if lossy else {}
    if not any(point["loop_count"]["mean"] for point in points):
        return {
            "status": [point["status"] for point in points],
            **load,
            "bit/s delivered": column("throughput"),
            **loss,
            "mean delay": column("traffic_delay_mean", "s"),
        }
    return {
        "cost": [_cost(point) for point in points],
        **load,
        "guarantee": [point["guarantee"] for point in points],
        **loss,
        "max delay": column("delay_max", "s"),
        **({"peak load": column("peak_utilization", "%")} if loaded else {}),
        "mean delay": column("delay_mean", "s"),
    }


def capacity_tables(summary: Entry) -> list[Table]:
    rows, notes = [], []
    for key in ("certified", "simulated"):
        count, reason = summary[key], summary[f"{key}_reason"]
        rows.append([key, f"{count:,}" if reason else f"{count:,} or more"])
        notes.append(
            f"{count + 1:,} {'is not certified' if key == 'certified' else 'fails in simulation'}: "
            f"{reason}."
            if reason
            else f"The {key} count reached max_count, where the search stops."
        )
    known = summary["cost_limits"].items()
    limits = [f"{number(limit)} for {name}" for name, limit in known if limit is not None]
    if limits:
        notes.append(f"The cost limit of a copy is {', '.join(limits)}.")
    notes.append("Both searches assume that more copies never help. A simulation is no proof.")

    tried = []
    for count in sorted({row["count"] for row in summary["rows"]}):
        at_count = [row for row in summary["rows"] if row["count"] == count]
        proof = next((row for row in at_count if row["method"] == "certify"), None)
        runs = [row for row in at_count if row["method"] == "simulate"]
        tried.append([f"{count:,}", *_proof_cells(proof), *_run_cells(runs)])
    columns = ["copies", "certified", "delay bound", "runs well", "load", "max delay", "max cost"]
    return [
        Table(f"Capacity for {shortened(summary['loop'], 40)}", ["count", "copies"], rows, notes),
        Table("Counts tried", columns, tried, ["Simulated figures are the worst over the seeds."]),
    ]


def _proof_cells(proof: Entry | None) -> list[str]:
    if proof is None:
        return ["", ""]
    return ["yes" if proof["passed"] else "no", seconds(proof["worst_delay"])]


def _run_cells(runs: Sequence[Entry]) -> list[str]:
    if not runs:
        return [""] * 4

    def worst(key: str) -> float | None:
        values = [run[key] for run in runs]
        return None if None in values else max(values)

    stopped = next((run["status"] for run in runs if run["status"] != "ok"), "")
    return [
        "yes" if all(run["passed"] for run in runs) else "no",
        percent(worst("utilization")),
        seconds(worst("delay_max")),
        stopped or number(worst("cost_max")),
    ]
