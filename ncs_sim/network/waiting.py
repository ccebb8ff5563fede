"""How the process of a medium waits for packets."""

from heapq import heappop, heappush

import simpy

from ncs_sim.core.clock import ACCESS, Alarm, Clock, Process
from ncs_sim.network.packets import Packet


class Bell:
    """Wakes one process in the phase ACCESS, when all packets of the instant have been queued."""

    __slots__ = ("_clock", "_ring")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._ring: simpy.Event | None = None

    def wait(self, until: int | None = None) -> simpy.Event:
        """An event to yield. It fires when the bell is rung, or at the tick `until`."""
        self._ring = simpy.Event(self._clock.phases[ACCESS])
        if until is not None:
            Alarm(self._clock, until - self._clock.now, ACCESS, self._time_up, self._ring)
        return self._ring

    def ring(self) -> None:
        """Nothing happens if the process is busy with something else."""
        if self._ring is not None:
            self._ring.succeed()
            self._ring = None

    def _time_up(self, alarm: Alarm) -> None:
        if alarm.value is self._ring:
            self.ring()


class PacketQueue:
    """Packets in order of rank, and then of arrival. One process takes them."""

    __slots__ = ("_clock", "_heap", "bell")

    def __init__(self, clock: Clock) -> None:
        self._clock, self.bell = clock, Bell(clock)
        self._heap: list[tuple[int, int, Packet]] = []

    def __len__(self) -> int:
        return len(self._heap)

    def put(self, packet: Packet, rank: int = 0) -> None:
        heappush(self._heap, (rank, packet.number, packet))
        self.bell.ring()

    @property
    def first(self) -> Packet:
        return self._heap[0][2]

    def pop(self) -> Packet:
        return heappop(self._heap)[2]

    def wait(self, earliest: int = 0) -> Process:
        """Until the first phase ACCESS, from the tick `earliest` on, in which a packet waits."""
        if not self._heap:
            yield self.bell.wait()
            if self._clock.now >= earliest:
                return
        yield self._clock.at(max(earliest, self._clock.now), ACCESS)
