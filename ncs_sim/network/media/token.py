"""`token`: the right to send one frame goes round a ring of stations."""

from heapq import heappop, heappush
from typing import Literal

from ncs_sim.core.clock import Process
from ncs_sim.core.units import Natural
from ncs_sim.network.media.stations import senders
from ncs_sim.network.medium import Serial, bit_time
from ncs_sim.network.packets import Packet
from ncs_sim.network.waiting import Bell, PacketQueue
from ncs_sim.network.wire import Wire


class Token(Serial):
    """A token ring. Example: `{"kind": "token", "bit_rate": "4 Mbit/s"}`."""

    kind: Literal["token"] = "token"
    """A token circles the sending stations, each of which may send one frame a visit."""
    token_bytes: Natural = 3
    """Passing the token to the next station takes as long as these bytes do."""

    @property
    def hop(self) -> int:
        return bit_time(8 * self.token_bytes, self.bit_rate)

    def open(self, wire: Wire) -> "_TokenRing":
        return _TokenRing(wire, self)


class _TokenRing:
    """The token's visits are numbered, and only those at which a station sends are events.

    Visit v is at station v mod N, and begins at `_time` + (v - `_visit`) hops if nobody sends.
    """

    def __init__(self, wire: Wire, token: Token) -> None:
        self._wire, self._clock, self._hop = wire, wire.clock, token.hop
        self._places = {station: place for place, station in enumerate(senders(wire.flows))}
        self._queues = [PacketQueue(wire.clock) for _ in self._places]
        self._times = [token.frame_time(flow) for flow in wire.flows]
        self._visit = self._time = 0
        self._awaited: list[int] = []  # a heap, with the next visit of each station that waits
        self._bell = Bell(wire.clock)
        wire.clock.process(self._circulate())

    def submit(self, packet: Packet) -> None:
        place = self._places[packet.flow.sender]
        self._queues[place].put(packet, packet.flow.rank)
        if len(self._queues[place]) > 1:
            return
        visit, idle = self._visit, self._clock.now - self._time
        if idle > 0 and self._hop:
            visit -= -idle // self._hop
        visit += (place - visit) % len(self._queues)
        heappush(self._awaited, visit)
        if self._awaited[0] == visit:
            self._bell.ring()

    def _circulate(self) -> Process:
        """Wait until the token reaches a station that has a frame, and let that send one."""
        while True:
            yield self._bell.wait(until=self._next_use())
            if self._next_use() != self._clock.now:
                continue
            visit = heappop(self._awaited)
            queue = self._queues[visit % len(self._queues)]
            packet = queue.pop()
            ticks = self._times[packet.flow.index]
            self._wire.carry(packet, ticks)
            self._visit, self._time = visit + 1, self._clock.now + ticks + self._hop
            if queue:
                heappush(self._awaited, visit + len(self._queues))

    def _next_use(self) -> int | None:
        if not self._awaited:
            return None
        return max(self._time + (self._awaited[0] - self._visit) * self._hop, self._clock.now)
