"""The part of a channel that all media share: queue limits, loss, delay, fates and records."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

from ncs_sim.core.clock import ACCESS, DELIVER, Alarm, Clock, to_ticks
from ncs_sim.core.streams import Streams
from ncs_sim.network.log import FRAME_ROW, PACKET_ROW, ChannelLog
from ncs_sim.network.loss import Draws, Loss
from ncs_sim.network.medium import Medium
from ncs_sim.network.meters import Load
from ncs_sim.network.packets import FATES, Flow, Packet
from ncs_sim.network.totals import Totals

_BATCH = 1 << 15  # packets between two foldings of the rows
_FATE_CODES = {fate: code for code, fate in enumerate(FATES)}
_pack_packet, _pack_frame = PACKET_ROW.pack, FRAME_ROW.pack


class Wire:
    """What a medium works with. All times are in ticks.

    A medium reads `clock` and `flows`, calls `transmit` whenever it puts a frame on a carrier,
    and ends each packet with one call of `deliver` or `drop`.
    """

    submit: Callable[[Packet], None]  # the medium's, once it is open

    def __init__(
        self,
        network: Medium,
        flows: list[Flow],
        clock: Clock,
        streams: Streams,
        duration: int,
        keep: bool,
    ) -> None:
        self.flows, self.clock, self.duration, self._keep = flows, clock, duration, keep
        self._streams = streams
        self._loss = Loss(network, streams) if network.lossy else None
        self._delay, self._jitter = to_ticks(network.delay), to_ticks(network.jitter)
        self._exponential = network.jitter_distribution == "exponential"
        self._jitters = self.draws("jitter")
        self._room = network.waiting_room
        self._replace = network.queue_policy == "replace-stale"
        self._backlogs: defaultdict[Flow, deque[Packet]] = defaultdict(deque)
        self._under_way: dict[int, Packet] = {}

        self.sent = 0
        self._totals = totals = Totals(flows, duration, keep)
        self._packet_rows, self._frame_rows = totals.packet_rows, totals.frame_rows
        self._waiting = totals.waiting

    def draws(self, purpose: str) -> Draws:
        """Random streams of their own for this purpose: draws[flow]() is uniform on [0, 1)."""
        return Draws(self._streams, purpose)

    def later(self, ticks: int, action: Callable[[], None]) -> None:
        """Call `action` in `ticks`, once every packet of that instant has been submitted."""
        Alarm(self.clock, ticks, ACCESS, lambda _: action())

    def split(self, names: Sequence[str], shares: Sequence[float] | None = None) -> None:
        """Have several carriers. The load is their mean by `shares`, or else the busiest one's."""
        self._totals.load = Load(self.duration, names, shares)

    def transmit(self, packet: Packet, ticks: int, carrier: int = 0, attempt: bool = True) -> int:
        """Occupy a carrier from now on, and return the frame's number for `spoil`.

        `attempt` is False for acknowledgements and for later parts or hops of a packet.
        """
        now = self.clock._now
        packet.attempts += attempt
        if packet.started < 0:
            packet.started = now
            self._waiting.change(now, -1)
            if self._room:
                self._backlogs[packet.flow].remove(packet)
        if not ticks:
            return 0
        end = now + ticks
        if end > self.duration:
            end = self.duration
        self._frame_rows += _pack_frame(packet.flow.index, carrier, now, end, True)
        return len(self._frame_rows)

    def spoil(self, frame: int, collision: bool = True) -> None:
        """Mark a frame as one that nobody received."""
        self._totals.collisions += collision
        if frame and self._keep:
            self._frame_rows[frame - 1] = False

    def deliver(self, packet: Packet, after: int = 0) -> None:
        """The packet's last bit is through in `after` ticks. Delay and loss are added here."""
        flow = packet.flow
        if packet.started < 0:
            self.transmit(packet, 0)
        if flow.on_release is not None:
            flow.on_release(packet, after)
        after += self._delay
        if self._jitter:
            draw = self._jitters[flow]()
            after += int(self._jitter * (-math.log1p(-draw) if self._exponential else draw))
        if self._loss is None:
            packet.fate = "delivered"
        else:
            packet.fate = self._loss.fate(packet, self.clock._now + after)
        Alarm(self.clock, after, DELIVER, self._end, packet)

    def drop(self, packet: Packet, fate: str = "lost", after: int = 0) -> None:
        """The medium gives the packet up in `after` ticks, with one of the FATES."""
        if fate not in FATES[2:]:
            raise ValueError(f"{fate!r} is no fate of a dropped packet; choose from {FATES[2:]}")
        flow = packet.flow
        if packet.started < 0:
            self._waiting.change(self.clock._now, -1)
            if self._room:
                self._backlogs[flow].remove(packet)
        if flow.on_release is not None:
            flow.on_release(packet, after)
        packet.fate = fate
        Alarm(self.clock, after, DELIVER, self._end, packet)

    def send(self, flow: Flow, payload: Any = None) -> None:
        now = self.clock._now
        self.sent = number = self.sent + 1
        if not number % _BATCH:
            self._totals.fold()
        self._under_way[number] = packet = Packet(flow, payload, now, number)
        self._waiting.change(now, 1)
        if self._room is None or self._admit(packet, self._room):
            self.submit(packet)

    def _admit(self, packet: Packet, room: int) -> bool:
        backlog = self._backlogs[packet.flow]
        backlog.append(packet)
        if len(backlog) <= room:
            return True
        if self._replace:
            # The medium holds the waiting packets, so their contents move up by one place
            # instead, and the newcomer leaves with the contents of the oldest.
            contents = [(held.payload, held.queued) for held in backlog]
            for held, moved in zip(backlog, contents[1:] + contents[:1], strict=True):
                held.payload, held.queued = moved
        self.drop(packet, "replaced" if self._replace else "overflow")
        return False

    def _end(self, alarm: Alarm) -> None:
        packet = alarm._value
        flow, code = packet.flow, _FATE_CODES[packet.fate]
        del self._under_way[packet.number]
        self._packet_rows += _pack_packet(
            flow.index, packet.queued, packet.started, self.clock._now, packet.attempts, code
        )
        tell = flow.on_loss if code else flow.on_delivery
        if tell is not None:
            tell(packet)

    def close(self, links: list[dict[str, Any]] | None) -> ChannelLog:
        for held in self._under_way.values():
            self._packet_rows += _pack_packet(
                held.flow.index,
                held.queued,
                held.started,
                -1,
                held.attempts,
                _FATE_CODES["pending"],
            )
        self._under_way.clear()
        return self._totals.log(links)
