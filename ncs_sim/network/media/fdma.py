"""`fdma`: each station has a band of its own, with a share of the bit rate."""

from typing import Annotated, Literal

from pydantic import Field

from ncs_sim.core.clock import ACCESS, DELIVER, Alarm
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import Probability
from ncs_sim.network.media.agenda import Agenda
from ncs_sim.network.media.stations import StationMap, refuse_unknown, senders
from ncs_sim.network.medium import Serial, bit_time
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire


class Fdma(Serial):
    """StationMap that `shares` does not name divide what is left equally."""

    kind: Literal["fdma"] = "fdma"
    shares: dict[str, Annotated[Probability, Field(ge=1e-9)]] = Field(default_factory=dict)

    def band_rates(self, stations: dict[str, list[Flow]]) -> dict[str, float]:
        refuse_unknown(self.shares, stations, "network.shares")
        given, others = sum(self.shares.values()), len(stations) - len(self.shares)
        if given > 1 + 1e-9 or (others and given > 1 - 1e-9):
            remedy = f"leave some for the {others} other stations" if others else "give 1 at most"
            raise ScenarioError(f"they add up to {given:g}; {remedy}", "network.shares")
        rest = self.bit_rate * (1 - given) / max(others, 1)
        return {name: self.bit_rate * self.shares.get(name, 0) or rest for name in stations}

    def band_time(self, flow: Flow, rates: dict[str, float]) -> int:
        return bit_time(8 * (flow.size + self.overhead_bytes), rates[flow.sender])

    def open(self, wire: Wire) -> "_Bands":
        return _Bands(wire, self)


class _Bands:
    """A station's index is its carrier."""

    def __init__(self, wire: Wire, fdma: Fdma) -> None:
        groups = senders(wire.flows)
        rates = fdma.band_rates(groups)
        wire.split(list(rates), [rate / fdma.bit_rate for rate in rates.values()])
        self._wire, self._stations = wire, StationMap(groups)
        self._times = [fdma.band_time(flow, rates) for flow in wire.flows]
        self._ends = Agenda(wire.clock, DELIVER, len(groups), self._sent)

    def submit(self, packet: Packet) -> None:
        station = self._stations[packet.flow]
        if station.push(packet):
            Alarm(self._wire.clock, 0, ACCESS, self._send, station)

    def _send(self, alarm: Alarm) -> None:
        station, wire = alarm._value, self._wire
        packet = station.pop()
        ticks = self._times[packet.flow.index]
        wire.transmit(packet, ticks, station.index)
        self._ends.add(wire.clock._now + ticks, station.index)

    def _sent(self, index: int) -> None:
        station = self._stations.numbered[index]
        self._wire.deliver(station.current)
        if station.stays_active():
            Alarm(self._wire.clock, 0, ACCESS, self._send, station)
