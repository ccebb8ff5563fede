"""`csma-cd`: half-duplex Ethernet, on which stations detect collisions and back off."""

from collections.abc import Generator
from typing import Literal, Self

import simpy
from pydantic import model_validator

from ncs_sim.core.clock import ACCESS, DELIVER, Process, to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate, Natural
from ncs_sim.network.media.quantities import Metres
from ncs_sim.network.media.stations import StationQueues, senders
from ncs_sim.network.medium import Medium, bit_time, refuse_larger
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.waiting import PacketQueue
from ncs_sim.network.wire import Wire

PREAMBLE_BITS, JAM_BITS, GAP_BITS = 64, 32, 96
HEADER_BYTES, LARGEST_PAYLOAD = 18, 1500
LARGEST_EXPONENT = 10
SIGNAL_SPEED = 2e8  # m/s


class CsmaCd(Medium):
    """Ethernet on one shared cable or hub. Example: `{"kind": "csma-cd", "length": 500}`."""

    kind: Literal["csma-cd"] = "csma-cd"
    """Stations send once the cable is quiet, and after a collision back off at random."""
    bit_rate: BitRate = 10e6
    """Bits a second."""
    length: Metres = 100.0
    """Metres of cable between any two stations."""
    retry_limit: Natural = 15
    """Retries after a collision. The default gives the standard's 16 attempts in all."""

    @model_validator(mode="after")
    def _collisions_are_detected(self) -> Self:
        slot = bit_time(self.slot_bits, self.bit_rate)
        if self.length < 0.01:
            raise ScenarioError(f"{self.length:g} m is too short; give at least 0.01", "length")
        if 2 * self.propagation > slot:
            raise ScenarioError(
                f"on {self.length:g} m, a short frame would end before its sender heard of a "
                f"collision; at this bit_rate give at most {to_seconds(slot) * SIGNAL_SPEED / 2:g}",
                "length",
            )
        return self

    @property
    def slot_bits(self) -> int:
        """The unit of the back-off, which is also the shortest frame."""
        return 512 if self.bit_rate <= 100e6 else 4096

    @property
    def propagation(self) -> int:
        return to_ticks(self.length / SIGNAL_SPEED)

    def frame_time(self, flow: Flow) -> int:
        """With preamble, header, padding and checksum, but without the gap after the frame."""
        bits = max(8 * (flow.size + HEADER_BYTES), self.slot_bits)
        return bit_time(PREAMBLE_BITS + bits, self.bit_rate)

    def open(self, wire: Wire) -> StationQueues:
        refuse_larger(wire.flows, LARGEST_PAYLOAD, "an Ethernet frame")
        return StationQueues(wire.clock, senders(wire.flows), _CsmaCdAccess(wire, self).serve)


class _CsmaCdAccess:
    def __init__(self, wire: Wire, ethernet: CsmaCd) -> None:
        self._wire, self._clock, self._retry_limit = wire, wire.clock, ethernet.retry_limit
        self._preamble, self._jam, self._gap, self._slot = (
            bit_time(bits, ethernet.bit_rate)
            for bits in (PREAMBLE_BITS, JAM_BITS, GAP_BITS, ethernet.slot_bits)
        )
        self._propagation = ethernet.propagation
        self._times = [ethernet.frame_time(flow) for flow in wire.flows]
        self._backoffs = wire.draws("backoff")
        # The frames that began before the first of them could be heard, and when that was.
        self._starts: list[int] = []
        self._heard_at = 0
        self._quiet_at = 0  # when the gap after the last signal ends

    def serve(self, station: str, queue: PacketQueue) -> Process:
        """Send, and after the n-th collision wait for up to 2^n - 1 slots and try again."""
        end = 0
        while True:
            yield from queue.wait(end)
            packet = queue.pop()
            while True:
                alone, end = yield from self._attempt(packet)
                if alone:
                    self._wire.deliver(packet, end + self._propagation - self._clock.now)
                    break
                if packet.attempts > self._retry_limit:
                    self._wire.drop(packet, "collided", end - self._clock.now)
                    break
                window = 1 << min(packet.attempts, LARGEST_EXPONENT)
                slots = int(self._backoffs[packet.flow]() * window)
                yield self._clock.at(end + slots * self._slot, ACCESS)

    def _attempt(self, packet: Packet) -> Generator[simpy.Event, None, tuple[bool, int]]:
        """Send once the cable sounds quiet. Give whether the frame was alone, and its end."""
        clock, wire = self._clock, self._wire
        while self._heard_at <= clock.now < self._quiet_at:
            yield clock.at(self._quiet_at, ACCESS)
        start = clock.now
        if start >= self._quiet_at:
            self._starts, self._heard_at = [], start + self._propagation
            self._quiet_at = self._heard_at + self._gap
        starts, place = self._starts, len(self._starts)
        starts.append(start)
        wire.begin(packet)
        yield clock.at(self._heard_at, DELIVER)

        if alone := len(starts) == 1:
            end = start + self._times[packet.flow.index]
        else:  # it finishes its preamble, and jams once it hears the earliest of the others
            detected = starts[1 if place == 0 else 0] + self._propagation
            end = max(start + self._preamble, detected) + self._jam
        self._quiet_at = max(self._quiet_at, end + self._gap)
        frame = wire.occupy(packet, start, end - start)
        if not alone:
            wire.spoil(frame)
        return alone, end
