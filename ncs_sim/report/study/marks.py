"""What all studies' figures share: estimates as arrays, scales, and marks for stopped runs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ncs_sim.core.matrices import Array
from ncs_sim.report.study.labels import metric_label
from ncs_sim.report.style import COLORS
from ncs_sim.report.tables import Entry

Drawings = dict[str, tuple[str, Callable[..., Figure]]]
_MARKERS = "osD^vPh"
_LARGEST = 1e150  # matplotlib's own arithmetic overflows near the end of the floats


def look(index: int) -> dict[str, Any]:
    """Colours and markers repeat at different rates, so 42 series stay apart."""
    return {"color": COLORS[index % len(COLORS)], "marker": _MARKERS[index % len(_MARKERS)]}


def estimates(points: Sequence[Entry], metric: str) -> tuple[Array, Array]:
    """Means, NaN where there is none, and half-widths, in the unit of the metric's label."""
    pairs = [(point[metric]["mean"], point[metric]["ci"] or 0.0) for point in points]
    means, spreads = np.minimum(np.array(pairs, dtype=float), _LARGEST).T * metric_label(metric)[1]
    return means, spreads


def needs_log(values: Array | Sequence[float]) -> bool:
    known = np.asarray(values, dtype=float)
    known = known[np.isfinite(known)]
    return bool(known.size and known.min() > 0 and known.max() > 50 * known.min())


def fit_scale(axes: Axes, which: str, values: Array | Sequence[float]) -> None:
    """Logarithmic, with plain numbers, if the values span more than a factor of 50."""
    if not needs_log(values):
        axes.ticklabel_format(axis="x" if which == "x" else "y", useOffset=False)
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    if which == "y" and np.nanmax(values) < 300 * np.nanmin(values):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def mark_missing(axes: Axes, x: Array | Sequence[float], color: str) -> None:
    """Crosses on the top edge, for runs that have no value to plot."""
    if len(x):
        transform = axes.get_xaxis_transform()
        axes.plot(x, np.ones(len(x)), "x", color=color, ms=6, transform=transform, clip_on=False)
        axes.set_title("× a loop stopped, or the run failed", loc="right", fontsize=7.5)
