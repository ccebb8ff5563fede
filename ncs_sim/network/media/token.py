"""`token`: the right to send one frame goes round a ring of stations."""

from heapq import heappop, heappush
from typing import Literal

from ncs_sim.core.clock import ACCESS, Alarm
from ncs_sim.core.units import Natural
from ncs_sim.network.media.stations import StationMap, senders
from ncs_sim.network.medium import Serial, bit_time
from ncs_sim.network.packets import Packet
from ncs_sim.network.wire import Wire


class Token(Serial):
    """Passing the token to the next station takes as long as `token_bytes` do."""

    kind: Literal["token"] = "token"
    token_bytes: Natural = 3

    @property
    def hop(self) -> int:
        return bit_time(8 * self.token_bytes, self.bit_rate)

    def open(self, wire: Wire) -> "_Ring":
        return _Ring(wire, self)


class _Ring:
    """The token's visits are numbered, and only those at which a station sends are events.

    Visit v is at station v mod N, and begins at `_time` + (v - `_visit`) hops if nobody sends.
    """

    def __init__(self, wire: Wire, token: Token) -> None:
        groups = senders(wire.flows)
        self._wire, self._hop, self._size = wire, token.hop, len(groups)
        self._stations = StationMap(groups)
        self._times = [token.frame_time(flow) for flow in wire.flows]
        self._visit = self._time = 0
        self._awaited: list[int] = []  # a heap of visits
        self._alarm: Alarm | None = None

    def submit(self, packet: Packet) -> None:
        station = self._stations[packet.flow]
        if not station.push(packet):
            return
        visit, idle = self._visit, self._wire.clock._now - self._time
        if idle > 0 and self._hop:
            visit -= -idle // self._hop
        visit += (station.index - visit) % self._size
        heappush(self._awaited, visit)
        if self._awaited[0] == visit:
            if self._alarm is not None:
                self._alarm.cancel()
            self._await_visit()

    def _await_visit(self) -> None:
        clock = self._wire.clock
        due = self._time + (self._awaited[0] - self._visit) * self._hop
        self._alarm = Alarm(clock, max(due - clock._now, 0), ACCESS, self._use_visit)

    def _use_visit(self, _: Alarm) -> None:
        wire = self._wire
        visit = heappop(self._awaited)
        station = self._stations.numbered[visit % self._size]
        packet = station.pop()
        ticks = self._times[packet.flow.index]
        wire.transmit(packet, ticks)
        wire.deliver(packet, ticks)
        self._visit, self._time = visit + 1, wire.clock._now + ticks + self._hop
        if station.stays_active():
            heappush(self._awaited, visit + self._size)
        if self._awaited:
            self._await_visit()
