"""One carrier that sends the waiting frame of the lowest rank, and never interrupts one."""

from collections.abc import Callable

from ncs_sim.core.clock import ACCESS, Process
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.reservation import BookingPlan, Reservations, exchange_times
from ncs_sim.network.waiting import PacketQueue
from ncs_sim.network.wire import Wire

BOOKED = -1  # the rank of booked exchanges, ahead of all others


class Bus:
    """`times` and `ranks` are indexed by flow. Unbooked frames keep clear of any `reservations`."""

    def __init__(
        self,
        wire: Wire,
        times: list[int],
        ranks: list[int],
        reservations: Reservations | None = None,
    ) -> None:
        self._wire, self._clock, self._reservations = wire, wire.clock, reservations
        self._times, self._ranks = times, ranks
        self._queue, self._free_at = PacketQueue(wire.clock), 0
        wire.clock.process(self._serve())

    def submit(self, packet: Packet) -> None:
        self._queue.put(packet, self._ranks[packet.flow.index])

    def _serve(self) -> Process:
        """Wait for a frame and an idle bus, arbitrate, transmit."""
        clock, queue = self._clock, self._queue
        while True:
            yield clock.at(self._free_at, ACCESS) if queue else queue.bell.wait()
            if clock.now < self._free_at:
                yield clock.at(self._free_at, ACCESS)
            while self._reservations and (wait := self._wait_for_gap(self._reservations)):
                yield queue.bell.wait(until=clock.now + wait)  # a newcomer may fit, or be booked
            self._free_at = clock.now + self._transmit(queue.first)

    def _wait_for_gap(self, reservations: Reservations) -> int:
        """0 if the winner ends before the next booking, or else the ticks until that is over."""
        packet = self._queue.first
        if self._ranks[packet.flow.index] == BOOKED:
            return 0
        return reservations.claim(self._longest(packet))

    def _longest(self, packet: Packet) -> int:
        """The most ticks that the packet's next frame can take."""
        return self._times[packet.flow.index]

    def _transmit(self, packet: Packet) -> int:
        """Send the next frame of the packet at the head of the queue, and give its ticks."""
        self._queue.pop()
        ticks = self._times[packet.flow.index]
        self._wire.carry(packet, ticks)
        return ticks

    def lend(self, ticks: int) -> None:
        """Leave the idle carrier to another sender for `ticks`."""
        self._free_at = self._clock.now + ticks

    @property
    def idle(self) -> bool:
        return not self._queue and self._free_at <= self._clock.now


def open_bookings(
    wire: Wire, frame_time: Callable[[Flow], int], latency: int, unit: int = 1
) -> Reservations:
    """Let loops book slots that follow each other from time 0 on."""
    plan = BookingPlan.back_to_back(exchange_times(wire.flows, frame_time, latency), unit)
    wire.reservations = Reservations(wire.clock, plan)
    return wire.reservations
