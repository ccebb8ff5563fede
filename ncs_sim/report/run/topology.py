"""Each switched network, with the load of each direction of each link."""

from collections import Counter
from typing import NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from ncs_sim.core.matrices import Array
from ncs_sim.report.run.tables import networks_of
from ncs_sim.report.run.view import View
from ncs_sim.report.style import BLUE, INK, SKY, SLATE, literal
from ncs_sim.report.tables import Entry, percent

_MOST_NODES, _MOST_LEAVES, _MOST_FIGURES, _MOST_NETWORKS = 60, 12, 40, 4
_FEW_LEAVES = 8
_SHADES = LinearSegmentedColormap.from_list("load", ["#B4D8EE", SKY, BLUE, "#08264A"])

Loads = dict[tuple[str, str], float]


class _Map(NamedTuple):
    loads: Loads  # in per cent, from one node to another
    labels: dict[str, str]  # of the nodes that stand for several
    degrees: Counter[str]


def draw_topology(view: View) -> Figure:
    networks = [network for network in networks_of(view.summary) if network.get("links")]
    if len(networks) > _MOST_NETWORKS:
        view.notes.append(f"The first {_MOST_NETWORKS} of {len(networks)} switched networks.")
        networks = networks[:_MOST_NETWORKS]
    maps = [_simplified(view, network["links"]) for network in networks]
    sizes = [len({node for ends in each.loads for node in ends}) for each in maps]
    heights = [3.2 if size <= 4 else 4.6 if size <= 20 else 6.0 for size in sizes]
    figure = view.figure(sum(heights))
    panels = figure.subplots(len(maps), squeeze=False, height_ratios=heights)[:, 0]
    for axes, network, each in zip(panels, networks, maps, strict=True):
        scale = _draw_map(axes, each)
        figure.colorbar(scale, ax=axes, label="load over the run (%)", shrink=0.7, aspect=28)
        if len(networks_of(view.summary)) > 1:
            axes.set_title(f"network {literal(network['name'])}")
    return figure


def _draw_map(axes: Axes, shown: _Map) -> ScalarMappable:
    loads, labels, degrees = shown
    graph = nx.Graph(list(loads))
    places = _layout(graph)
    scale = ScalarMappable(Normalize(0, max(loads.values()) or 100), _SHADES)
    written = sum(map(bool, loads.values())) <= _MOST_FIGURES
    for (source, target), load in loads.items():
        _arrow(axes, places[source], places[target], load, scale)
        if load and written:
            # Links crowd together at a hub, so the figure keeps to the end that has fewer.
            share = 0.5 + 0.13 * np.sign(graph.degree[source] - graph.degree[target])
            _write_load(axes, places[source], places[target], share, load)
    for node, place in places.items():
        switch = degrees[node] > 1
        axes.annotate(
            labels.get(node) or literal(node, 20),
            tuple(place),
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
    return scale


def _simplified(view: View, links: list[Entry]) -> _Map:
    """Crowds of end stations become one node, and of the rest the busiest links are kept."""
    loads = {(link["source"], link["target"]): 100 * link["utilization"] for link in links}
    degrees = Counter(source for source, _ in loads)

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
        ends = (pools.get(source) or source, pools.get(target) or target)
        pooled[ends] = max(pooled.get(ends, 0.0), load)
    loads = pooled
    nodes: set[str] = set()
    for ends in sorted(loads, key=busiest, reverse=True):
        if len(nodes.union(ends)) > _MOST_NODES:
            view.notes.append(f"Only the busiest part of the {len(degrees):,} nodes.")
            break
        nodes.update(ends)
    kept = {ends: load for ends, load in loads.items() if nodes.issuperset(ends)}
    return _Map(kept, labels, degrees)


def _layout(graph: nx.Graph) -> dict[str, Array]:
    """Places in the square from -1 to 1, with the network's long side across the page."""
    hub = max(graph, key=graph.degree)
    if graph.degree[hub] == len(graph) - 1 == graph.number_of_edges() > _FEW_LEAVES:
        return _star_layout(hub, sorted(graph[hub]))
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


def _star_layout(hub: str, leaves: list[str]) -> dict[str, Array]:
    """Two arcs with even steps in height, so that no two names can meet."""
    places: dict[str, Array] = {hub: np.zeros(2)}
    half = -(-len(leaves) // 2)
    for side, names in ((-1, leaves[:half]), (1, leaves[half:])):
        for name, y in zip(names, np.linspace(1, -1, len(names)), strict=True):
            places[name] = np.array([side * np.sqrt(1 - 0.88 * y**2), y])
    return places


def _arrow(axes: Axes, a: Array, b: Array, load: float, scale: ScalarMappable) -> None:
    """Each direction keeps to its right, and has its head part of the way along."""
    along = (b - a) / (np.hypot(*(b - a)) or 1.0)
    aside = 0.011 * np.array([along[1], -along[0]])
    color = _SHADES(load / scale.get_clim()[1]) if load else "#D5D9DE"
    width = 0.7 + 1.5 * load / scale.get_clim()[1]
    axes.plot(*np.transpose([a + aside, b + aside]), color=color, linewidth=width)
    if not load:
        return
    tip = a + 0.45 * (b - a) + aside
    head = {"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0, "linewidth": 0.5}
    axes.annotate("", tip, tip - 0.01 * along, arrowprops={**head, "mutation_scale": 9 + 3 * width})


def _write_load(axes: Axes, a: Array, b: Array, share: float, load: float) -> None:
    """Along the link and on its direction's side, where it needs the least room."""
    along = (b - a) / (np.hypot(*(b - a)) or 1.0)
    x, y = a + share * (b - a) + 0.028 * np.array([along[1], -along[0]])
    forwards = along[0] >= 0
    axes.text(
        x,
        y,
        percent(load / 100),
        ha="center",
        va="top" if forwards else "bottom",
        size=6.5,
        rotation=np.degrees(np.arctan2(along[1], along[0])) + (0 if forwards else 180),
        rotation_mode="anchor",
        transform_rotates_text=True,
    )
