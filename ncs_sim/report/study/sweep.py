"""What a sweep has to say."""

from collections.abc import Callable, Sequence
from itertools import islice, product

from ncs_sim.report.findings import Findings
from ncs_sim.report.study.cells import (
    Naming,
    cost_cell,
    error_notes,
    guarantee_cell,
    plus_minus,
    rule_notes,
    seed_note,
    special_columns,
    stop_notes,
    whole,
)
from ncs_sim.report.study.labels import has_load, setting_text, short_keys
from ncs_sim.report.tables import Entry, Table, counted, listed, number, percent, seconds
from ncs_sim.studies.sweep import grid_points

_WIDTH = 100
_GAP = 2  # between two columns in the terminal
_MOST_POINTS = 100


def findings(summary: Entry, name: Naming) -> Findings:
    settings, points = summary["settings"], grid_points(summary)
    varying = {key: values for key, values in settings.items() if len(values) > 1} or settings
    shown = points if name is whole else points[:_MOST_POINTS]
    columns, rows = _setting_columns(varying, len(shown), name)
    for title, cells in _metric_columns(shown).items():
        wider = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
        if name is whole or _width([*columns, title], wider) <= _WIDTH:
            columns, rows = [*columns, title], wider
    notes = [
        f"Throughout, {key} = {setting_text(key, values[0])}."
        for key, values in settings.items()
        if key not in varying
    ]
    if len(points) > len(shown):
        notes.append(f"These are the first {len(shown)} points; the rows hold them all.")
    notes += [seed_note(summary["seeds"]), *stop_notes(points), *rule_notes(points)]
    notes += error_notes([row["error"] for row in summary["rows"] if row["error"]])
    table = Table(f"Sweep: {counted(len(summary['rows']), 'run')}", columns, rows, notes)
    return Findings("Sweep", _answer(varying, points), summary["warnings"], [table])


def _answer(settings: dict[str, list[object]], points: Sequence[Entry]) -> list[str]:
    keys = dict(zip(settings, short_keys(list(settings)), strict=True))

    def at(index: int) -> str:
        values = next(islice(product(*settings.values()), index, None))
        pairs = zip(settings, values, strict=True)
        text = ", ".join(f"{keys[key]} = {setting_text(key, value)}" for key, value in pairs)
        return f" at {text}" if text else ""

    def span(metric: str, what: str, text: Callable[[float], str]) -> str:
        means = {
            k: p[metric]["mean"] for k, p in enumerate(points) if p[metric]["mean"] is not None
        }
        if not means:
            return ""
        low, high = (pick(means, key=means.__getitem__) for pick in (min, max))
        if text(means[low]) == text(means[high]):
            return f"The {what} is {text(means[low])}."
        return f"The {what} runs from {text(means[low])}{at(low)} to {text(means[high])}{at(high)}."

    load = span("utilization", "load", percent) if has_load(points) else ""
    counts = {
        "certified": sum(point["guarantee"] == "certified" for point in points),
        "on the delay-free rule": sum(bool(point["delay_free"]["mean"]) for point in points),
        "with a loop that stopped": sum(p["status"] in ("diverged", "zeno") for p in points),
        "with a run that failed": sum(point["status"] == "error" for point in points),
    }
    tally = [f"{n:,} {what}" for what, n in counts.items() if n or what == "certified"]
    if all(point["guarantee"] == "none" for point in points):
        tally[0] = f"{len(points):,} without a proof, which `ncs-sim certify` may find"
    sentences = [
        span("cost", "mean cost", number) or span("traffic_delay_mean", "mean delay", seconds),
        load or span("sample_rate", "number of samples a second", number),
        f"The sweep has {counted(len(points), 'point')}: {listed(tally)}.",
    ]
    return list(filter(None, sentences))


def _width(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> int:
    return sum(max(map(len, cells)) + _GAP for cells in zip(columns, *rows, strict=True))


def _setting_columns(
    settings: dict[str, list[object]], count: int, name: Naming
) -> tuple[list[str], list[list[str]]]:
    texts = [
        [name(setting_text(key, value, 100), 24) for value in values[:count]]
        for key, values in settings.items()
    ]
    rows = [list(point) for point, _ in zip(product(*texts), range(count), strict=False)]
    columns = [name(key, 22) for key in short_keys(list(settings))]
    if columns and _width(columns, rows) > 0.6 * _WIDTH:
        return [name(", ".join(columns), 58)], [[name(", ".join(r), 58)] for r in rows]
    return columns, rows


def _metric_columns(points: Sequence[Entry]) -> dict[str, list[str]]:
    """The most important come first, since only as many are shown as fit."""

    def column(key: str, unit: str = "") -> list[str]:
        return [plus_minus(point, key, unit) for point in points]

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
        "cost": [cost_cell(point) for point in points],
        **load,
        "guarantee": [guarantee_cell(point) for point in points],
        **special_columns(points),
        **loss,
        "max delay": column("delay_max", "s"),
        **({"peak load": column("peak_utilization", "%")} if loaded else {}),
        "mean delay": column("delay_mean", "s"),
        "mean age": column("age_mean", "s"),
    }
