"""Sampling intervals over time, and V against the bound that chose them."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ncs_sim.core.matrices import Array
from ncs_sim.report.run.curves import COLUMNS, band, visible
from ncs_sim.report.run.view import MOST_CURVES, Series, View, say_empty
from ncs_sim.report.style import INK, literal
from ncs_sim.report.tables import ratio

if TYPE_CHECKING:
    from ncs_sim.results.loop_result import LoopResult

_MOST_DOTS = 20_000
_MOST_RATIOS = MOST_CURVES // 5
# This far below its peak, V is the integrator's error, and its ratio to the bound means nothing.
_NOISE = 1e-14


def draw_intervals(view: View) -> Figure:
    figure = view.figure(3.0)
    axes = figure.subplots()
    interval_panel(view, axes)
    view.time_axis(axes)
    return figure


def interval_panel(view: View, axes: Axes) -> None:
    found = [(series, *_intervals(view, series)) for series in view.series]
    lengths = np.concatenate([entry[2] for entry in found])
    if not len(lengths):
        axes.set_ylabel("sampling interval")
        say_empty(axes, "no loop sampled twice")
        return
    longest = lengths.max()
    unit, size = ("s", 1.0) if longest >= 0.1 else ("ms", 1e-3) if longest >= 1e-4 else ("µs", 1e-6)
    for series, time, length in found:
        view.name_in_legend(series)
        if len(lengths) > _MOST_DOTS:
            middle, low, mean, high = band(time, length / size, view.start, view.stop)
            axes.fill_between(middle, low, high, color=series.color, alpha=0.25, linewidth=0)
            axes.plot(middle, mean, color=series.color)
            view.notes.append(f"Range and mean of {len(lengths):,} intervals.")
            continue
        if len(series.loops) == 1:
            axes.plot(time, length / size, color=series.color, linewidth=0.5, alpha=0.5)
        axes.plot(
            time,
            length / size,
            ".",
            color=series.color,
            markersize=5 if len(lengths) < 400 else 3,
            markeredgewidth=0,
            alpha=1.0 if len(series.loops) == 1 else 0.55,
            rasterized=len(lengths) > 5000,
        )
    if longest > 200 * lengths.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.08 * longest / size)
    axes.set_ylabel(f"sampling interval ({unit})")


def _intervals(view: View, series: Series) -> tuple[Array, Array]:
    """Each interval that begins in the view, and its length."""
    time = np.concatenate([loop.sample_times[:-1] for loop in series.loops])
    length = np.concatenate([np.diff(loop.sample_times) for loop in series.loops])
    inside = (time >= view.start) & (time <= view.stop)
    return time[inside], length[inside]


def audited(view: View) -> list["LoopResult"]:
    """The loops that have a bound, those nearest to breaking it first."""
    loops = [loop for loop in view.loops if _ratio(loop) is not None]
    return sorted(loops, key=_ratio, reverse=True)


def _ratio(loop: "LoopResult") -> float:
    return loop.metrics["guarantee"]["worst_ratio"]


def draw_lyapunov(view: View) -> Figure:
    ranked = audited(view)
    leading = ranked if len(ranked) <= 3 else ranked[:1]
    figure = view.figure(2.4 + 1.7 * len(leading))
    *upper, lower = figure.subplots(len(leading) + 1, height_ratios=[1.3] * len(leading) + [1])
    colors = {loop.name: series for series in view.series for loop in series.loops}
    for axes, loop in zip(upper, leading, strict=True):
        _value_panel(view, axes, loop, colors[loop.name].color)
    if len(leading) < len(ranked):
        upper[0].set_title(f"the worst of {len(ranked):,} loops", loc="right", fontsize=8)
    view.notes.append("At a sample the bound starts afresh, which the worst ratio leaves out.")
    compared = ranked[:_MOST_RATIOS]
    if len(compared) < len(ranked):
        view.notes.append(f"Ratios of the {len(compared)} loops that come nearest to their bound.")
    for loop in compared:
        series = colors[loop.name]
        view.name_in_legend(series)
        time, value, bound = loop.lyapunov
        with np.errstate(all="ignore"):
            telling = value > _NOISE * np.max(value[np.isfinite(value)], initial=0.0)
            share = np.where(telling, value / bound, np.nan)
        if not telling[(time >= view.start) & (time <= view.stop)].all():
            view.notes.append("No ratio where V is below $10^{-14}$ of its peak.")
        points = visible(time, share, view.start, view.stop, COLUMNS // 2)
        alpha = min(len(series.loops), _MOST_RATIOS) ** -0.4
        lower.plot(*points.T, color=series.color, linewidth=0.6, alpha=alpha)
    lower.axhline(1, color=INK, linewidth=0.9)
    view.marks["bound"] = Line2D([], [], color=INK, linewidth=0.9)
    if lower.get_ylim()[1] > 20:
        lower.set_yscale("log")
    else:
        lower.set_ylim(0, max(1.1, lower.get_ylim()[1]))
    lower.set_ylabel("V / bound")
    view.time_axis(lower)
    figure.align_ylabels()
    return figure


def _value_panel(view: View, axes: Axes, loop: "LoopResult", color: object) -> None:
    time, value, bound = loop.lyapunov
    values, bounds = (visible(time, row, view.start, view.stop) for row in (value, bound))
    axes.plot(*bounds.T, color=INK, linewidth=0.9)
    axes.plot(*values.T, color=color)
    positive = values[values[:, 1] > 0, 1]
    if len(positive):
        axes.set_yscale("log", nonpositive="mask")
        floor = positive.max() * 1e-24
        axes.set_ylim(bottom=max(floor, axes.get_ylim()[0]))
    status = loop.metrics["guarantee"]["status"]
    title = f"{literal(loop.name)}: {status}, worst V / bound = {ratio(_ratio(loop))}"
    axes.set_title(title)
    axes.set_ylabel("V")
    view.time_axis(axes, labelled=False)
