"""Each network's load and its queue over time."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time
from ncs_sim.network.log import ChannelLog
from ncs_sim.report.run.tables import networks_of
from ncs_sim.report.run.view import View, say_empty
from ncs_sim.report.style import COLORS, GREY, INK, SLATE, literal
from ncs_sim.report.tables import Entry, number, percent


class _ShownNetwork(NamedTuple):
    summary: Entry
    log: ChannelLog


def draw_load(view: View) -> Figure:
    """One network's load above its queue, or a row of the two for each of several."""
    networks = _busiest(view)
    if len(networks) == 1:
        figure = view.figure(3.8)
        grid = figure.subplots(2).reshape(1, 2)
        lowest = [grid[0, 1]]
    else:
        figure = view.figure(0.7 + 1.5 * len(networks))
        grid = figure.subplots(len(networks), 2)
        lowest = list(grid[-1])
    for (load, queue), network in zip(grid, networks, strict=True):
        _load_of(view, load, network)
        _queue_of(view, queue, network)
        if len(networks) > 1:
            load.set_title(literal(network.log.name, 18))
    for axes in grid.flat:
        view.time_axis(axes, labelled=axes in lowest)
    figure.align_ylabels()
    return figure


def load_panel(view: View, axes: Axes) -> None:
    """All networks in one panel."""
    networks = _busiest(view)
    if len(networks) == 1:
        _load_of(view, axes, networks[0])
        return
    curves = [network.log.load(_edges(view)) for network in networks]
    _overlay(axes, networks, [(edges, 100 * load) for edges, load in curves], "load (%)")


def queue_panel(view: View, axes: Axes) -> None:
    networks = _busiest(view)
    if len(networks) == 1:
        _queue_of(view, axes, networks[0])
        return
    curves: list[tuple[Array, Array]] = [
        network.log.queue_length(_edges(view)) for network in networks
    ]
    _overlay(axes, networks, curves, "packets waiting")


def _busiest(view: View) -> list[_ShownNetwork]:
    networks = list(map(_ShownNetwork, networks_of(view.summary), view.channels))
    if len(networks) > len(COLORS):
        view.notes.append(f"The {len(COLORS)} busiest of the {len(networks)} networks.")
        networks.sort(key=lambda network: -network.summary["utilization"])
    return networks[: len(COLORS)]


def _overlay(
    axes: Axes, networks: list[_ShownNetwork], curves: list[tuple[Array, Array]], label: str
) -> None:
    for network, (edges, values), color in zip(networks, curves, COLORS, strict=False):
        name = literal(network.log.name, 12)
        axes.stairs(values, edges, baseline=None, color=color, linewidth=0.8, label=name)
    axes.set_ylim(0, 1.1 * max(values.max() for _, values in curves) or 1)
    axes.set_ylabel(label)
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.2,
    )


def _load_of(view: View, axes: Axes, network: _ShownNetwork) -> None:
    mean = network.summary["utilization"]
    edges, load = network.log.load(_edges(view))
    _area(axes, edges, 100 * load)
    axes.axhline(100 * mean, color=INK, linewidth=0.7, linestyle="--")
    axes.set_ylim(0, min(1.1 * 100 * max(load.max(), mean), 103) or 103)
    axes.set_ylabel("busiest link's load (%)" if "links" in network.summary else "channel load (%)")
    _caption(axes, f"run's mean {percent(mean)} (dashed)")


def _queue_of(view: View, axes: Axes, network: _ShownNetwork) -> None:
    queue = network.summary["queue"]
    axes.set_ylabel("packets waiting")
    if not queue["max"]:
        where = " at its sender" if "links" in network.summary else ""
        say_empty(axes, f"no packet had to wait{where}")
        return
    edges, waiting = network.log.queue_length(_edges(view))
    _area(axes, edges, waiting)
    axes.set_ylim(0, 1.1 * waiting.max() or 1)
    _caption(axes, f"run's mean {number(queue['mean'])}, at most {queue['max']:,} at once")


def _edges(view: View) -> Array:
    """The windows of the summary's peak where a page can show them, so that the two agree."""
    window, duration = view.summary["network"]["peak_window"], view.summary["duration"]
    count = (view.stop - view.start) / window
    if count < 20:
        edges = np.linspace(view.start, view.stop, 101)
    else:
        window *= np.ceil(count / 600)
        first, last = np.floor(view.start / window + 1e-6), np.ceil(view.stop / window - 1e-6)
        edges = np.minimum(np.arange(first, last + 1) * window, duration)
    view.notes.append(f"Network curves are means over {show_time(edges[1] - edges[0])}.")
    return edges


def _area(axes: Axes, edges: Array, values: Array) -> None:
    axes.stairs(values, edges, fill=True, color=GREY, alpha=0.3, linewidth=0)
    axes.stairs(
        values, edges, baseline=None, color=SLATE, linewidth=0.8 if len(values) < 150 else 0.5
    )


def _caption(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="right", fontsize=8)
