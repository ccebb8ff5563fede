"""The kinds of network and of traffic that a scenario can name."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import under
from ncs_sim.core.settings import by_kind
from ncs_sim.network.files.dbc import DbcTraffic
from ncs_sim.network.files.logs import LogTraffic
from ncs_sim.network.internetwork import Internetwork
from ncs_sim.network.media.aloha import Aloha
from ncs_sim.network.media.can import Can
from ncs_sim.network.media.csma_cd import CsmaCd
from ncs_sim.network.media.direct import Ideal, Link
from ncs_sim.network.media.fdma import Fdma
from ncs_sim.network.media.fifo import Fifo
from ncs_sim.network.media.flexray import FlexRay
from ncs_sim.network.media.ieee802154 import Ieee802154
from ncs_sim.network.media.switched import Switched
from ncs_sim.network.media.tdma import Tdma
from ncs_sim.network.media.token import Token
from ncs_sim.network.media.trace import Trace
from ncs_sim.network.media.tsch import Tsch
from ncs_sim.network.media.wifi import Wifi
from ncs_sim.network.medium import Medium
from ncs_sim.network.packets import Flow
from ncs_sim.network.traffic import Background, PeriodicTraffic, PoissonTraffic, SaturatedTraffic

NETWORKS = (
    *(Ideal, Link, Trace, Fifo, Can, FlexRay, Tdma, Token, Fdma),
    *(Aloha, Ieee802154, Tsch, Wifi, CsmaCd, Switched),
)
TRAFFIC = (PeriodicTraffic, PoissonTraffic, SaturatedTraffic, DbcTraffic, LogTraffic)


def _own_medium(value: object) -> object:
    """Rebuild a user's subclass of Medium from what its `given` returned."""
    if isinstance(value, Mapping):
        kind = value.get("kind")
        if isinstance(kind, type) and issubclass(kind, Medium):
            return kind(**{key: item for key, item in value.items() if key != "kind"})
    return value


Network = Annotated[
    Any, by_kind(*NETWORKS, default="ideal", methods=("open",)), BeforeValidator(_own_medium)
]
Traffic = Annotated[Any, by_kind(*TRAFFIC, default="periodic")]


def expected_packets(
    traffic: Sequence[Background], duration: float, network: object = None
) -> float:
    """About how many packets the traffic sends in `duration` seconds, on each network it crosses.

    Saturated sources send what the network lets them, so they count only if it is given.
    """
    total, shared = 0.0, dict[str, float]()
    for entry in traffic:
        seconds, legs = entry.active_time(duration), max(len(entry.via), 1)
        with under(f"traffic.{entry.name}"):
            total += legs * entry.packets_in(seconds)
        if network is None or not isinstance(entry, SaturatedTraffic):
            continue
        medium = Internetwork.of(network).crossed(entry.via)[0]
        if not isinstance(medium, NETWORKS):
            continue
        ticks = medium.frame_time(Flow(entry.name, entry.name, "", "", entry.size))
        packets = legs * seconds / to_seconds(ticks) if ticks else 0  # `check` refuses the latter
        if isinstance(medium, Link | Aloha | Switched):  # all can send at once
            total += entry.count * packets
        else:
            shared[medium.name] = max(shared.get(medium.name, 0), packets)
    return total + sum(shared.values())
