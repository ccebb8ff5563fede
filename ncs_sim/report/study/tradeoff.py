"""What a trade-off has to say."""

from collections.abc import Sequence

import numpy as np

from ncs_sim.report.findings import Findings
from ncs_sim.report.study.cells import (
    Naming,
    cost_cell,
    error_notes,
    guarantee_cell,
    plus_minus,
    rule_notes,
    seed_note,
    stop_notes,
)
from ncs_sim.report.study.labels import label_of, load_metric, setting_text
from ncs_sim.report.tables import MISSING, Entry, Table, listed

_MOST_NAMED = 4
_ALL_BUT_LOST = 8  # times a curve's best cost


def findings(summary: Entry, name: Naming) -> Findings:
    curves = summary["curves"]
    points = [point for curve in curves for point in curve["points"]]
    load = load_metric(points)
    reference = next(curve for curve in curves if curve["kind"] == "periodic")
    overview, rows = [], []
    for curve in curves:
        label, key = name(label_of(curve), 26), curve["parameter"] or ""
        values = [_value(curve, point) for point in curve["points"]]
        overview.append(
            [
                label,
                f"{name(key, 12)} {' to '.join(dict.fromkeys([values[0], values[-1]]))}".strip(),
                _range(_cost_ratios(curve, reference, load)) if curve is not reference else "1",
                _load(_lightest_certified([curve], load)[1], load),
            ]
        )
        rows += [
            [label, value, _load(point, load), cost_cell(point), guarantee_cell(point)]
            for value, point in zip(values, curve["points"], strict=True)
        ]
    notes = [
        "Costs are compared where the curves overlap, by interpolation of the means, and up to "
        f"{_ALL_BUT_LOST} times each curve's best."
    ]
    if not all(curve["same_in_all_loops"] for curve in curves):
        notes.append("Values are the first entry's. Each other entry's own value is scaled alike.")
    remarks = [seed_note(summary["seeds"]), *stop_notes(points), *rule_notes(points)]
    errors = error_notes([row["error"] for row in summary["rows"] if row["error"]])
    columns = ["trigger", "swept", "cost / periodic's", "lightest certified"]
    unit = "load" if load == "utilization" else "samples/s"
    return Findings(
        "Trade-off",
        _answer(curves, reference, load),
        summary["warnings"],
        [Table("Curves", columns, overview, notes + errors)],
        [Table("Points", ["trigger", "value", unit, "cost", "guarantee"], rows, remarks)],
    )


def _value(curve: Entry, point: Entry) -> str:
    return MISSING if point["value"] is None else setting_text(curve["parameter"], point["value"])


def _load(point: Entry | None, load: str) -> str:
    return plus_minus(point or {}, load, "%" if load == "utilization" else "")


def _cost_ratios(curve: Entry, reference: Entry, load: str) -> list[float]:
    """Each point's cost over that of the reference at the same load, where that reaches."""

    def known(of: Entry) -> list[tuple[float, float]]:
        pairs = ((point[load]["mean"], point["cost"]["mean"]) for point in of["points"])
        found = sorted((x, cost) for x, cost in pairs if x and cost)
        best = min((cost for _, cost in found), default=0.0)
        return [(x, cost) for x, cost in found if cost <= _ALL_BUT_LOST * best]

    if not (periodic := known(reference)):
        return []
    loads, costs = np.log(periodic).T
    return [
        cost / float(np.exp(np.interp(np.log(x), loads, costs)))
        for x, cost in known(curve)
        if periodic[0][0] <= x <= periodic[-1][0]
    ]


def _range(ratios: Sequence[float]) -> str:
    ends = (f"{pick(ratios):.3g}" for pick in (min, max)) if ratios else [MISSING]
    return " to ".join(dict.fromkeys(ends))


def _lightest_certified(curves: Sequence[Entry], load: str) -> tuple[str, Entry | None]:
    certified = [
        (label_of(curve), point)
        for curve in curves
        for point in curve["points"]
        if point["guarantee"] == "certified"
    ]
    return min(certified, key=lambda pair: pair[1][load]["mean"], default=("", None))


def _answer(curves: Sequence[Entry], reference: Entry, load: str) -> list[str]:
    ratios = [
        f"{_range(found)} for {label_of(curve)}"
        for curve in curves
        if curve is not reference and (found := _cost_ratios(curve, reference, load))
    ]
    if len(ratios) > _MOST_NAMED:
        ratios[_MOST_NAMED - 1 :] = ["as the table says for the others"]
    sentences = [
        f"At the same load, the cost over that of periodic sampling is {listed(ratios)}."
        if ratios
        else "No other curve reaches a load at which periodic sampling has a cost to compare with."
    ]
    label, lightest = _lightest_certified(curves, load)
    if lightest is None:
        return [*sentences, "No point is certified."]
    at = "a load of {}" if load == "utilization" else "{} samples a second"
    return [
        *sentences,
        f"The lightest certified point tried is that of {label}, at "
        f"{at.format(_load(lightest, load))} and a cost of {cost_cell(lightest)}.",
    ]
