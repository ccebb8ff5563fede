"""One carrier that sends the waiting frame of the lowest rank, and never interrupts one."""

from collections.abc import Callable
from heapq import heappop, heappush

from ncs_sim.core.clock import ACCESS, Alarm
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.reservation import Reservations, exchange_times
from ncs_sim.network.wire import Wire

BOOKED = -1  # the rank of booked exchanges, ahead of all others


class Bus:
    """`times` and `ranks` are indexed by flow."""

    def __init__(
        self,
        wire: Wire,
        times: list[int],
        ranks: list[int],
        reservations: Reservations | None = None,
    ) -> None:
        self.reservations = reservations
        self._free_at = 0
        self._wire, self._clock = wire, wire.clock
        self._times, self._ranks = times, ranks
        self._queue: list[tuple[int, int, Packet]] = []
        self._alarm: Alarm | None = None
        self._held_back = False  # the alarm waits for a booked exchange to pass

    def submit(self, packet: Packet) -> None:
        heappush(self._queue, (self._ranks[packet.flow.index], packet.number, packet))
        if self._alarm is not None:
            if not self._held_back:
                return
            self._alarm.cancel()
            self._held_back = False
        wait = self._free_at - self._clock._now
        self._alarm = Alarm(self._clock, wait if wait > 0 else 0, ACCESS, self._arbitrate)

    def _arbitrate(self, _: Alarm) -> None:
        rank, _number, packet = self._queue[0]
        if self.reservations is not None:
            wait = 0 if rank == BOOKED else self.reservations.claim(self._longest(packet))
            self._held_back = wait > 0
            if wait:
                self._alarm = Alarm(self._clock, wait, ACCESS, self._arbitrate)
                return
        ticks = self._transmit(packet)
        self._free_at = self._clock._now + ticks
        self._alarm = Alarm(self._clock, ticks, ACCESS, self._arbitrate) if self._queue else None

    def lend(self, ticks: int) -> None:
        """Leave the idle carrier to another sender for `ticks`."""
        self._free_at = self._clock._now + ticks

    @property
    def idle(self) -> bool:
        return not self._queue and self._free_at <= self._clock._now

    def _longest(self, packet: Packet) -> int:
        """The most ticks that the packet's next frame can take."""
        return self._times[packet.flow.index]

    def _transmit(self, packet: Packet) -> int:
        """Send the next frame of the packet at the head of the queue, and give its ticks."""
        heappop(self._queue)
        ticks = self._times[packet.flow.index]
        self._wire.transmit(packet, ticks)
        self._wire.deliver(packet, ticks)
        return ticks


def open_bookings(
    wire: Wire, frame_time: Callable[[Flow], int], latency: int, grid: int = 1
) -> Reservations:
    return Reservations(wire.clock, exchange_times(wire.flows, frame_time, latency), grid)
