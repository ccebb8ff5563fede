"""The part of a channel that all media share: queue limits, loss, delay, fates and records."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

from ncs_sim.core.clock import DELIVER, Alarm, Clock, to_ticks
from ncs_sim.core.streams import Streams
from ncs_sim.core.tally import Tally
from ncs_sim.network.log import FRAME_ROW, PACKET_ROW
from ncs_sim.network.loss import Draws, Loss
from ncs_sim.network.medium import Medium
from ncs_sim.network.meters import Carrier, Level, peak_window
from ncs_sim.network.packets import FATES, Flow, Packet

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
        self.flows, self.clock, self.duration, self.keep = flows, clock, duration, keep
        self._streams = streams
        self._loss = Loss(network, streams) if network.lossy else None
        self._delay, self._jitter = to_ticks(network.delay), to_ticks(network.jitter)
        self._exponential = network.jitter_distribution == "exponential"
        self._jitters = self.draws("jitter")
        self._room = network.waiting_room
        self._replace = network.queue_policy == "replace-stale"
        self._backlogs: defaultdict[Flow, deque[Packet]] = defaultdict(deque)
        self._under_way: dict[int, Packet] = {}

        self.sent = self.collisions = 0
        self.window = peak_window(duration)
        self.carriers = [Carrier("channel", self.window)]
        self.pool: Counter[int] | None = None
        self.waiting = Level()
        self.delays = {flow.owner: Tally(keep) for flow in flows}
        self._add_delay = [self.delays[flow.owner].add for flow in flows]
        self.fates = [0] * (len(flows) * len(FATES))
        self.packet_rows, self.frame_rows = bytearray(), bytearray()

    def draws(self, purpose: str) -> Draws:
        """Random streams of their own for this purpose: draws[flow]() is uniform on [0, 1)."""
        return Draws(self._streams, purpose)

    def split(self, names: Sequence[str], shares: Sequence[float] | None = None) -> None:
        """Have several carriers. The load is their mean by `shares`, or else the busiest one's."""
        self.pool = None if shares is None else Counter()
        self.carriers = [
            Carrier(name, self.window, 1.0 if shares is None else shares[index], self.pool)
            for index, name in enumerate(names)
        ]

    def transmit(self, packet: Packet, ticks: int, carrier: int = 0, attempt: bool = True) -> int:
        """Occupy a carrier from now on, and return the frame's number for `spoil`.

        `attempt` is False for acknowledgements and for later parts or hops of a packet.
        """
        now = self.clock._now
        packet.attempts += attempt
        if packet.started < 0:
            packet.started = now
            self.waiting.change(now, -1)
            if self._room:
                self._backlogs[packet.flow].remove(packet)
        if not ticks:
            return 0
        end = now + ticks
        if end > self.duration:
            end = self.duration
        self.carriers[carrier].add(now, end)
        if self.keep:
            self.frame_rows += _pack_frame(packet.flow.index, carrier, now, end, True)
        return len(self.frame_rows)

    def spoil(self, frame: int, collision: bool = True) -> None:
        """Mark a frame as one that nobody received."""
        self.collisions += collision
        if frame:
            self.frame_rows[frame - 1] = False

    def deliver(self, packet: Packet, after: int = 0) -> None:
        """The packet's last bit is through in `after` ticks. Delay and loss are added here."""
        flow = packet.flow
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
            self.waiting.change(self.clock._now, -1)
            if self._room:
                self._backlogs[flow].remove(packet)
        if flow.on_release is not None:
            flow.on_release(packet, after)
        packet.fate = fate
        Alarm(self.clock, after, DELIVER, self._end, packet)

    def send(self, flow: Flow, payload: Any = None) -> None:
        now = self.clock._now
        self.sent = number = self.sent + 1
        self._under_way[number] = packet = Packet(flow, payload, now, number)
        self.waiting.change(now, 1)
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
            payload, queued = packet.payload, packet.queued
            for held in list(backlog)[-2::-1]:
                held.payload, held.queued, payload, queued = (
                    payload,
                    queued,
                    held.payload,
                    held.queued,
                )
            packet.payload, packet.queued = payload, queued
        self.drop(packet, "replaced" if self._replace else "overflow")
        return False

    def _end(self, alarm: Alarm) -> None:
        packet = alarm._value
        flow, now, code = packet.flow, self.clock._now, _FATE_CODES[packet.fate]
        del self._under_way[packet.number]
        self._record(packet, now, code)
        if code:
            if flow.on_loss is not None:
                flow.on_loss(packet)
            return
        self._add_delay[flow.index](now - packet.queued)
        if flow.on_delivery is not None:
            flow.on_delivery(packet)

    def _record(self, packet: Packet, ended: int, code: int) -> None:
        index = packet.flow.index
        self.fates[index * len(FATES) + code] += 1
        if self.keep:
            self.packet_rows += _pack_packet(
                index, packet.queued, packet.started, ended, packet.attempts, code
            )

    def close(self) -> None:
        for packet in self._under_way.values():
            self._record(packet, -1, _FATE_CODES["pending"])
        self._under_way.clear()
        for carrier in self.carriers:
            carrier.close_window()
