"""Agents on a graph: their disagreement over time, and the amplification along a chain."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ncs_sim.report.run.curves import visible
from ncs_sim.report.run.view import View
from ncs_sim.report.style import COLORS, GREY, literal

_DECADES_FOR_LOG = 1.5


def graphs_of(view: View) -> list[dict[str, Any]]:
    """The summaries of the graphs that have an agent on show."""
    groups = {loop.group for loop in view.loops}
    return [graph for graph in view.summary.get("graphs", ()) if graph["name"] in groups]


def chains_of(view: View) -> list[dict[str, Any]]:
    return [graph for graph in graphs_of(view) if graph["amplification"] is not None]


def _color(view: View, place: int, graph: dict[str, Any]) -> str:
    color = COLORS[place % len(COLORS)]
    if place < len(COLORS):
        label = f"{literal(graph['name'])} ({graph['agents']:,} agents)"
        view.legend[label] = Line2D([], [], color=color, linewidth=1.6)
    return color


def draw_disagreement(view: View) -> Figure:
    figure, graphs = view.figure(2.9), graphs_of(view)
    axes, levels = figure.subplots(), []
    for place, graph in enumerate(graphs):
        time, spread = view.result.series[f"disagreement/{graph['name']}"]
        points = visible(time, spread, view.start, view.stop)
        axes.plot(*points.T, color=_color(view, place, graph))
        levels.append(points[:, 1])
        if graph["disagreement"]["final"] is None:
            view.notes.append("A curve ends where its first agent stopped.")
    shown = np.concatenate(levels)
    shown = shown[np.isfinite(shown)]
    if len(shown) and 0 < shown.min() < shown.max() / 10**_DECADES_FOR_LOG:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    names = dict.fromkeys(name for graph in graphs for name in graph["states"])
    axes.set_ylabel(f"disagreement in {literal(', '.join(names), 24)}")
    view.time_axis(axes)
    view.notes.append("The root mean square of the agents' distances from their average.")
    return figure


def draw_amplification(view: View) -> Figure:
    figure = view.figure(2.9)
    axes = figure.subplots()
    for place, graph in enumerate(chains_of(view)):
        ratios = np.array(graph["amplification"]["ratios"], dtype=float)
        marker = "o" if len(ratios) <= 60 else ""
        axes.plot(
            np.arange(len(ratios)) + 2, ratios, marker=marker, color=_color(view, place, graph)
        )
    axes.axhline(1, color=GREY, linestyle="--", linewidth=0.9)
    axes.update_datalim([(2, 1)])
    axes.margins(y=0.1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xlabel("agent")
    axes.set_ylabel("amplification")
    view.notes.append(
        "The root of an agent's cost over that of the agent before it. Above 1, a disturbance "
        "grows along the chain."
    )
    return figure
