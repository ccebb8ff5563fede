"""The figure of a trade-off, as wide as one column of a journal."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ncs_sim.core.matrices import Array
from ncs_sim.report.findings import Drawing
from ncs_sim.report.study.labels import label_of, load_metric, metric_label
from ncs_sim.report.study.marks import (
    estimates,
    fit_scale,
    legend_label,
    look,
    mark_delay_free,
    mark_missing,
    on_delay_free_rule,
)
from ncs_sim.report.style import COLUMN_WIDTH, GREY, INK, new_figure, styled
from ncs_sim.report.tables import Entry

_HIGHEST = 4.0  # times the dearest curve's best cost; above that a loop is all but lost


def drawings(summary: Entry) -> list[Drawing]:
    caption = (
        "Cost against load as each trigger's parameter varies; lower left is better. Filled "
        "markers are certified. Bands are 95 % confidence intervals of the cost."
    )
    return [Drawing("tradeoff", caption, partial(_curves, summary["curves"]))]


def _curves(curves: list[Entry], shown: bool) -> Figure:
    points = [point for curve in curves for point in curve["points"]]
    load = load_metric(points)
    labels = [legend_label(label_of(curve), 40) for curve in curves]
    across = 2 if max(map(len, labels)) <= 20 else 1
    lines = (sum(label.count("\n") + 1 for label in labels) + 2) / across
    with styled():
        figure = new_figure(COLUMN_WIDTH, 2.55 + 0.16 * lines, shown=shown)
        axes, handles = figure.subplots(), []
        reference = next(curve for curve in curves if curve["kind"] == "periodic")
        others = (look(number) for number in range(len(curves)))
        for curve, label in zip(curves, labels, strict=True):
            style = (
                {"color": INK, "marker": "o", "ls": "--"} if curve is reference else next(others)
            )
            _draw_curve(axes, curve["points"], load, style)
            handles.append(Line2D([], [], label=label, fillstyle="left", mfcalt="white", **style))
        for face, label in ((GREY, "certified"), ("white", "not certified")):
            handles.append(Line2D([], [], ls="", marker="o", color=GREY, mfc=face, label=label))
        x, y = estimates(points, load)[0], estimates(points, "cost")[0]
        swapped = on_delay_free_rule(points)
        for ring in mark_delay_free(axes, x[swapped], y[swapped]):
            ring.set_label("delay-free rule")
            handles.append(ring)
        fit_scale(axes, "x", x[np.isfinite(y)], spread=4)
        _frame_costs(axes, curves, y)
        axes.set(xlabel=metric_label(load)[0], ylabel=metric_label("cost")[0])
        figure.legend(handles=handles, loc="outside upper center", ncols=across, labelspacing=0.3)
    return figure


def _draw_curve(axes: Axes, points: list[Entry], load: str, style: dict[str, Any]) -> None:
    """In the order of the parameter, so that a curve that folds back is seen to."""
    x, (y, (down, up)) = estimates(points, load)[0], estimates(points, "cost")
    color, certified = style["color"], np.array([p["guarantee"] == "certified" for p in points])
    axes.fill_between(x, y - down, y + up, color=color, alpha=0.15, linewidth=0)
    axes.plot(x, y, mfc="white", mew=0.8, **style)
    axes.plot(x[certified], y[certified], style["marker"], color=color)
    mark_missing(axes, x[np.isnan(y) & np.isfinite(x)], color)


def _frame_costs(axes: Axes, curves: list[Entry], costs: Array) -> None:
    """Keep a loop that is nearly lost from flattening every curve."""
    own = (estimates(curve["points"], "cost")[0] for curve in curves)
    best = [float(np.nanmin(each)) for each in own if np.isfinite(each).any()]
    if not best or min(best) <= 0:
        return
    top = min(float(np.nanmax(costs)), _HIGHEST * max(best))
    fit_scale(axes, "y", [min(best), top], spread=10)
    margin = (top / min(best)) ** 0.06 * 1.01
    axes.set_ylim(min(best) / margin, top * margin)
