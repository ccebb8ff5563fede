"""What all studies' figures share: estimates as arrays, scales, and marks for stopped runs."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

from ncs_sim.core.matrices import Array
from ncs_sim.report.study.labels import metric_label
from ncs_sim.report.style import COLORS, INK, literal
from ncs_sim.report.tables import Entry
from ncs_sim.studies.seeds import interval

_MARKERS = "osD^vPh"
_LARGEST = 1e150  # matplotlib's own arithmetic overflows near the end of the floats


def look(index: int) -> dict[str, Any]:
    """Colours and markers repeat at different rates, so 42 series stay apart."""
    return {"color": COLORS[index % len(COLORS)], "marker": _MARKERS[index % len(_MARKERS)]}


def estimates(points: Sequence[Entry], metric: str) -> tuple[Array, Array]:
    """Means, NaN where there is none, in the unit of the metric's label; and in two rows, how
    far their intervals reach down and up."""
    rows = [
        (np.nan,) * 3 if each["mean"] is None else (each["mean"], *interval(each, metric))
        for each in (point[metric] for point in points)
    ]
    means, lows, highs = np.minimum(np.array(rows, float), _LARGEST).T * metric_label(metric)[1]
    return means, np.array([means - lows, highs - means])


def legend_label(text: str, width: int) -> str:
    """Wrapped and never cut, since its end may be all that tells it from the others."""
    lines = textwrap.wrap(text, width, break_on_hyphens=False) or [text]
    return "\n".join(literal(line, width) for line in lines)


def on_delay_free_rule(points: Sequence[Entry]) -> NDArray[np.bool_]:
    return np.array([bool(point.get("delay_free", {}).get("mean")) for point in points])


def mark_delay_free(axes: Axes, x: Array, y: Array) -> list[Line2D]:
    """Rings round the runs in which a loop fell to the delay-free rule, and their legend entry."""
    if not len(x):
        return []
    ring: dict[str, Any] = {"mfc": "none", "mec": INK, "mew": 0.7, "ms": 10}
    return axes.plot(x, y, "o", label="on the delay-free rule, unproved", **ring)


def needs_log(values: Array | Sequence[float], spread: float = 50) -> bool:
    known = np.asarray(values, dtype=float)
    known = known[np.isfinite(known)]
    return bool(known.size and known.min() > 0 and known.max() > spread * known.min())


def fit_scale(axes: Axes, which: str, values: Array | Sequence[float], spread: float = 50) -> None:
    """Logarithmic, with plain numbers, if the values span more than the factor `spread`."""
    if not needs_log(values, spread):
        axes.ticklabel_format(axis="x" if which == "x" else "y", useOffset=False)
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    if not needs_log(values):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif which == "y" and not needs_log(values, 300):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def mark_missing(axes: Axes, x: Array | Sequence[float], color: str) -> None:
    """Crosses on the top edge, for runs that have no value to plot."""
    if len(x):
        transform = axes.get_xaxis_transform()
        axes.plot(x, np.ones(len(x)), "x", color=color, ms=6, transform=transform, clip_on=False)
        axes.set_title("× a loop stopped, or the run failed", loc="right", fontsize=7.5)
