"""`switched`: full-duplex Ethernet, with store and forward and strict priority at each port."""

from collections import deque
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, model_validator

from ncs_sim.core.clock import ACCESS, DELIVER, Alarm, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate, Count
from ncs_sim.network.media.gates import Gate, Openings
from ncs_sim.network.media.topology import Cable, cables_of, shortest_routes, star_routes
from ncs_sim.network.medium import Medium, bit_time, refuse_larger
from ncs_sim.network.meters import Gauge
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire

LARGEST_PAYLOAD = 1500
LOOP_PRIORITY, TRAFFIC_PRIORITY = 0, 7


class Switched(Medium):
    """`links` is a list or a networkx graph. Without it, all stations share one switch."""

    kind: Literal["switched"] = "switched"
    bit_rate: BitRate = 100e6
    links: Annotated[tuple[Cable, ...], BeforeValidator(cables_of)] | None = None
    vlan: bool = False
    buffer: Count | None = None
    gates: tuple[Gate, ...] = ()

    @model_validator(mode="after")
    def _links_differ(self) -> Self:
        seen = set()
        for a, b in (cable.ends for cable in self.links or ()):
            if (a, b) in seen:
                raise ScenarioError(
                    f"{a!r} and {b!r} are linked twice; one link serves both directions", "links"
                )
            seen |= {(a, b), (b, a)}
        return self

    def frame_time(self, flow: Flow, bit_rate: float | None = None) -> int:
        """With preamble, header, padding, checksum and the gap after the frame."""
        size = max(flow.size, 42) + 42 if self.vlan else max(flow.size, 46) + 38
        return bit_time(8 * size, bit_rate or self.bit_rate)

    def open(self, wire: Wire) -> "Fabric":
        refuse_larger(wire.flows, LARGEST_PAYLOAD, "an Ethernet frame")
        return Fabric(wire, self)


class _Port(Gauge):
    """One direction of a link, and the count of the packets that wait there."""

    __slots__ = (
        "alarm", "bit_rate", "buffer", "delay", "due", "free_at", "gates", "index", "loss", "lost",
        "queues",
    )  # fmt: skip

    def __init__(self, index: int, network: Switched, cable: Cable) -> None:
        super().__init__()
        self.index, self.delay, self.loss = index, to_ticks(cable.delay), cable.loss
        self.bit_rate = cable.bit_rate or network.bit_rate
        self.buffer = cable.buffer or network.buffer
        self.gates = network.gates if cable.gates is None else cable.gates
        self.queues: dict[int, deque[Packet]] = {}  # by priority; none is empty
        self.free_at = self.due = self.lost = 0
        self.alarm: Alarm | None = None


class _Hop(NamedTuple):
    port: _Port
    priority: int
    ticks: int
    openings: Openings | None


class Fabric:
    """A packet's `part` is the number of links that it has crossed."""

    def __init__(self, wire: Wire, network: Switched) -> None:
        self._wire, self._network, self._losses = wire, network, wire.draws("links")
        if network.links is None:
            routes, plain = star_routes(wire.flows), Cable(ends=("station", "switch"))
            cables = {
                (station, route[1]): plain
                for route in routes
                if len(route) > 1
                for station in route[::2]
            }
        else:
            routes = shortest_routes(network.links, wire.flows)
            cables = {cable.ends: cable for cable in network.links}
        self._ports: dict[tuple[str, str], _Port] = {}
        for (a, b), cable in cables.items():
            for ends in ((a, b), (b, a)):
                self._ports[ends] = _Port(len(self._ports), network, cable)
        wire.split([f"{a} → {b}" for a, b in self._ports])
        self._openings: dict[tuple[int, int, int], Openings] = {}
        self._routes = [
            tuple(self._hop(flow, ends) for ends in pairwise(route))
            for flow, route in zip(wire.flows, routes, strict=True)
        ]
        for flow, hops in zip(wire.flows, self._routes, strict=True):
            if flow.on_release is not None and not hops:
                raise ScenarioError(
                    "a saturated source would send infinitely fast to its own node; name another",
                    f"{flow.key}.receiver",
                )

    def _hop(self, flow: Flow, ends: tuple[str, str]) -> _Hop:
        port, priority = self._ports[ends], flow.priority
        if priority is None:
            priority = TRAFFIC_PRIORITY if flow.background else LOOP_PRIORITY
        ticks = self._network.frame_time(flow, port.bit_rate)
        if not port.gates:
            return _Hop(port, priority, ticks, None)
        case = id(port.gates), priority, ticks
        if case not in self._openings:
            self._openings[case] = Openings(port.gates, priority, ticks)
        if not self._openings[case]:
            raise ScenarioError(
                f"from {ends[0]!r} to {ends[1]!r}, priority {priority} is never open for the "
                f"{ticks / 1e6:g} µs that {flow.name!r} needs; open it for longer",
                "network.gates" if port.gates is self._network.gates else "network.links",
            )
        return _Hop(port, priority, ticks, self._openings[case])

    def submit(self, packet: Packet) -> None:
        route, wire = self._routes[packet.flow.index], self._wire
        if not route:
            wire.deliver(packet)
            return
        port, priority, _, _ = route[packet.part]
        queue = port.queues.get(priority)
        if queue is None:
            queue = port.queues[priority] = deque()
        elif port.buffer and packet.part and len(queue) >= port.buffer:
            port.lost += 1
            wire.drop(packet, "overflow")
            return
        queue.append(packet)
        now = wire.clock._now
        port.change(now, 1)
        self._serve_at(port, max(now, port.free_at))

    def _serve_at(self, port: _Port, due: int) -> None:
        if port.alarm is not None:
            if port.due <= due:
                return
            port.alarm.cancel()
        clock = self._wire.clock
        port.due, port.alarm = due, Alarm(clock, due - clock._now, ACCESS, self._serve, port)

    def _serve(self, alarm: Alarm) -> None:
        port, now = alarm._value, self._wire.clock._now
        port.alarm = None
        waits = []
        for priority in sorted(port.queues):
            packet = port.queues[priority][0]
            hop = self._routes[packet.flow.index][packet.part]
            wait = 0 if hop.openings is None else hop.openings.wait(now)
            if not wait:
                self._forward(hop, now)
                return
            waits.append(wait)
        self._serve_at(port, now + min(waits))

    def _forward(self, hop: _Hop, now: int) -> None:
        port, priority, ticks, _ = hop
        wire, queue = self._wire, port.queues[priority]
        packet = queue.popleft()
        flow = packet.flow
        if not queue:
            del port.queues[priority]
        port.change(now, -1)
        port.free_at = now + ticks
        if port.queues:
            self._serve_at(port, port.free_at)
        frame = wire.transmit(packet, ticks, port.index, not packet.part)
        if flow.on_release is not None:
            flow.on_release(packet, ticks)
        packet.part += 1
        if port.loss and self._losses[flow]() < port.loss:
            port.lost += 1
            wire.spoil(frame, collision=False)
            wire.drop(packet, "lost", ticks + port.delay)
        elif packet.part == len(self._routes[flow.index]):
            wire.deliver(packet, ticks + port.delay)
        else:
            Alarm(wire.clock, ticks + port.delay, DELIVER, self._arrive, packet)

    def _arrive(self, alarm: Alarm) -> None:
        self.submit(alarm._value)

    def links(self) -> list[dict[str, Any]]:
        """Each direction of each link, in the order of the carriers."""
        return [
            {
                "source": source,
                "target": target,
                "bit_rate": port.bit_rate,
                "lost": port.lost,
                "queue": port.summary(self._wire.duration),
            }
            for (source, target), port in self._ports.items()
        ]
