"""A switched network, with the load of each direction of each link."""

from collections import Counter
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from ncs_sim.report.run.view import View
from ncs_sim.report.style import BLUE, INK, SKY, SLATE, literal
from ncs_sim.report.tables import percent

_MOST_NODES, _MOST_LEAVES, _MOST_FIGURES = 60, 12, 40
_SHADES = LinearSegmentedColormap.from_list("load", ["#B4D8EE", SKY, BLUE, "#08264A"])

Loads = dict[tuple[str, str], float]


def draw_topology(view: View) -> Figure:
    links = view.summary["network"]["links"]
    loads = {(link["source"], link["target"]): 100 * link["utilization"] for link in links}
    degrees = Counter(source for source, _ in loads)
    loads, labels = _simplified(view, loads, degrees)
    graph = nx.Graph(list(loads))
    places = _layout(graph)
    figure = view.figure(3.2 if len(graph) <= 4 else 4.6 if len(graph) <= 20 else 6.0)
    axes = figure.subplots()
    scale = ScalarMappable(Normalize(0, max(loads.values()) or 100), _SHADES)
    written = sum(map(bool, loads.values())) <= _MOST_FIGURES
    for (source, target), load in loads.items():
        _arrow(axes, places[source], places[target], load, scale, written)
    for node, place in places.items():
        switch = degrees[node] > 1
        axes.annotate(
            labels.get(node) or literal(node, 20),
            place,
            ha="center",
            va="center",
            fontsize=7.5 if len(graph) <= 20 else 6,
            color="white" if switch else INK,
            bbox={
                "boxstyle": "square,pad=0.35" if switch else "round,pad=0.3",
                "facecolor": SLATE if switch else "white",
                "edgecolor": SLATE,
                "linewidth": 0.6,
            },
            annotation_clip=False,
        )
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.12, 1.12))
    axes.set_axis_off()
    figure.colorbar(scale, ax=axes, label="load over the run (%)", shrink=0.7, aspect=28)
    return figure


def _simplified(view: View, loads: Loads, degrees: Counter[str]) -> tuple[Loads, dict[str, str]]:
    """Crowds of end stations become one node, and of the rest the busiest links are kept."""

    def busiest(ends: tuple[str, str]) -> float:
        return max(loads[ends], loads[ends[::-1]])

    leaves: dict[str, list[str]] = {}
    for hub, leaf in sorted(loads, key=busiest, reverse=True):
        if degrees[leaf] == 1 and degrees[hub] > 1:
            leaves.setdefault(hub, []).append(leaf)
    room = min(max(_MOST_NODES // 2 // max(len(leaves), 1), 2), _MOST_LEAVES)
    pools: dict[str, str] = {}
    labels = {}
    for hub, stations in leaves.items():
        if len(stations) > room and len(degrees) > _MOST_NODES // 3:
            pool = f"\0{hub}"  # no name of a user's holds this sign
            pools |= dict.fromkeys(stations[room - 1 :], pool)
            labels[pool] = f"{len(stations) - room + 1:,} more"
            view.notes.append("A node that stands for several stations has their greatest load.")
    pooled: Loads = {}
    for (source, target), load in loads.items():
        ends = pools.get(source, source), pools.get(target, target)
        pooled[ends] = max(pooled.get(ends, 0.0), load)
    loads = pooled
    nodes: set[str] = set()
    for ends in sorted(loads, key=busiest, reverse=True):
        if len(nodes.union(ends)) > _MOST_NODES:
            view.notes.append(f"Only the busiest part of the {len(degrees):,} nodes.")
            break
        nodes.update(ends)
    return {ends: load for ends, load in loads.items() if nodes.issuperset(ends)}, labels


def _layout(graph: nx.Graph) -> dict[str, Any]:
    """Places in the square from -1 to 1, with the network's long side across the page."""
    lengths = dict(nx.all_pairs_shortest_path_length(graph))
    apart = 1 + max(max(row.values()) for row in lengths.values())
    distances = {a: {b: lengths[a].get(b, apart) for b in graph} for a in graph}
    order = list(nx.dfs_preorder_nodes(graph))
    found = nx.kamada_kawai_layout(graph, distances, nx.circular_layout(order))
    points = np.array(list(found.values()))
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points)[2].T
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    reach = np.abs(points).max(axis=0)
    return dict(zip(found, points / np.maximum(reach, 0.3 * reach.max()), strict=True))


def _arrow(axes: Axes, a: Any, b: Any, load: float, scale: ScalarMappable, written: bool) -> None:
    """Each direction keeps to its right, and has its head and its figure part of the way along."""
    along = (b - a) / (np.hypot(*(b - a)) or 1.0)
    aside = 0.011 * np.array([along[1], -along[0]])
    color: Any = scale.to_rgba(np.array(load)) if load else "#D5D9DE"
    width = 0.7 + 1.5 * load / scale.get_clim()[1]
    axes.plot(*np.transpose([a + aside, b + aside]), color=color, linewidth=width)
    if not load:
        return
    tip = a + 0.66 * (b - a) + aside
    head = {"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0, "linewidth": 0.5}
    axes.annotate("", tip, tip - 0.01 * along, arrowprops={**head, "mutation_scale": 9 + 3 * width})
    if written:
        x, y = a + 0.52 * (b - a) + 6.5 * aside
        backing = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 0.6}
        axes.text(x, y, percent(load / 100), ha="center", va="center", size=6.5, bbox=backing)
