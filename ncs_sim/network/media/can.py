"""`can`: bitwise arbitration by id, classic or FD, with stuffing and error frames."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import model_validator

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import AnyCase
from ncs_sim.core.units import BitRate, Probability
from ncs_sim.network.media.bus import BOOKED, Bus, open_bookings
from ncs_sim.network.media.can_frames import exact_bits, identifier_of, worst_bits
from ncs_sim.network.medium import Medium, bit_time
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.reservation import Reservations
from ncs_sim.network.wire import Wire

ERROR_BITS = 20  # the longest error flag and its delimiter; the frame has counted the intermission
FASTEST_ARBITRATION = 1e6  # bit/s


class Frames(NamedTuple):
    """How one flow's packets are cut into frames. Times are in ticks, with worst-case stuffing."""

    number: int
    capacity: int  # payload bytes of a full frame
    first: int  # the time of each frame but the last, and so of the longest
    last: int
    fd: bool
    data_bit_rate: float

    @property
    def total(self) -> int:
        return (self.number - 1) * self.first + self.last


class Can(Medium):
    """A CAN bus. Example: `{"kind": "can", "bit_rate": "125 kbit/s"}`."""

    kind: Literal["can"] = "can"
    """The waiting frame with the lowest id goes first."""
    bit_rate: BitRate = 500e3
    """The nominal rate, in bits a second."""
    data_bit_rate: BitRate | None = None
    """The rate of the data phase, in bits a second. It makes the bus CAN FD."""
    stuffing: Annotated[Literal["worst", "exact"], AnyCase] = "worst"
    """Whether frames have the most stuff bits that they can, or those of their own bytes."""
    error_rate: Probability = 0.0
    """The probability that a frame is corrupted, after which it arbitrates again."""
    reservation: bool = False
    """Whether self-triggered loops book their slots, so that their exchanges never wait."""

    @model_validator(mode="after")
    def _data_go_faster(self) -> Self:
        if self.data_bit_rate and self.data_bit_rate < self.bit_rate:
            raise ScenarioError(
                f"{self.data_bit_rate:g} bit/s is below the bit_rate of {self.bit_rate:g} bit/s; "
                "give at least that",
                "data_bit_rate",
            )
        return self

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        if self.bit_rate <= FASTEST_ARBITRATION:
            return []
        return [
            f"no real CAN bus arbitrates at {self.bit_rate / 1e6:g} Mbit/s, since the standard "
            "stops at 1 Mbit/s; lower bit_rate, and give the higher rate as CAN FD's data_bit_rate"
        ]

    def frames(self, flow: Flow) -> Frames:
        fd = self.data_bit_rate is not None and flow.fd is not False
        fast = self.data_bit_rate if fd and flow.rate_switch else None
        extended = identifier_of(flow.rank)[1]
        return _cut(flow.size, extended, fd, self.bit_rate, fast or self.bit_rate)

    def frame_time(self, flow: Flow) -> int:
        return self.frames(flow).total

    def open(self, wire: Wire) -> Bus:
        frames = [self.frames(flow) for flow in wire.flows]
        ranks = [BOOKED if self.reservation and f.reserved else f.rank for f in wire.flows]
        booked = open_bookings(wire, self.frame_time, self.latency) if self.reservation else None
        if self.stuffing == "exact" or self.error_rate or any(cut.number > 1 for cut in frames):
            return _FrameByFrame(wire, self, frames, ranks, booked)
        return Bus(wire, [cut.last for cut in frames], ranks, booked)


@lru_cache(maxsize=4096)
def _cut(size: int, extended: bool, fd: bool, bit_rate: float, data_bit_rate: float) -> Frames:
    capacity = 64 if fd else 8
    number = max(-(-size // capacity), 1)
    first, last = (
        _ticks(*worst_bits(part, extended, fd), bit_rate, data_bit_rate)
        for part in (min(size, capacity), size - (number - 1) * capacity)
    )
    return Frames(number, capacity, first, last, fd, data_bit_rate)


@lru_cache(maxsize=4096)
def _ticks(bits: int, nominal: int, bit_rate: float, data_bit_rate: float) -> int:
    if data_bit_rate == bit_rate:
        return bit_time(bits, bit_rate)
    return bit_time(nominal, bit_rate) + bit_time(bits - nominal, data_bit_rate)


class _FrameByFrame(Bus):
    """A bus on which a packet may need several frames, or several tries, of varying length."""

    def __init__(
        self,
        wire: Wire,
        can: Can,
        frames: list[Frames],
        ranks: list[int],
        reservations: Reservations | None,
    ) -> None:
        super().__init__(wire, [cut.first for cut in frames], ranks, reservations)
        self._can, self._frames = can, frames
        self._error_time = bit_time(ERROR_BITS, can.bit_rate) if can.error_rate else 0
        self._errors, self._contents = wire.draws("errors"), wire.draws("contents")

    def _worst(self, packet: Packet) -> int:
        frames = self._frames[packet.flow.index]
        return frames.first if packet.part + 1 < frames.number else frames.last

    def _longest(self, packet: Packet) -> int:
        return self._worst(packet) + self._error_time

    def _exact(self, packet: Packet) -> int:
        flow, frames = packet.flow, self._frames[packet.flow.index]
        start = packet.part * frames.capacity
        size = min(flow.size - start, frames.capacity)
        if isinstance(packet.payload, bytes) and len(packet.payload) == flow.size:
            data = packet.payload[start : start + size]
        else:
            draw = self._contents[flow]
            data = b"".join([int(draw() * 2**32).to_bytes(4) for _ in range(0, size, 4)])[:size]
        bits = exact_bits(
            *identifier_of(flow.rank), data, frames.fd, flow.rate_switch, remote=flow.remote
        )
        return _ticks(*bits, self._can.bit_rate, frames.data_bit_rate)

    def _transmit(self, packet: Packet) -> int:
        wire, flow = self._wire, packet.flow
        ticks = self._exact(packet) if self._can.stuffing == "exact" else self._worst(packet)
        if self._error_time and self._errors[flow]() < self._can.error_rate:
            ticks += self._error_time
            wire.spoil(wire.transmit(packet, ticks), collision=False)
            return ticks
        packet.part += 1
        done = packet.part == self._frames[flow.index].number
        wire.transmit(packet, ticks, attempt=done)
        if done:
            self._queue.pop()
            wire.deliver(packet, ticks)
        return ticks
