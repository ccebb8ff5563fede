"""The links of a switched network, and the route of each flow over them."""

from collections.abc import Iterable
from typing import Any, Self

from pydantic import model_validator

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import Name, Settings
from ncs_sim.core.units import BitRate, Count, Probability, Time
from ncs_sim.network.media.gates import Gate
from ncs_sim.network.packets import Flow


class Cable(Settings):
    """A full-duplex link. Without a `bit_rate`, `buffer` or `gates`, it has the network's."""

    ends: tuple[Name, Name]
    bit_rate: BitRate | None = None
    delay: Time = 0.0
    loss: Probability = 0.0
    buffer: Count | None = None
    gates: tuple[Gate, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, value: Any) -> Any:
        return {"ends": value} if isinstance(value, list | tuple) else value

    @model_validator(mode="after")
    def _two_nodes(self) -> Self:
        if self.ends[0] == self.ends[1]:
            raise ScenarioError(f"both are {self.ends[0]!r}; name two different nodes", "ends")
        return self


def cables_of(value: Any) -> Any:
    """A networkx graph as a list of links, with those edge attributes that are keys of a link."""
    if not hasattr(value, "edges"):
        return value
    edges = (value.to_undirected() if value.is_directed() else value).edges(data=True)
    return [
        {**{key: data[key] for key in Cable.model_fields if key in data}, "ends": (str(a), str(b))}
        for a, b, data in edges
    ]


def star_routes(flows: Iterable[Flow]) -> list[list[str]]:
    """Each flow's nodes when every station is linked to one switch."""
    pairs = [(flow.sender, flow.receiver) for flow in flows]
    stations, hub = {name for pair in pairs for name in pair}, "switch"
    while hub in stations:
        hub += "'"
    return [[a] if a == b else [a, hub, b] for a, b in pairs]


def shortest_routes(cables: Iterable[Cable], flows: Iterable[Flow]) -> list[list[str]]:
    """Each flow's nodes, on a path of the fewest links."""
    import networkx as nx

    graph = nx.Graph([cable.ends for cable in cables])
    # The search leaves out end stations, so that its cost does not grow with their number.
    uplinks = {node: next(iter(near)) for node, near in graph.adjacency() if len(near) == 1}
    uplinks = {leaf: node for leaf, node in uplinks.items() if node not in uplinks}
    core = graph.copy()
    core.remove_nodes_from(uplinks)
    paths: dict[tuple[str, str], list[str]] = {}
    routes = []
    for flow in flows:
        a, b = (_node(graph, flow, station) for station in (flow.sender, flow.receiver))
        pair = uplinks.get(a, a), uplinks.get(b, b)
        if pair not in paths:
            try:
                paths[pair] = nx.shortest_path(core, *pair)
            except nx.NetworkXNoPath:
                raise ScenarioError(
                    f"no path leads from {a!r} to {b!r}, as {flow.name!r} needs; add a link",
                    "network.links",
                ) from None
        routes.append([a] if a == b else list(dict.fromkeys([a, *paths[pair], b])))
    return routes


def _node(graph: Any, flow: Flow, station: str) -> str:
    """The station "arm-1/sensor" sits at the node of that name, or "arm/sensor", or "sensor"."""
    names = [station]
    entry = flow.key.partition(".")[2]
    if station == flow.owner:
        names.append(entry)
    elif station.startswith(f"{flow.owner}/"):
        role = station.removeprefix(f"{flow.owner}/")
        names += [f"{entry}/{role}", role]
    for name in names:
        if name in graph:
            return name
    key = ("sender" if station == flow.sender else "receiver") if flow.background else "stations"
    raise ScenarioError(
        f"the station {shown(station)} is no node of network.links; name one here. "
        f"{suggest(station, graph)}",
        f"{flow.key}.{key}",
    )
