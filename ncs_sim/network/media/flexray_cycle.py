"""A FlexRay cycle during a run: the static slots, and the minislots of the dynamic segment."""

from bisect import bisect_left, insort
from typing import NamedTuple

from ncs_sim.core.clock import ACCESS, Alarm, Process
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
        """An idle position takes one minislot, and a frame pushes all later ones back."""
        clock, cycle = self._clock, self._cycle
        number = pushed = 0
        yield Alarm(clock, 0, ACCESS)
        while True:
            if clock.now // cycle.length != number:
                number, pushed = clock.now // cycle.length, 0
            segment = number * cycle.length + cycle.dynamic_start
            flow = self._next_sender(-((segment - clock.now) // cycle.minislot), pushed)
            if flow is None:
                yield self._bell.wait(until=segment + cycle.length if self._waiting else None)
                continue
            slot, queue = cycle.dynamic[flow], self._queues[flow]
            if (due := segment + (slot.position + pushed) * cycle.minislot) > clock.now:
                yield self._bell.wait(until=due)  # an earlier position may yet get a packet
                continue
            self._transmit(queue.pop(), slot.timing)
            if not queue:
                self._waiting.remove(slot.position)
            pushed += slot.minislots - 1
            yield Alarm(clock, slot.minislots * cycle.minislot, ACCESS)

    def _next_sender(self, minislot: int, pushed: int) -> Flow | None:
        """The first flow with a packet whose turn comes from this minislot on, and not too late."""
        for index in range(bisect_left(self._waiting, minislot - pushed), len(self._waiting)):
            flow = self._dynamic_flows[self._waiting[index]]
            slot = self._cycle.dynamic[flow]
            if slot.position + pushed < slot.latest:
                return flow
        return None

    def _transmit(self, packet: Packet, timing: FrameTiming) -> None:
        self._wire.begin(packet)
        self._wire.occupy(packet, self._clock.now + timing.begins, timing.ends - timing.begins)
        self._wire.deliver(packet, timing.arrives)
