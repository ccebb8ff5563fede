"""`fdma`: each station has a band of its own, with a share of the bit rate."""

from typing import Annotated, Literal

from pydantic import Field

from ncs_sim.core.clock import Process
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import Probability
from ncs_sim.network.media.stations import StationQueues, refuse_unknown, senders
from ncs_sim.network.medium import Serial, bit_time
from ncs_sim.network.packets import Flow
from ncs_sim.network.waiting import PacketQueue
from ncs_sim.network.wire import Wire


class Fdma(Serial):
    """Frequency division. Example: `{"kind": "fdma", "shares": {"camera": "50 %"}}`."""

    kind: Literal["fdma"] = "fdma"
    """Bands that work side by side, and are never lent out."""
    shares: dict[str, Annotated[Probability, Field(ge=1e-9)]] = Field(default_factory=dict)
    """Each station's fraction of the bit rate. The others divide what is left equally."""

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

    def open(self, wire: Wire) -> StationQueues:
        rates = self.band_rates(senders(wire.flows))
        bands = {station: band for band, station in enumerate(rates)}
        times = [self.band_time(flow, rates) for flow in wire.flows]
        wire.split(list(rates), [rate / self.bit_rate for rate in rates.values()])

        def use_band(station: str, queue: PacketQueue) -> Process:
            free_at = 0
            while True:
                yield from queue.wait(free_at)
                packet = queue.pop()
                ticks = times[packet.flow.index]
                wire.carry(packet, ticks, bands[station])
                free_at = wire.clock.now + ticks

        return StationQueues(wire.clock, rates, use_band)
