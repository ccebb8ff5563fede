"""The part of a network that all media share: queue limits, loss, delay, fates and records."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import simpy

from ncs_sim.core.clock import ACCESS, DELIVER, Alarm, Clock, to_ticks
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.streams import Streams
from ncs_sim.network.impairments import Impairments
from ncs_sim.network.log import ChannelLog
from ncs_sim.network.loss import FlowDraws, Loss
from ncs_sim.network.packets import FATES, Flow, Packet
from ncs_sim.network.reservation import Reservations
from ncs_sim.network.totals import Totals

_BATCH = 1 << 15  # packets between two foldings of the rows


class Wire:
    """What a medium works with. All times are in ticks, which are whole picoseconds.

    A medium reads `clock` and `flows`, calls `transmit` whenever it puts a frame on a carrier,
    and ends each packet with one call of `deliver` or `drop`.
    """

    submit: Callable[[Packet], None]  # the medium's, once it is open

    def __init__(
        self,
        network: Impairments,
        flows: list[Flow],
        clock: Clock,
        streams: Streams,
        duration: int,
        keep: bool,
    ) -> None:
        self.flows, self.clock, self.duration = flows, clock, duration
        self.sent, self._deliveries = 0, clock.phases[DELIVER]
        self.totals = Totals(flows, duration, keep)
        self.reservations: Reservations | None = None  # set by a medium that takes bookings
        # What a medium adds to its summary at the end of the run, by key.
        self.reports: dict[str, Callable[[], object]] = {}

        self._streams, self._medium = streams, network.class_name
        self._loss = Loss(network, streams) if network.lossy else None
        self._delay, self._jitter = to_ticks(network.delay), to_ticks(network.jitter)
        self._exponential = network.jitter_distribution == "exponential"
        self.impaired = bool(self._delay or self._jitter or self._loss)
        self._jitters = self.draws("jitter")
        self._room = network.waiting_room
        self._replace = network.queue_policy == "replace-stale"
        self._backlogs: defaultdict[Flow, deque[Packet]] = defaultdict(deque)
        self._waiting = self.totals.waiting
        self._under_way: dict[int, Packet] = {}

    # What a medium calls.

    def draws(self, purpose: str) -> FlowDraws:
        """Random streams of their own for this purpose: draws[flow]() is uniform on [0, 1)."""
        return FlowDraws(self._streams, purpose)

    def later(self, ticks: int, action: Callable[[], None]) -> None:
        """Call `action` in `ticks`, once every packet of that instant has been submitted."""
        Alarm(self.clock, self._whole(ticks, "later"), ACCESS, lambda _: action())

    def split(self, names: Sequence[str], shares: Sequence[float] | None = None) -> None:
        """Have several carriers. The load is their mean by `shares`, or else the busiest one's."""
        self.totals.split(names, shares)

    def transmit(self, packet: Packet, ticks: int, carrier: int = 0, attempt: bool = True) -> int:
        """Occupy a carrier from now on, and return the frame's number for `spoil`.

        `attempt` is False for acknowledgements and for later parts or hops of a packet.
        """
        if type(ticks) is not int or ticks < 0:
            ticks = self._whole(ticks, "transmit")
        now = self.begin(packet, attempt)
        return self.totals.add_frame(packet.flow, carrier, now, now + ticks)

    def begin(self, packet: Packet, attempt: bool = True) -> int:
        """The first half of `transmit`: the packet stops waiting. It gives the time."""
        now = self.clock.now
        packet.attempts += attempt
        if packet.started < 0:
            packet.started = now
            self._dequeue(packet, now)
        return now

    def occupy(self, packet: Packet, start: int, ticks: int, carrier: int = 0) -> int:
        """The second half, for a frame that begins at another tick than now."""
        return self.totals.add_frame(packet.flow, carrier, start, start + ticks)

    def spoil(self, frame: int, collision: bool = True) -> None:
        """Mark a frame as one that nobody received."""
        self.totals.spoil(frame, collision)

    def deliver(self, packet: Packet, after: int = 0) -> None:
        """The packet's last bit is through in `after` ticks. Delay and loss are added here."""
        if type(after) is not int or after < 0:
            after = self._whole(after, "deliver")
        if packet.started < 0:
            self.begin(packet)
        self._end_all(packet, "delivered", after)

    def carry(self, packet: Packet, ticks: int, carrier: int = 0) -> None:
        """`transmit` and `deliver`, for a packet that takes one frame and meets no collision."""
        now = self.begin(packet)
        self.totals.add_frame(packet.flow, carrier, now, now + ticks)
        self._end_all(packet, "delivered", ticks)

    def drop(self, packet: Packet, fate: str = "lost", after: int = 0) -> None:
        """The medium gives the packet up in `after` ticks, with one of the fates from "lost" on."""
        if fate not in FATES[2:]:
            raise self._misuse(
                f"dropped a packet as {shown(fate)}; choose from {', '.join(FATES[2:])}"
            )
        if packet.started < 0 and packet.fate == "pending":
            self._dequeue(packet, self.clock.now)
        self._end_all(packet, fate, self._whole(after, "drop"))

    def conclude(self, packet: Packet, fates: Sequence[str], after: int = 0) -> None:
        """End a packet that was sent, with a fate for each of `flow.destinations`."""
        for receiver, fate in enumerate(fates):
            self.end_for(packet, receiver, fate, after)
        if not fates:  # nobody listens
            self.deliver(packet, after)

    def end_for(self, packet: Packet, receiver: int, fate: str, after: int = 0) -> None:
        """End a packet for one of `flow.destinations`, where their fates or times differ."""
        if not packet.flow.is_broadcast:
            self._end_all(packet, fate, after)
            return
        copy = packet.copy_for(receiver)
        copy.fate = fate
        after = self._impair(copy, after)
        if packet.fate in ("pending", "delivered"):  # the whole keeps its first mishap
            packet.fate = copy.fate
        Alarm(self.clock, after, DELIVER, partial(self._end_of_copy, copy))

    def keep_open(self, packet: Packet) -> None:
        """Hold the packet's record back until `finish`: it may go again after it has arrived."""
        packet.open_ends += 1

    def finish(self, packet: Packet) -> None:
        packet.open_ends -= 1
        if not packet.open_ends:
            del self._under_way[packet.number]
            self.totals.add_packet(packet)

    # What the channel calls.

    def send(
        self, flow: Flow, payload: object = None, released: int | None = None, held: bool = True
    ) -> None:
        """Queue a packet.

        One from a gateway was `released` earlier, on another network. If the gateway has not
        `held` it for lack of room, it is only recorded.
        """
        self.sent = number = self.sent + 1
        if not number % _BATCH:
            self.totals.fold()
        self._under_way[number] = packet = Packet(flow, payload, self.clock.now, number)
        if released is not None:
            packet.released = released
        if not held:
            self._end_all(packet, "overflow", 0)
            return
        self._waiting.change(packet.queued, 1)
        if self._room is None or self._admit(packet, self._room):
            self.submit(packet)

    def hand_over(self, flow: Flow, payload: object) -> None:
        """In place of `send` where nothing can delay or lose a packet: record it and deliver it."""
        self.sent = number = self.sent + 1
        if not number % _BATCH:
            self.totals.fold()
        packet = Packet(flow, payload, now := self.clock.now, number)
        packet.started, packet.ended, packet.attempts, packet.fate = now, now, 1, "delivered"
        self.totals.add_packet(packet)
        if flow.on_delivery is not None:
            flow.on_delivery(packet)

    def close(self, name: str) -> ChannelLog:
        """End the run. Packets that have not ended get the fate "pending"."""
        for packet in self._under_way.values():
            if packet.ended < 0:
                packet.fate = "pending"
            self.totals.add_packet(packet)
        self._under_way.clear()
        self.totals.fold()
        return self.totals.log(name, {key: report() for key, report in self.reports.items()})

    # A packet's way in.

    def _admit(self, packet: Packet, room: int) -> bool:
        backlog = self._backlogs[packet.flow]
        backlog.append(packet)
        if len(backlog) <= room:
            return True
        if self._replace:
            # The medium holds the waiting packets, so their contents move up by one place
            # instead, and the newcomer leaves with the contents of the oldest.
            contents = [(held.payload, held.released, held.queued) for held in backlog]
            for held, moved in zip(backlog, contents[1:] + contents[:1], strict=True):
                held.payload, held.released, held.queued = moved
        self.drop(packet, "replaced" if self._replace else "overflow")
        return False

    def _dequeue(self, packet: Packet, now: int) -> None:
        self._waiting.change(now, -1)
        if self._room:
            self._backlogs[packet.flow].remove(packet)
        if packet.flow.on_dequeue is not None:
            packet.flow.on_dequeue()

    # A packet's way out.

    def _end_all(self, packet: Packet, fate: str, after: int) -> None:
        flow = packet.flow
        if packet.fate != "pending":
            raise self._misuse(
                f"ended a packet of {flow.name!r} twice; call deliver or drop once for each"
            )
        if flow.on_release is not None:
            flow.on_release(packet, after)
        if flow.receivers:
            for receiver in range(len(flow.receivers)):
                self.end_for(packet, receiver, fate, after)
            return
        packet.fate = fate
        if self.impaired:
            after = self._impair(packet, after)
        simpy.Timeout(self._deliveries, after, packet).callbacks.append(self._end)

    def _impair(self, packet: Packet, after: int) -> int:
        """Let loss change the packet's fate, and give the ticks until it ends, delay included."""
        if packet.fate == "delivered":
            after += self._delay
            if self._jitter:
                draw = self._jitters[packet.flow]()
                after += int(self._jitter * (-math.log1p(-draw) if self._exponential else draw))
            if self._loss is not None and packet.flow.receivers != ():
                packet.fate = self._loss.fate(packet, self.clock.now + after)
        return after

    def _end(self, delivery: Any) -> None:
        packet: Packet = delivery.value
        packet.ended = self.clock.now
        self.finish(packet)
        flow = packet.flow
        listener = flow.on_delivery if packet.fate == "delivered" else flow.on_loss
        if listener is not None and flow.receivers is None:
            listener(packet)

    def _end_of_copy(self, copy: Packet, _: Alarm) -> None:
        whole = self._under_way[copy.number]
        copy.ended = self.clock.now
        self.totals.add_reception(copy)
        whole.reached += 1
        if whole.reached == len(whole.flow.destinations):
            whole.ended = copy.ended
            self.finish(whole)
        listener = copy.flow.on_delivery if copy.fate == "delivered" else copy.flow.on_loss
        if listener is not None:
            listener(copy)

    # Mistakes of a user's own medium.

    def _whole(self, ticks: int, method: str) -> int:
        if isinstance(ticks, Real) and not ticks < 0 and ticks % 1 == 0:
            return int(ticks)
        raise self._misuse(
            f"gave {shown(ticks)} ticks to wire.{method}; give a whole number of picoseconds "
            "from now, which cannot be negative"
        )

    def _misuse(self, problem: str) -> ScenarioError:
        return ScenarioError(f"the medium {self._medium} {problem}", "network")
