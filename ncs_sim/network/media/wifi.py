"""`wifi`: the distributed coordination function of IEEE 802.11a and 802.11b."""

import math
from heapq import heappop, heappush
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, model_validator

from ncs_sim.core.clock import ACCESS, Alarm
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate, Natural, Probability
from ncs_sim.network.media.stations import Station, StationMap, senders
from ncs_sim.network.medium import MICROSECOND, Medium, refuse_larger
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire

MAC_BYTES, LLC_BYTES, ACK_BYTES, LARGEST_BODY = 28, 8, 14, 2304
LARGEST_WINDOW = 1024


class Physical(NamedTuple):
    slot: int  # µs, as are the spaces
    sifs: int
    difs: int
    window: int  # the first back-off is one of this many values
    rates: tuple[float, ...]  # Mbit/s
    basic_rates: tuple[float, ...]


STANDARDS = {
    "11a": Physical(9, 16, 34, 16, (6, 9, 12, 18, 24, 36, 48, 54), (6, 12, 24)),
    "11b": Physical(20, 10, 50, 32, (1, 2, 5.5, 11), (1, 2)),
}


def _short_name(value: Any) -> Any:
    return value.strip().lower().removeprefix("802.") if isinstance(value, str) else value


class Wifi(Medium):
    """All stations hear each other. `bit_rate` defaults to the standard's highest."""

    kind: Literal["wifi"] = "wifi"
    standard: Annotated[Literal["11a", "11b"], BeforeValidator(_short_name)] = "11a"
    bit_rate: BitRate | None = None
    retry_limit: Natural = 7
    error_rate: Probability = 0.0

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

    def open(self, wire: Wire) -> "_Contention":
        refuse_larger(wire.flows, LARGEST_BODY - LLC_BYTES, "a Wi-Fi frame")
        return _Contention(wire, self)


class _Contention:
    """Idle slots are numbered, and each back-off is the number at which it runs out.

    The numbering stops while the carrier is busy, which freezes all back-offs at no cost.
    Slot n begins at `_resumes` + (n - `_count`) slots if nobody sends before it.
    """

    def __init__(self, wire: Wire, wifi: Wifi) -> None:
        physical, groups = STANDARDS[wifi.standard], senders(wire.flows)
        self._wire, self._wifi, self._window = wire, wifi, physical.window
        self._slot, self._difs = physical.slot * MICROSECOND, physical.difs * MICROSECOND
        self._answer = physical.sifs * MICROSECOND + wifi.ack_time
        self._stations = StationMap(groups)
        self._times = [wifi.frame_time(flow) for flow in wire.flows]
        self._backoffs, self._errors = wire.draws("backoff"), wire.draws("errors")
        self._count = self._resumes = 0
        self._runs_out = [-1] * len(groups)
        self._contenders: list[tuple[int, int, Station]] = []
        self._last_senders: set[Station] = set()  # their back-offs have yet to begin
        self._alarm: Alarm | None = None

    def submit(self, packet: Packet) -> None:
        station = self._stations[packet.flow]
        if not station.push(packet):
            return
        idle = self._wire.clock._now - self._resumes
        if idle >= 0:  # no new back-off is due, though the one after the last frame may still run
            next_slot = self._count - -idle // self._slot
            self._runs_out[station.index] = max(self._runs_out[station.index], next_slot)
        elif self._runs_out[station.index] <= self._count and station not in self._last_senders:
            self._back_off(station, packet.flow)
        self._contend(station)
        if self._contenders[0][2] is station:
            if self._alarm is not None:
                self._alarm.cancel()
            self._await_slot()

    def _back_off(self, station: Station, flow: Flow) -> None:
        window = min(self._window << min(station.tries, 10), LARGEST_WINDOW)
        self._runs_out[station.index] = self._count + int(self._backoffs[flow]() * window)

    def _contend(self, station: Station) -> None:
        heappush(self._contenders, (self._runs_out[station.index], station.index, station))

    def _await_slot(self) -> None:
        clock = self._wire.clock
        due = self._resumes + (self._contenders[0][0] - self._count) * self._slot
        self._alarm = Alarm(clock, due - clock._now, ACCESS, self._use_slot)

    def _use_slot(self, _: Alarm) -> None:
        contenders, winners = self._contenders, []
        self._count = contenders[0][0]
        while contenders and contenders[0][0] == self._count:
            winners.append(heappop(contenders)[2])
        busy = max([self._send(station, len(winners) > 1) for station in winners])
        self._last_senders = set(winners)
        self._resumes = self._wire.clock._now + busy + self._difs
        if contenders:
            self._await_slot()

    def _send(self, station: Station, collides: bool) -> int:
        """Send the station's frame, and give the ticks for which it holds the carrier."""
        wire, error_rate = self._wire, self._wifi.error_rate
        packet = station.current if station.tries else station.pop()
        busy = ticks = self._times[packet.flow.index]
        if collides or (error_rate and self._errors[packet.flow]() < error_rate):
            wire.spoil(wire.transmit(packet, ticks), collides)
            station.tries += 1
            if station.tries > self._wifi.retry_limit:
                station.tries = 0
                wire.drop(packet, "collided" if collides else "lost", ticks)
        else:
            busy += self._answer
            station.tries = 0
            wire.transmit(packet, busy)
            wire.deliver(packet, ticks)
        self._back_off(station, packet.flow)
        if station.tries or station.stays_active():
            self._contend(station)
        return busy
