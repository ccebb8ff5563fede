"""`switched`: full-duplex Ethernet. Its settings, and the ports that each flow passes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.core.settings import Name
from ncs_sim.core.units import BitRate, Count, show_time
from ncs_sim.network.media.fabric import Fabric, Hop, Paths, Port
from ncs_sim.network.media.gates import LOWEST_PRIORITY, Gate, Openings, checked_priority
from ncs_sim.network.media.topology import Cable, Route, cables_of, shortest_routes, star_routes
from ncs_sim.network.medium import Medium, bit_time, refuse_larger
from ncs_sim.network.packets import Flow
from ncs_sim.network.wire import Wire

LARGEST_PAYLOAD = 1500
LOOP_PRIORITY = 0


class Switched(Medium):
    """Switched Ethernet. Example: `{"kind": "switched", "links": [["a", "s"], ["s", "b"]]}`."""

    kind: Literal["switched"] = "switched"
    """Store and forward, with strict priority at each port."""
    bit_rate: BitRate = 100e6
    """Bits a second, on each link that states none."""
    links: Annotated[tuple[Cable, ...], BeforeValidator(cables_of)] | None = None
    """Pairs of nodes, tables, or a networkx graph. By default all stations share one switch."""
    switches: tuple[Name, ...] = ()
    """Nodes that forward frames although stations sit at them, as devices in a line do."""
    vlan: bool = False
    """Whether frames carry the tag of 4 bytes."""
    buffer: Count | None = None
    """How many packets can wait for each priority at each port, after the first hop."""
    gates: tuple[Gate, ...] = ()
    """An 802.1Qbv list that repeats from time 0. By default all gates are always open."""

    @model_validator(mode="after")
    def _links_differ(self) -> Self:
        seen = set()
        for a, b in (cable.ends for cable in self.links or ()):
            if (a, b) in seen:
                raise ScenarioError(
                    f"{a!r} and {b!r} are linked twice; one link serves both directions", "links"
                )
            seen |= {(a, b), (b, a)}
        if unknown := set(self.switches) - {node for node, _ in seen}:
            raise ScenarioError(f"{min(unknown)!r} is no node of links; name one", "switches")
        return self

    def frame_time(self, flow: Flow, bit_rate: float | None = None) -> int:
        """With preamble, header, padding, checksum and the gap after the frame."""
        size = max(flow.size, 42) + 42 if self.vlan else max(flow.size, 46) + 38
        return bit_time(8 * size, bit_rate or self.bit_rate)

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        large = [f for f in flows if f.priority is None and (f.id or 0) > LOWEST_PRIORITY]
        if len(large) < 2 and all(flow.background for flow in large):
            return []  # traffic has the last priority anyway
        return [
            f"a switch has eight priorities, so ids above 7, such as that of {large[0].name!r}, "
            "all count as 7, the last; give a priority from 0 to 7"
        ]

    def paths(self, flows: Sequence[Flow]) -> Paths:
        """Every port, and each flow's hops. Raises ScenarioError if a flow cannot be carried."""
        refuse_larger(flows, LARGEST_PAYLOAD, "an Ethernet frame")
        if self.links is None:
            routes, plain = star_routes(flows), Cable(ends=("station", "switch"))
            spokes = (route for own in routes for route in own if len(route) > 1)
            cables = {(station, route[1]): plain for route in spokes for station in route[::2]}
        else:
            routes = shortest_routes(self.links, self.switches, flows)
            cables = {cable.ends: cable for cable in self.links}
        ports = [
            self._port(source, target, cable)
            for ends, cable in cables.items()
            for source, target in (ends, ends[::-1])
        ]
        planner = _HopPlanner(self, ports)
        return Paths(ports, [planner.hops(*pair) for pair in zip(flows, routes, strict=True)])

    def _port(self, source: str, target: str, cable: Cable) -> Port:
        return Port(
            source,
            target,
            bit_rate=cable.bit_rate or self.bit_rate,
            delay=to_ticks(cable.delay),
            loss=cable.loss,
            buffer=cable.buffer or self.buffer,
            gates=self.gates if cable.gates is None else cable.gates,
        )

    def open(self, wire: Wire) -> Fabric:
        return Fabric(wire, self.paths(wire.flows))


def priority_of(flow: Flow) -> int:
    if flow.priority is not None:
        with under(f"{flow.key}.priority"):
            return checked_priority(flow.priority)
    if flow.id is not None:
        return min(flow.id, LOWEST_PRIORITY)
    return LOWEST_PRIORITY if flow.background else LOOP_PRIORITY


class _HopPlanner:
    def __init__(self, network: Switched, ports: list[Port]) -> None:
        self._network, self._ports = network, ports
        self._numbers = {(port.source, port.target): number for number, port in enumerate(ports)}
        self._openings: dict[tuple[int, int, int], Openings] = {}

    def hops(self, flow: Flow, routes: list[Route]) -> tuple[Hop, ...]:
        """The routes to the flow's receivers, merged as far as they run together."""
        priority = priority_of(flow)
        tree: dict[tuple[int, int], int] = {}  # from a parent and a port to the hop's number
        reached: dict[int, list[int]] = {}
        for receiver, route in enumerate(routes):
            hop = -1
            for ends in pairwise(route):
                hop = tree.setdefault((hop, self._numbers[ends]), len(tree))
            reached.setdefault(hop, []).append(receiver)
        hops = []
        for (parent, number), hop in tree.items():
            port = self._ports[number]
            ticks = self._network.frame_time(flow, port.bit_rate)
            openings = self._openings_at(port, flow, priority, ticks) if port.gates else None
            hops.append(Hop(number, priority, ticks, openings, parent, tuple(reached.get(hop, ()))))
        return tuple(hops)

    def _openings_at(self, port: Port, flow: Flow, priority: int, ticks: int) -> Openings:
        case = id(port.gates), priority, ticks
        if case not in self._openings:
            self._openings[case] = Openings(port.gates, priority, ticks)
        if not self._openings[case]:
            raise ScenarioError(
                f"from {port.source!r} to {port.target!r}, priority {priority} is never open for "
                f"the {show_time(to_seconds(ticks))} that {flow.name!r} needs; open it for longer",
                "network.gates" if port.gates is self._network.gates else "network.links",
            )
        return self._openings[case]
