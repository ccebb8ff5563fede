"""A FlexRay cycle during a run: the static slots, and the minislots of the dynamic segment."""

from bisect import bisect_left, insort
from typing import NamedTuple

from ncs_sim.core.clock import ACCESS, Process
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.reservation import BookingPlan, Reservations
from ncs_sim.network.turns import Turns
from ncs_sim.network.waiting import Bell, PacketQueue
from ncs_sim.network.wire import Wire


class FrameTiming(NamedTuple):
    """In ticks from the start of its slot: when a frame begins and ends, and when it is through."""

    begins: int
    ends: int
    arrives: int


class DynamicSlot(NamedTuple):
    """A flow's place in the dynamic segment."""

    position: int  # from 0
    minislots: int  # that its frame takes
    latest: int  # the last minislot, counted from 1, in which its station may start
    timing: FrameTiming


class Cycle(NamedTuple):
    """The layout of a cycle. Times are in ticks."""

    length: int
    slot: int  # a static one
    static: dict[Flow, Turns]
    static_timing: FrameTiming
    dynamic_start: int
    minislot: int
    minislots: int
    dynamic: dict[Flow, DynamicSlot]
    bookings: BookingPlan | None
    bookable: Turns | None  # the static slots of which bookings are made


class FlexRayAccess:
    def __init__(self, wire: Wire, cycle: Cycle) -> None:
        self._wire, self._clock, self._cycle = wire, wire.clock, cycle
        booked = PacketQueue(wire.clock)
        self._queues = {flow: PacketQueue(wire.clock) for flow in (*cycle.static, *cycle.dynamic)}
        self._queues |= {flow: booked for flow in wire.flows if flow not in self._queues}
        self._dynamic_flows = {slot.position: flow for flow, slot in cycle.dynamic.items()}
        self._waiting: list[int] = []  # the dynamic positions that have a packet, rising
        # In the cycle `_number`: the minislots that frames have added, and the last one's position.
        self._number, self._pushed, self._served = 0, 0, -1
        self._bell = Bell(wire.clock)
        for flow, turns in cycle.static.items():
            wire.clock.process(self._use_static_slots(self._queues[flow], turns))
        if cycle.bookings is not None and cycle.bookable is not None:
            wire.reservations = Reservations(wire.clock, cycle.bookings)
            wire.clock.process(self._use_static_slots(booked, cycle.bookable))
        wire.clock.process(self._run_dynamic_segment())

    def submit(self, packet: Packet) -> None:
        queue, slot = self._queues[packet.flow], self._cycle.dynamic.get(packet.flow)
        if slot is not None and not queue:
            insort(self._waiting, slot.position)
            self._bell.ring()
        queue.put(packet)

    def _use_static_slots(self, queue: PacketQueue, turns: Turns) -> Process:
        """A packet that is ready when one of these slots begins goes in it."""
        used = -1
        while True:
            if not queue:
                yield queue.bell.wait()
            used = turns.next(max(self._clock.now, used + 1))
            yield self._clock.at(used, ACCESS)
            self._transmit(queue.pop(), self._cycle.static_timing)

    def _run_dynamic_segment(self) -> Process:
        """Wait for the minislot of the first position that has a packet, and let it send one."""
        clock, cycle = self._clock, self._cycle
        due: int | None = 0
        while True:
            yield self._bell.wait(until=due)  # an earlier position may yet get a packet
            if clock.now // cycle.length != self._number:
                self._number, self._pushed, self._served = clock.now // cycle.length, 0, -1
            due, position = self._next_turn()
            if due == clock.now:
                flow = self._dynamic_flows[position]
                self._transmit(self._queues[flow].pop(), cycle.dynamic[flow].timing)
                if not self._queues[flow]:
                    self._waiting.remove(position)
                # An idle position takes one minislot, so a frame pushes all later ones back.
                self._pushed += cycle.dynamic[flow].minislots - 1
                self._served = position
                due, _ = self._next_turn()

    def _next_turn(self) -> tuple[int | None, int]:
        """When the next frame begins if no other packet comes, and its position."""
        cycle, waiting, pushed = self._cycle, self._waiting, self._pushed
        if not waiting:
            return None, -1
        segment = self._number * cycle.length + cycle.dynamic_start
        begun = -((segment - self._clock.now) // cycle.minislot)  # minislots
        first = bisect_left(waiting, max(begun - pushed, self._served + 1))
        for position in waiting[first:]:
            if position + pushed < cycle.dynamic[self._dynamic_flows[position]].latest:
                return segment + (position + pushed) * cycle.minislot, position
        return segment + cycle.length + waiting[0] * cycle.minislot, waiting[0]

    def _transmit(self, packet: Packet, timing: FrameTiming) -> None:
        self._wire.begin(packet)
        self._wire.occupy(packet, self._clock.now + timing.begins, timing.ends - timing.begins)
        self._wire.deliver(packet, timing.arrives)
