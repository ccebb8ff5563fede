"""Random loss and outages, the same on every medium."""

from bisect import bisect_right
from collections.abc import Callable

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.streams import Streams
from ncs_sim.network.impairments import Burst, Impairments
from ncs_sim.network.packets import Flow, Packet


class FlowDraws(dict[Flow, Callable[[], float]]):
    """draws[flow]() is uniform on [0, 1). Each flow has its own stream, made on first use."""

    def __init__(self, streams: Streams, purpose: str) -> None:
        self._streams, self._purpose = streams, purpose

    def __missing__(self, flow: Flow) -> Callable[[], float]:
        # The legs of one flow have its name, but must not share their luck.
        name = (flow.name,) if flow.gateway is None else (flow.name, flow.network)
        draw = self[flow] = self._streams.scalars("network", self._purpose, *name).random
        return draw


class Loss:
    """Decides the fate of each packet, or of each receiver's copy, that the medium delivers."""

    def __init__(self, network: Impairments, streams: Streams) -> None:
        self._loss, self._burst = network.loss, network.burst
        self._draws = FlowDraws(streams, "loss")
        self._bad: dict[tuple[Flow, int], bool] = {}
        self._starts: list[int] = []
        self._stops: list[int] = []
        for start, stop in sorted((to_ticks(o.start), to_ticks(o.stop)) for o in network.outages):
            if self._stops and start <= self._stops[-1]:
                self._stops[-1] = max(self._stops[-1], stop)
            else:
                self._starts.append(start)
                self._stops.append(stop)

    def fate(self, packet: Packet, arrival: int) -> str:
        # The draws come first, so that an outage leaves the luck of later packets alone.
        chance = self._loss if self._burst is None else self._step(self._burst, packet)
        lost = chance > 0 and self._draws[packet.flow]() < chance
        outage = bisect_right(self._starts, arrival) - 1
        if outage >= 0 and packet.started < self._stops[outage]:
            return "outage"
        return "lost" if lost else "delivered"

    def _step(self, burst: Burst, packet: Packet) -> float:
        """Move the path's Gilbert-Elliott chain on, and give its probability of loss."""
        path = packet.flow, packet.receiver
        draw, bad = self._draws[packet.flow](), self._bad.get(path)
        if bad is None:  # the first state is drawn from the stationary distribution
            bad = draw * (burst.to_bad + burst.to_good) < burst.to_bad
        else:
            bad = draw >= burst.to_good if bad else draw < burst.to_bad
        self._bad[path] = bad
        return burst.loss if bad else self._loss
