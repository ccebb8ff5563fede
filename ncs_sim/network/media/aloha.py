"""`aloha`: stations send without listening, at once or at the start of the next slot."""

from typing import Literal

from ncs_sim.core.clock import ACCESS, DELIVER, Alarm
from ncs_sim.core.units import Natural
from ncs_sim.network.media.air import Air
from ncs_sim.network.media.stations import Station, StationMap, senders
from ncs_sim.network.medium import Serial
from ncs_sim.network.packets import Packet
from ncs_sim.network.wire import Wire

LARGEST_EXPONENT = 10


class Aloha(Serial):
    """A slot is as long as the longest frame. The k-th retry waits up to 2^(k+1) slots."""

    kind: Literal["aloha"] = "aloha"
    slotted: bool = False
    retry_limit: Natural = 0

    def open(self, wire: Wire) -> "_Talkers":
        return _Talkers(wire, self)


class _Talkers:
    def __init__(self, wire: Wire, aloha: Aloha) -> None:
        self._wire, self._air = wire, Air(wire)
        self._slotted, self._retry_limit = aloha.slotted, aloha.retry_limit
        self._stations = StationMap(senders(wire.flows))
        self._times = [max(aloha.frame_time(flow), 1) for flow in wire.flows]
        self._slot = max(self._times, default=1)
        self._backoffs = wire.draws("backoff")

    def submit(self, packet: Packet) -> None:
        station = self._stations[packet.flow]
        if station.push(packet):
            self._send_in(0, station)

    def _send_in(self, ticks: int, station: Station) -> None:
        clock = self._wire.clock
        if self._slotted:
            ticks += -(clock._now + ticks) % self._slot
        Alarm(clock, ticks, ACCESS, self._send, station)

    def _send(self, alarm: Alarm) -> None:
        station = alarm._value
        packet = station.current if station.tries else station.pop()
        ticks = self._times[packet.flow.index]
        signal = self._air.emit(packet, ticks)
        Alarm(self._wire.clock, ticks, DELIVER, self._sent, (station, signal))

    def _sent(self, alarm: Alarm) -> None:
        station, signal = alarm._value
        packet = station.current
        if signal.intact:
            self._wire.deliver(packet)
        elif station.tries < self._retry_limit:
            station.tries += 1
            slots = self._backoffs[packet.flow]() * 2 ** min(station.tries + 1, LARGEST_EXPONENT)
            self._send_in(int((int(slots) if self._slotted else slots) * self._slot), station)
            return
        else:
            self._wire.drop(packet, "collided")
        station.tries = 0
        if station.stays_active():
            self._send_in(0, station)
