"""`fdma`: each station has a band of its own, with a share of the bit rate."""

from typing import Annotated, Literal

from pydantic import Field

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import Probability
from ncs_sim.network.media.bus import Bus
from ncs_sim.network.media.stations import refuse_unknown, senders
from ncs_sim.network.medium import Serial, bit_time
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire


class Fdma(Serial):
    """Stations that `shares` does not name divide what is left equally."""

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
        rates = self.band_rates(senders(wire.flows))
        wire.split(list(rates), [rate / self.bit_rate for rate in rates.values()])
        times = [self.band_time(flow, rates) for flow in wire.flows]
        ranks = [flow.rank for flow in wire.flows]
        bands = {name: Bus(wire, times, ranks, carrier=index) for index, name in enumerate(rates)}
        return _Bands([bands[flow.sender] for flow in wire.flows])


class _Bands:
    def __init__(self, by_flow: list[Bus]) -> None:
        self._by_flow = by_flow

    def submit(self, packet: Packet) -> None:
        self._by_flow[packet.flow.index].submit(packet)
