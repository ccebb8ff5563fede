"""Gateways during a run, and the flows that cross them."""

from collections import Counter
from collections.abc import Mapping
from functools import partial

from ncs_sim.core.clock import DELIVER, SETTLE, Alarm, Clock, Process
from ncs_sim.core.tally import Tally
from ncs_sim.network.gateway import Gateway
from ncs_sim.network.meters import Gauge
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire


class RunningGateway:
    """Holds each packet from its arrival until its first frame on the next network begins."""

    def __init__(self, settings: Gateway, wires: Mapping[str, Wire], clock: Clock) -> None:
        self._settings, self._wires, self._clock = settings, wires, clock
        self._held: Counter[str] = Counter()  # by the network that they wait for
        self._all_held = Gauge()
        self._forwarded = self._lost = 0

    def connect(self, before: Flow, leg: Flow) -> None:
        """Have the packets of one leg go on as the next."""

        def receive(packet: Packet) -> None:
            self._clock.process(self._forward(packet, leg))

        before.on_delivery, leg.on_dequeue = receive, partial(self._count, leg, -1)

    def _forward(self, packet: Packet, leg: Flow) -> Process:
        wire = self._wires[leg.network]
        if self._is_full(leg):
            yield Alarm(self._clock, 0, SETTLE)  # a frame that begins in this instant makes room
            if self._is_full(leg):
                self._lost += 1
                wire.send(leg, packet.payload, held=False)
                return
        self._count(leg, 1)
        if leg.turnaround:
            yield Alarm(self._clock, leg.turnaround, DELIVER)
        self._forwarded += 1
        wire.send(leg, packet.payload, packet.released)

    def _is_full(self, leg: Flow) -> bool:
        limit = self._settings.queue_limit
        return limit is not None and self._held[leg.network] >= limit

    def _count(self, leg: Flow, step: int) -> None:
        self._held[leg.network] += step
        self._all_held.change(self._clock.now, step)

    def summary(self, duration: int) -> dict[str, object]:
        return {
            "name": self._settings.station,
            "between": list(self._settings.between),
            "forwarded": self._forwarded,
            "lost": self._lost,
            "queue": self._all_held.summary(duration),
        }


class EndToEnd:
    """One owner's packets from their first network to their last."""

    def __init__(self, keep: bool) -> None:
        self.sent = self._lost = 0
        self._delays = Tally(keep)

    def follow(self, flow: Flow) -> None:
        """Have the flow hear of its packets' arrival, and of their loss on any of its legs."""
        flow.legs[-1].on_delivery = partial(self._arrived, flow)
        for leg in flow.legs:
            leg.on_loss = partial(self._lose, flow)

    def _arrived(self, flow: Flow, packet: Packet) -> None:
        if flow.background:
            self._delays.add(packet.ended - packet.released)
        if flow.on_delivery is not None:
            flow.on_delivery(packet)

    def _lose(self, flow: Flow, packet: Packet) -> None:
        self._lost += 1
        if flow.on_loss is None:
            return
        if packet.flow is flow.legs[-1]:
            flow.on_loss(packet)
            return
        for receiver in range(len(flow.destinations)):  # none of them will get it
            copy = packet.copy_for(receiver)
            copy.fate, copy.ended = packet.fate, packet.ended
            flow.on_loss(copy)

    def summary(self) -> dict[str, object]:
        """For a traffic source, in the form of `ChannelLog.owner_summary`."""
        counts = {"sent": self.sent, "delivered": self._delays.count, "lost": self._lost}
        return {**counts, "delay": self._delays.summary()}
