"""`wifi`: the distributed coordination function of IEEE 802.11a and 802.11b."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, model_validator

from ncs_sim.core.clock import DELIVER, Alarm, Process
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate, Natural, Probability
from ncs_sim.network.media.air import corrupted
from ncs_sim.network.media.energy import Energy, EnergyMeter
from ncs_sim.network.media.quantities import Milliamperes
from ncs_sim.network.media.stations import all_stations, senders
from ncs_sim.network.medium import MICROSECOND, Medium, refuse_larger
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.waiting import Bell, PacketQueue
from ncs_sim.network.wire import Wire

MAC_BYTES, LLC_BYTES, ACK_BYTES, LARGEST_BODY = 28, 8, 14, 2304
LARGEST_WINDOW = 1024
TRANSMIT_MA = 380.0


class Physical(NamedTuple):
    slot: int  # µs, as are the spaces
    sifs: int
    difs: int
    preamble: int  # until a receiver knows that a frame has begun
    window: int  # the first back-off is one of this many values
    rates: tuple[float, ...]  # Mbit/s
    basic_rates: tuple[float, ...]


STANDARDS = {
    "11a": Physical(9, 16, 34, 25, 16, (6, 9, 12, 18, 24, 36, 48, 54), (6, 12, 24)),
    "11b": Physical(20, 10, 50, 192, 32, (1, 2, 5.5, 11), (1, 2)),
}


def _short_name(value: object) -> object:
    return value.strip().lower().removeprefix("802.") if isinstance(value, str) else value


class WifiEnergy(Energy):
    """A station's battery and currents. A Wi-Fi station listens whenever it does not send."""

    transmit_ma: Milliamperes | None = TRANSMIT_MA
    """The current while it sends, in mA."""
    listen_ma: Milliamperes = 273.0
    """The current at all other times, in mA."""

    @model_validator(mode="after")
    def _never_sleeps(self) -> Self:
        for key in self.model_fields_set & {"idle_ma", "sleep_ma", "wake_time"}:
            raise ScenarioError("a Wi-Fi station never sleeps in this model; remove the key", key)
        return self


class Wifi(Medium):
    """Wi-Fi from station to station. Example: `{"kind": "wifi", "standard": "11b"}`."""

    kind: Literal["wifi"] = "wifi"
    """The distributed coordination function, with all stations in range of each other."""
    standard: Annotated[Literal["11a", "11b"], BeforeValidator(_short_name)] = "11a"
    """The physical layer. "11b" has the long preamble."""
    bit_rate: BitRate | None = None
    """Bits a second, one of the standard's rates. By default its highest."""
    retry_limit: Natural = 6
    """Retries after the first attempt. The default gives the standard's 7 attempts in all."""
    error_rate: Probability = 0.0
    """The probability that a data frame is corrupted."""
    energy: WifiEnergy = WifiEnergy()
    """The stations' batteries and currents."""

    @model_validator(mode="after")
    def _rate_exists(self) -> Self:
        rates = STANDARDS[self.standard].rates
        if self._megabits not in rates:
            raise ScenarioError(
                f"{self._megabits:g} Mbit/s is no rate of 802.{self.standard}; "
                f"choose from {', '.join(map(str, rates))} Mbit/s",
                "bit_rate",
            )
        return self

    @property
    def _megabits(self) -> float:
        return self.bit_rate / 1e6 if self.bit_rate else STANDARDS[self.standard].rates[-1]

    def _air_time(self, size: int, megabits: float) -> int:
        if self.standard == "11a":
            return (20 + 4 * math.ceil((22 + 8 * size) / (4 * megabits))) * MICROSECOND
        return (192 + math.ceil(8 * size / megabits)) * MICROSECOND

    def frame_time(self, flow: Flow) -> int:
        return self._air_time(MAC_BYTES + LLC_BYTES + flow.size, self._megabits)

    @property
    def ack_time(self) -> int:
        basic = STANDARDS[self.standard].basic_rates
        return self._air_time(ACK_BYTES, max(rate for rate in basic if rate <= self._megabits))

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        return self.energy.remarks(flows)

    def open(self, wire: Wire) -> "_DcfAccess":
        refuse_larger(wire.flows, LARGEST_BODY - LLC_BYTES, "a Wi-Fi frame")
        return _DcfAccess(wire, self)


@dataclass(slots=True, eq=False)
class _WifiStation:
    number: int
    queue: PacketQueue
    runs_out: int = -1  # the idle slot at which its back-off ends
    current: Packet | None = None  # to be sent again
    active: bool = False  # whether it contends, or awaits an acknowledgement in vain


class _DcfAccess:
    """Idle slots are numbered, and each back-off is the number at which it runs out.

    The numbering stops while the carrier is busy, which freezes all back-offs at no cost.
    Slot n begins at `_resumes` + (n - `_count`) slots if nobody sends before it.
    """

    def __init__(self, wire: Wire, wifi: Wifi) -> None:
        physical = STANDARDS[wifi.standard]
        self._wire, self._clock, self._wifi, self._window = wire, wire.clock, wifi, physical.window
        self._slot, self._difs = physical.slot * MICROSECOND, physical.difs * MICROSECOND
        self._sifs, self._ack = physical.sifs * MICROSECOND, wifi.ack_time
        self._timeout = self._sifs + self._slot + physical.preamble * MICROSECOND
        self._stations = {
            name: _WifiStation(number, PacketQueue(wire.clock))
            for number, name in enumerate(senders(wire.flows))
        }
        self._times = [wifi.frame_time(flow) for flow in wire.flows]
        self._backoffs, self._errors = wire.draws("backoff"), wire.draws("errors")
        self._meter = EnergyMeter(wire, wifi.energy, TRANSMIT_MA, all_stations(wire.flows))
        self._count = self._resumes = 0
        self._contenders: list[tuple[int, int, _WifiStation]] = []  # a heap, by back-off
        self._last_senders: set[_WifiStation] = set()  # their back-offs have yet to begin
        self._bell = Bell(wire.clock)
        wire.clock.process(self._arbitrate())

    def submit(self, packet: Packet) -> None:
        station = self._stations[packet.flow.sender]
        station.queue.put(packet, packet.flow.rank)
        if station.active:
            return
        if packet.flow.is_broadcast and station.runs_out < self._next_slot():
            # It has no second try, and agents that sample together would collide every time.
            self._back_off(station, packet.flow)
        elif self._clock.now >= self._resumes:
            # No new back-off is due, though the one after its last frame may still run.
            station.runs_out = max(station.runs_out, self._next_slot())
        elif station.runs_out <= self._count and station not in self._last_senders:
            self._back_off(station, packet.flow)
        self._contend(station)

    def _arbitrate(self) -> Process:
        """Wait until the shortest back-off runs out. All whose back-off ends there send."""
        contenders = self._contenders
        while True:
            yield self._bell.wait(until=self._next_use())
            if self._next_use() != self._clock.now:
                continue
            self._count, winners = contenders[0][0], []
            while contenders and contenders[0][0] == self._count:
                winners.append(heappop(contenders)[2])
            self._resumes = self._clock.now  # the count stands still from here on
            busy = max([self._send(station, len(winners) > 1) for station in winners])
            self._last_senders = set(winners)
            self._resumes += busy + self._difs

    def _send(self, station: _WifiStation, collides: bool) -> int:
        """Send the station's frame, and give the ticks for which it holds the carrier."""
        wire, now, packet = self._wire, self._clock.now, station.current or station.queue.pop()
        flow = packet.flow
        busy = ticks = self._times[flow.index]
        fates = ["collided" if collides else "delivered"] * len(flow.destinations)
        if self._wifi.error_rate and not collides:
            fates = corrupted(fates, self._wifi.error_rate, self._errors[flow])
        failed = collides or (fates and "delivered" not in fates)
        self._meter.transmit(flow.sender, now, now + ticks)
        if not (failed or flow.is_broadcast):
            busy += self._sifs + self._ack
            self._meter.transmit(flow.receiver, now + busy - self._ack, now + busy)
        frame = wire.transmit(packet, busy)
        if failed:
            wire.spoil(frame, collides)
        if failed and not flow.is_broadcast:
            self._clock.process(self._time_out(station, packet, fates[0]))
        else:
            wire.conclude(packet, fates, ticks)
            station.current = None
            self._go_on(station, flow)
        return busy

    def _time_out(self, station: _WifiStation, packet: Packet, fate: str) -> Process:
        """Only when the acknowledgement is overdue does the sender know of its failure."""
        yield Alarm(self._clock, self._times[packet.flow.index] + self._timeout, DELIVER)
        station.current = packet if packet.attempts <= self._wifi.retry_limit else None
        if station.current is None:
            self._wire.drop(packet, fate)
        self._go_on(station, packet.flow)

    def _go_on(self, station: _WifiStation, flow: Flow) -> None:
        """Every frame is followed by a back-off, whether or not another one waits."""
        self._back_off(station, flow)
        station.active = False
        if station.current or station.queue:
            self._contend(station)

    def _back_off(self, station: _WifiStation, flow: Flow) -> None:
        failures = station.current.attempts if station.current else 0
        window = min(self._window << min(failures, 10), LARGEST_WINDOW)
        station.runs_out = self._next_slot() + int(self._backoffs[flow]() * window)

    def _contend(self, station: _WifiStation) -> None:
        station.active = True
        heappush(self._contenders, (station.runs_out, station.number, station))
        if self._contenders[0][2] is station:
            self._bell.ring()

    def _next_slot(self) -> int:
        """The number of the first idle slot that begins from now on."""
        return self._count - min(self._resumes - self._clock.now, 0) // self._slot

    def _next_use(self) -> int | None:
        if not self._contenders:
            return None
        return self._resumes + (self._contenders[0][0] - self._count) * self._slot
