"""The channel's load and its queue over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time
from ncs_sim.report.run.view import View, say_empty
from ncs_sim.report.style import GREY, INK, SLATE
from ncs_sim.report.tables import number, percent


def draw_load(view: View) -> Figure:
    figure = view.figure(3.8)
    upper, lower = figure.subplots(2)
    load_panel(view, upper)
    queue_panel(view, lower)
    view.time_axis(upper, labelled=False)
    view.time_axis(lower)
    figure.align_ylabels()
    return figure


def load_panel(view: View, axes: Axes) -> None:
    network = view.summary["network"]
    edges, load = view.channel.load(_edges(view))
    _area(axes, edges, 100 * load)
    axes.axhline(100 * network["utilization"], color=INK, linewidth=0.7, linestyle="--")
    axes.set_ylim(0, min(1.1 * 100 * max(load.max(), network["utilization"]), 103) or 103)
    axes.set_ylabel("busiest link's load (%)" if "links" in network else "channel load (%)")
    _caption(axes, f"run's mean {percent(network['utilization'])} (dashed)")
    view.notes.append(f"Load and queue are means over {show_time(edges[1] - edges[0])}.")


def queue_panel(view: View, axes: Axes) -> None:
    queue = view.summary["network"]["queue"]
    axes.set_ylabel("packets waiting")
    if not queue["max"]:
        say_empty(axes, "no packet had to wait")
        return
    edges, waiting = view.channel.queue_length(_edges(view))
    _area(axes, edges, waiting)
    axes.set_ylim(0, 1.1 * waiting.max() or 1)
    _caption(axes, f"run's mean {number(queue['mean'])}, at most {queue['max']:,} at once")


def _edges(view: View) -> Array:
    """The windows of the summary's peak where a page can show them, so that the two agree."""
    window, duration = view.summary["network"]["peak_window"], view.summary["duration"]
    count = (view.stop - view.start) / window
    if count < 20:
        return np.linspace(view.start, view.stop, 101)
    window *= np.ceil(count / 600)
    first, last = np.floor(view.start / window + 1e-6), np.ceil(view.stop / window - 1e-6)
    return np.minimum(np.arange(first, last + 1) * window, duration)


def _area(axes: Axes, edges: Array, values: Array) -> None:
    axes.stairs(values, edges, fill=True, color=GREY, alpha=0.3, linewidth=0)
    axes.stairs(
        values, edges, baseline=None, color=SLATE, linewidth=0.8 if len(values) < 150 else 0.5
    )


def _caption(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="right", fontsize=8)
