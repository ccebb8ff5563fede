"""`ieee802154`: unslotted CSMA/CA of IEEE 802.15.4 at 2.4 GHz."""

from collections.abc import Generator
from typing import Literal

import simpy

from ncs_sim.core.clock import ACCESS, DELIVER, DISPATCH, Alarm, Process
from ncs_sim.core.units import Natural
from ncs_sim.network.media.air import Air, corrupted
from ncs_sim.network.media.quantities import Dbm
from ncs_sim.network.media.radio import ACK, MAC_BYTES, LowPowerRadio
from ncs_sim.network.media.space import CCA, TURNAROUND, SpatialAir, linear
from ncs_sim.network.media.stations import StationQueues, senders
from ncs_sim.network.medium import MICROSECOND
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.waiting import PacketQueue
from ncs_sim.network.wire import Wire

BACKOFF_UNIT, ACK_WAIT, SHORT_SPACE, LONG_SPACE = (
    microseconds * MICROSECOND for microseconds in (320, 864, 192, 640)
)
LONGEST_SHORT_FRAME = 18  # bytes
FIRST_EXPONENT, LAST_EXPONENT, BUSY_LIMIT = 3, 5, 5


class Ieee802154(LowPowerRadio):
    """A low-power radio. Example: `{"kind": "ieee802154", "capture": True}`."""

    kind: Literal["ieee802154"] = "ieee802154"
    """Stations back off at random, listen, and send if the channel is clear."""
    acknowledge: bool = True
    """Whether frames are acknowledged. If not, nothing is sent twice. Broadcasts never are."""
    retry_limit: Natural = 3
    """Retries after a missing acknowledgement."""
    busy_threshold: Dbm = -96.58
    """The power in dBm above which a station in space finds the channel busy."""

    def frame_time(self, flow: Flow) -> int:
        return self.air_time(flow)

    def open(self, wire: Wire) -> StationQueues:
        self.refuse_unfit(wire.flows)
        return StationQueues(wire.clock, senders(wire.flows), _CsmaCaAccess(wire, self).serve)


class _CsmaCaAccess:
    def __init__(self, wire: Wire, radio: Ieee802154) -> None:
        self._wire, self._clock, self._radio = wire, wire.clock, radio
        self._air = Air(wire)
        if radio.in_space:
            threshold = linear(radio.busy_threshold - radio.noise)
            self._air = SpatialAir(wire, radio.space(wire.flows), threshold)
        # Without beacons, a station cannot know when a frame will come, so it never sleeps.
        self._meter = radio.meter(wire, {end for flow in wire.flows for end in flow.destinations})
        self._answering: dict[str, int] = {}  # until when a station's radio acknowledges
        self._backoffs, self._errors = wire.draws("backoff"), wire.draws("errors")

    def serve(self, station: str, queue: PacketQueue) -> Process:
        free_at = 0
        while True:
            yield from queue.wait(free_at)
            packet = queue.pop()
            self._wire.keep_open(packet)
            free_at = yield from self._get_across(station, packet)
            self._wire.finish(packet)

    def _get_across(self, station: str, packet: Packet) -> Generator[simpy.Event, None, int]:
        """Back off, send, await the acknowledgement, and retry. Give when the station is free."""
        clock, flow = self._clock, packet.flow
        start = max(clock.now, self._answering.get(station, 0))
        for _ in range(1 + self._radio.retry_limit):
            if not (yield from self._find_clear(station, flow, start)):
                return self._give_up(packet, "busy", clock.now)
            fates = yield from self._send(station, packet)
            if flow.is_broadcast or not self._radio.acknowledge:
                self._wire.conclude(packet, fates)
                return clock.now + _spacing(packet)
            sent = clock.now
            if fates == ["delivered"] and (yield from self._acknowledge(packet)):
                self._meter.listen(station, sent, clock.now)
                return clock.now + _spacing(packet)
            start = sent + ACK_WAIT
            self._meter.listen(station, sent, start)
        return self._give_up(packet, fates[0], start)

    def _give_up(self, packet: Packet, fate: str, time: int) -> int:
        if packet.fate == "pending":  # or else it has arrived, and only its sender does not know
            self._wire.drop(packet, fate, time - self._clock.now)
        return time

    def _find_clear(
        self, station: str, flow: Flow, start: int
    ) -> Generator[simpy.Event, None, bool]:
        """Back off from the tick `start` on, until the channel is clear or was too often busy."""
        for busy in range(BUSY_LIMIT):
            window = 1 << min(FIRST_EXPONENT + busy, LAST_EXPONENT)
            start += int(self._backoffs[flow]() * window) * BACKOFF_UNIT
            # Before ACCESS, because a frame that begins as the assessment ends is not heard.
            yield self._clock.at(start + CCA, DISPATCH)
            self._meter.listen(station, start, start + CCA)
            if self._answering.get(station, 0) <= start and self._air.is_clear(station, start):
                return True
            start += CCA
        return False

    def _send(self, station: str, packet: Packet) -> Generator[simpy.Event, None, list[str]]:
        """Send the data frame, and give its fate at each receiver."""
        flow, radio, clock = packet.flow, self._radio, self._clock
        self._meter.listen(station, clock.now, clock.now + TURNAROUND)
        yield Alarm(clock, TURNAROUND, ACCESS)
        signal = self._air.emit(packet, station, radio.air_time(flow))
        self._meter.transmit(station, signal.start, signal.end)
        yield clock.at(signal.end, DELIVER)
        fates = self._air.fates(packet, signal, flow.destinations)
        if radio.error_rate:
            fates = corrupted(fates, radio.error_rate, self._errors[flow])
        if fates and "delivered" not in fates:
            self._air.destroy(signal, collision="collided" in fates)
        return fates

    def _acknowledge(self, packet: Packet) -> Generator[simpy.Event, None, bool]:
        """The receiver takes the packet, unless it has it, and answers. Was the answer heard?"""
        flow, clock = packet.flow, self._clock
        if packet.fate == "pending":
            self._wire.deliver(packet)
        self._answering[flow.receiver] = clock.now + TURNAROUND + ACK
        yield Alarm(clock, TURNAROUND, ACCESS)
        signal = self._air.emit(packet, flow.receiver, ACK, attempt=False)
        self._meter.transmit(flow.receiver, signal.start, signal.end)
        yield clock.at(signal.end, DELIVER)
        (fate,) = self._air.fates(packet, signal, [flow.sender])
        if fate != "delivered":
            self._air.destroy(signal, collision=fate == "collided")
        return fate == "delivered"


def _spacing(packet: Packet) -> int:
    return SHORT_SPACE if MAC_BYTES + packet.flow.size <= LONGEST_SHORT_FRAME else LONG_SPACE
