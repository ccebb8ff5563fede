"""The kinds of network and of traffic that a scenario can name."""

from collections.abc import Sequence
from typing import Annotated, Any

from ncs_sim.core.settings import by_kind
from ncs_sim.network.media.can import Can
from ncs_sim.network.media.direct import Ideal, Link
from ncs_sim.network.media.fifo import Fifo
from ncs_sim.network.traffic import Background, PeriodicTraffic, PoissonTraffic, SaturatedTraffic

NETWORKS = (Ideal, Link, Fifo, Can)
TRAFFIC = (PeriodicTraffic, PoissonTraffic, SaturatedTraffic)

Network = Annotated[Any, by_kind(*NETWORKS, default="ideal", methods=("open",))]
Traffic = Annotated[Any, by_kind(*TRAFFIC, default="periodic")]


def expected_packets(traffic: Sequence[Background], duration: float, network: Any = None) -> float:
    """About how many packets the traffic sends in `duration` seconds.

    Saturated sources send what the network lets them, so they count only if it is given.
    """
    return sum(entry.packets_in(entry.active_time(duration)) for entry in traffic)
