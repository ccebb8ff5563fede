"""The links of a switched network, and the route of each flow over them."""

from collections.abc import Iterable, Sequence
from typing import Self

from pydantic import model_validator

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import Name, Settings
from ncs_sim.core.units import BitRate, Count, Probability, Time
from ncs_sim.network.media.gates import Gate
from ncs_sim.network.media.stations import all_stations, known_as
from ncs_sim.network.packets import Flow

Route = list[str]
"""The nodes from a sender to a receiver."""


class Cable(Settings):
    """A full-duplex link. Example: `{"ends": ["plc", "switch"], "delay": "5 us"}`."""

    ends: tuple[Name, Name]
    """Its two nodes. It serves both directions."""
    bit_rate: BitRate | None = None
    """Bits a second. By default the network's."""
    delay: Time = 0.0
    """Seconds from the end of a frame until it arrives at the other node."""
    loss: Probability = 0.0
    """The probability that a frame is lost on this link."""
    buffer: Count | None = None
    """The packets that can wait for each priority at either port. By default the network's."""
    gates: tuple[Gate, ...] | None = None
    """The 802.1Qbv list of both its ports. By default the network's."""

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, value: object) -> object:
        return {"ends": value} if isinstance(value, list | tuple) else value

    @model_validator(mode="after")
    def _two_nodes(self) -> Self:
        if self.ends[0] == self.ends[1]:
            raise ScenarioError(f"both are {self.ends[0]!r}; name two different nodes", "ends")
        return self


def cables_of(value: object) -> object:
    """A networkx graph as a list of links, with those edge attributes that are keys of a link."""
    if not hasattr(value, "edges"):
        return value
    import networkx as nx

    return [
        {**{key: data[key] for key in Cable.model_fields if key in data}, "ends": (str(a), str(b))}
        for a, b, data in nx.to_undirected(value).edges(data=True)
    ]


def star_routes(flows: Sequence[Flow]) -> list[list[Route]]:
    """The routes to each flow's receivers, when every station is linked to one switch."""
    stations, hub = all_stations(flows), "switch"
    while hub in stations:
        hub += "'"
    return [
        [[end] if end == flow.sender else [flow.sender, hub, end] for end in flow.destinations]
        for flow in flows
    ]


def shortest_routes(
    cables: Iterable[Cable], switches: Iterable[str], flows: Sequence[Flow]
) -> list[list[Route]]:
    """The routes to each flow's receivers, over the fewest links and through no end station."""
    router = _Router(cables)
    starts = [router.node(flow, flow.sender) for flow in flows]
    ends = [[router.node(flow, station) for station in flow.destinations] for flow in flows]
    end_stations = set(starts).union(*ends).difference(switches)
    return [
        [router.route(flow, start, end, end_stations) for end in own]
        for flow, start, own in zip(flows, starts, ends, strict=True)
    ]


class _Router:
    def __init__(self, cables: Iterable[Cable]) -> None:
        import networkx as nx

        self._graph = graph = nx.Graph([cable.ends for cable in cables])
        # The search leaves out the leaves, so that its cost does not grow with their number.
        uplinks = {node: next(iter(near)) for node, near in graph.adjacency() if len(near) == 1}
        self._uplinks = {leaf: node for leaf, node in uplinks.items() if node not in uplinks}
        self._core = graph.copy()
        self._core.remove_nodes_from(self._uplinks)
        self._found: dict[tuple[str, str], Route] = {}

    def node(self, flow: Flow, station: str) -> str:
        if name := known_as(station, flow, self._graph):
            return name
        hint = suggest(station, self._graph)
        if station in flow.gateway_stations:
            raise ScenarioError(
                f"the gateway {station!r} is no node; link a node of that name, or one called "
                f"'gateway'. {hint}",
                "network.links",
            )
        key = "sender" if station == flow.sender else "receiver"
        raise ScenarioError(
            f"the station {shown(station)} is no node of the network's links; name one here. "
            f"{hint}",
            f"{flow.key}.{key if flow.background else 'stations'}",
        )

    def route(self, flow: Flow, a: str, b: str, end_stations: set[str]) -> Route:
        import networkx as nx

        if a == b:
            return [a]
        pair = self._uplinks.get(a, a), self._uplinks.get(b, b)
        problem = f"no path leads from {a!r} to {b!r}, as {flow.name!r} needs; add a link"
        try:
            if pair not in self._found:
                self._found[pair] = nx.shortest_path(self._core, *pair)
            route = list(dict.fromkeys([a, *self._found[pair], b]))
            if blocking := [node for node in route[1:-1] if node in end_stations]:
                problem = (
                    f"{flow.name!r} can get from {a!r} to {b!r} only through an end station such "
                    f"as {blocking[0]!r}, which forwards nothing; add a link, or name that node "
                    "in switches if it has a switch built in"
                )
                passable = nx.restricted_view(self._graph, end_stations - {a, b}, [])
                route = nx.shortest_path(passable, a, b)
        except nx.NetworkXNoPath:
            raise ScenarioError(problem, "network.links") from None
        return route
