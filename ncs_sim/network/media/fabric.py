"""The ports of a switched network during a run, with a process for each."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ncs_sim.core.clock import ACCESS, DELIVER, SETTLE, Alarm, Process
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.media.gates import Gate, Openings
from ncs_sim.network.meters import Gauge
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.waiting import Bell
from ncs_sim.network.wire import Wire


class Port(NamedTuple):
    """One direction of a link. `delay` is in ticks."""

    source: str
    target: str
    bit_rate: float
    delay: int
    loss: float
    buffer: int | None
    gates: tuple[Gate, ...]


class Hop(NamedTuple):
    """A flow's frame on one port. The hops of a flow form a chain, or for a broadcast a tree."""

    port: int
    priority: int
    ticks: int
    openings: Openings | None
    parent: int  # the hop before, or -1 at the sender
    receivers: tuple[int, ...]  # those of the flow's destinations that sit at its end


class Paths(NamedTuple):
    ports: list[Port]
    hops: list[tuple[Hop, ...]]  # for each flow


@dataclass(slots=True)
class _Branch:
    """A hop, and those that follow it."""

    hop: Hop
    onward: "list[_Branch]" = field(default_factory=list)

    def receivers(self) -> Iterator[int]:
        """All that depend on this hop."""
        branches = [self]
        while branches:
            branch = branches.pop()
            yield from branch.hop.receivers
            branches += branch.onward


class _Frame(NamedTuple):
    packet: Packet
    branch: _Branch


@dataclass(slots=True)
class _PortState:
    bell: Bell
    queues: defaultdict[int, deque[_Frame]] = field(default_factory=lambda: defaultdict(deque))
    waiting: Gauge = field(default_factory=Gauge)
    lost: int = 0


class Fabric:
    def __init__(self, wire: Wire, paths: Paths) -> None:
        self._wire, self._clock, self._losses = wire, wire.clock, wire.draws("links")
        self._ports = paths.ports
        self._states = [_PortState(Bell(wire.clock)) for _ in paths.ports]
        self._roots = [_roots(*pair) for pair in zip(wire.flows, paths.hops, strict=True)]
        self._at_sender = [
            sorted(set(range(len(flow.destinations))).difference(*(h.receivers for h in hops)))
            for flow, hops in zip(wire.flows, paths.hops, strict=True)
        ]
        wire.split([f"{port.source} → {port.target}" for port in paths.ports])
        wire.reports["links"] = self._links
        for number in sorted({hop.port for hops in paths.hops for hop in hops}):
            wire.clock.process(self._serve(self._states[number]))

    def submit(self, packet: Packet) -> None:
        roots = self._roots[packet.flow.index]
        if not roots:
            self._wire.deliver(packet)
            return
        for receiver in self._at_sender[packet.flow.index]:
            self._wire.end_for(packet, receiver, "delivered")
        for branch in roots:
            self._enqueue(_Frame(packet, branch))

    def _serve(self, state: _PortState) -> Process:
        """Send the first frame of the highest priority whose gate is open for long enough."""
        clock = self._clock
        while True:
            yield clock.at(clock.now, ACCESS) if state.queues else state.bell.wait()
            while state.queues:
                wait, priority = min(map(self._chance, state.queues.values()))
                if wait:
                    yield state.bell.wait(until=clock.now + wait)
                else:
                    yield Alarm(clock, self._transmit(state, priority), ACCESS)

    def _chance(self, queue: deque[_Frame]) -> tuple[int, int]:
        """The ticks until a queue's first frame may start, and its priority."""
        hop = queue[0].branch.hop
        return 0 if hop.openings is None else hop.openings.wait(self._clock.now), hop.priority

    def _transmit(self, state: _PortState, priority: int) -> int:
        wire, (packet, branch) = self._wire, state.queues[priority].popleft()
        if not state.queues[priority]:
            del state.queues[priority]
        state.waiting.change(self._clock.now, -1)
        hop, flow = branch.hop, packet.flow
        port = self._ports[hop.port]
        frame = wire.transmit(packet, hop.ticks, hop.port, attempt=packet.started < 0)
        if flow.on_release is not None:
            flow.on_release(packet, hop.ticks)
        crossing = hop.ticks + port.delay
        if port.loss and self._losses[flow]() < port.loss:
            wire.spoil(frame, collision=False)
            self._lose(_Frame(packet, branch), "lost", crossing)
            return hop.ticks
        for receiver in hop.receivers:
            wire.end_for(packet, receiver, "delivered", crossing)
        for following in branch.onward:
            Alarm(self._clock, crossing, DELIVER, partial(self._arrive, _Frame(packet, following)))
        return hop.ticks

    def _arrive(self, frame: _Frame, _: Alarm, settled: bool = False) -> None:
        """At a full buffer, wait whether a frame leaves it in this very instant."""
        hop = frame.branch.hop
        buffer, queue = (
            self._ports[hop.port].buffer,
            self._states[hop.port].queues.get(hop.priority),
        )
        if not (buffer and queue and len(queue) >= buffer):
            self._enqueue(frame)
        elif not settled:
            Alarm(self._clock, 0, SETTLE, partial(self._arrive, frame, settled=True))
        else:
            self._lose(frame, "overflow", 0)

    def _enqueue(self, frame: _Frame) -> None:
        state = self._states[frame.branch.hop.port]
        state.queues[frame.branch.hop.priority].append(frame)
        state.waiting.change(self._clock.now, 1)
        state.bell.ring()

    def _lose(self, frame: _Frame, fate: str, after: int) -> None:
        self._states[frame.branch.hop.port].lost += 1
        for receiver in frame.branch.receivers():
            self._wire.end_for(frame.packet, receiver, fate, after)

    def _links(self) -> list[dict[str, object]]:
        duration, busy = self._wire.duration, self._wire.totals.load.busy.tolist()
        return [
            {
                "source": port.source,
                "target": port.target,
                "bit_rate": port.bit_rate,
                "lost": state.lost,
                "queue": state.waiting.summary(duration),
                "utilization": ticks / duration,
            }
            for port, state, ticks in zip(self._ports, self._states, busy, strict=True)
        ]


def _roots(flow: Flow, hops: tuple[Hop, ...]) -> list[_Branch]:
    """The flow's first hops, with the later ones hung on them."""
    if flow.on_release is not None and not hops:
        raise ScenarioError(
            "a saturated source would send infinitely fast to its own node; name another",
            f"{flow.key}.receiver",
        )
    roots: list[_Branch] = []
    branches = [_Branch(hop) for hop in hops]
    for branch in branches:
        (roots if branch.hop.parent < 0 else branches[branch.hop.parent].onward).append(branch)
    return roots
