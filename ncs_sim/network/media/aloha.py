"""`aloha`: stations send without listening, at once or at the start of the next slot."""

from typing import Literal

import simpy

from ncs_sim.core.clock import ACCESS, DELIVER, Alarm, Process
from ncs_sim.core.units import Natural
from ncs_sim.network.media.air import Air
from ncs_sim.network.media.stations import StationQueues, senders
from ncs_sim.network.medium import Serial
from ncs_sim.network.packets import Packet
from ncs_sim.network.waiting import PacketQueue
from ncs_sim.network.wire import Wire

LARGEST_EXPONENT = 10


class Aloha(Serial):
    """Pure or slotted ALOHA. Example: `{"kind": "aloha", "slotted": True, "retry_limit": 3}`."""

    kind: Literal["aloha"] = "aloha"
    """Stations send without listening, and frames that overlap are lost."""
    slotted: bool = False
    """Whether frames start only at slot boundaries. A slot is as long as the longest frame."""
    retry_limit: Natural = 0
    """Retries after a collision. The k-th waits up to 2^(k+1) slots. Broadcasts have none."""

    def open(self, wire: Wire) -> StationQueues:
        return StationQueues(wire.clock, senders(wire.flows), _AlohaAccess(wire, self).serve)


class _AlohaAccess:
    def __init__(self, wire: Wire, aloha: Aloha) -> None:
        self._wire, self._clock, self._aloha, self._air = wire, wire.clock, aloha, Air(wire)
        self._times = [max(aloha.frame_time(flow), 1) for flow in wire.flows]
        self._slot = max(self._times, default=1)
        self._backoffs = wire.draws("backoff")

    def serve(self, station: str, queue: PacketQueue) -> Process:
        while True:
            yield from queue.wait()
            if self._aloha.slotted:
                yield self._next_chance(0)
            yield from self._send(station, queue.pop())

    def _send(self, station: str, packet: Packet) -> Process:
        ticks = self._times[packet.flow.index]
        retries = 0 if packet.flow.is_broadcast else self._aloha.retry_limit
        for retry in range(retries + 1):
            if retry:
                slots = self._backoffs[packet.flow]() * 2 ** min(retry + 1, LARGEST_EXPONENT)
                yield self._next_chance(int(slots) if self._aloha.slotted else slots)
            signal = self._air.emit(packet, station, ticks)
            yield Alarm(self._clock, ticks, DELIVER)
            if signal.intact:
                self._wire.deliver(packet)
                return
        self._wire.drop(packet, "collided")

    def _next_chance(self, slots: float) -> simpy.Timeout:
        time = self._clock.now + int(slots * self._slot)
        return self._clock.at(time + (-time % self._slot if self._aloha.slotted else 0), ACCESS)
