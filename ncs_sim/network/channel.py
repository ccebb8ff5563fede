"""The network of one run: a medium, its background traffic, and their record."""

from collections.abc import Sequence
from typing import Any

from ncs_sim.core.clock import Clock, to_seconds
from ncs_sim.core.errors import ScenarioError, warn
from ncs_sim.core.streams import Streams
from ncs_sim.network.log import ChannelLog
from ncs_sim.network.media.switched import Fabric
from ncs_sim.network.medium import Access, Medium
from ncs_sim.network.packets import Flow
from ncs_sim.network.plan import FlowTable
from ncs_sim.network.reservation import Reservations
from ncs_sim.network.sources import start_sources
from ncs_sim.network.traffic import Background
from ncs_sim.network.wire import Wire


class Channel:
    """Carries the loops' `flows` and the `traffic` for `duration` ticks.

    `send(flow, payload)` queues a packet. Later, in phase DELIVER, exactly one of the flow's
    `on_delivery` and `on_loss` is called with it, unless the run ends first.
    """

    def __init__(
        self,
        network: Any,
        traffic: Sequence[Background],
        flows: Sequence[Flow],
        clock: Clock,
        streams: Streams,
        duration: int,
        keep_packets: bool = True,
    ) -> None:
        plan, shared = FlowTable(network, traffic, flows), _shared_keys(network)
        self._wire = Wire(shared, plan.flows, clock, streams, duration, keep_packets)
        self._access = _open(network, self._wire)
        self.send = self._wire.send
        self.reservations: Reservations | None = getattr(self._access, "reservations", None)
        for remark in plan.remarks(to_seconds(duration)):
            warn(remark)
        start_sources(
            self._wire, ((source, *entry.span(duration)) for entry, source in plan.sources)
        )

    @property
    def sent(self) -> int:
        return self._wire.sent

    def close(self) -> ChannelLog:
        """End the run. Packets that are still under way get the fate "pending"."""
        links = self._access.links() if isinstance(self._access, Fabric) else None
        return self._wire.close(links)


def check(network: Any, traffic: Sequence[Background], flows: Sequence[Flow]) -> None:
    """Raise any ScenarioError, and give the warnings, that a Channel of these would."""
    plan = FlowTable(network, traffic, flows)
    _open(network, Wire(_shared_keys(network), plan.flows, Clock(), Streams(0), 1, keep=False))
    for remark in plan.remarks(None):
        warn(remark)


def _shared_keys(network: Any) -> Medium:
    return network if isinstance(network, Medium) else Medium()


def _open(network: Any, wire: Wire) -> Access:
    access = network.open(wire)
    if not callable(getattr(access, "submit", None)):
        raise ScenarioError(
            f"open() gave a {type(access).__name__}; return an object with submit(packet)",
            "network",
        )
    wire.submit = access.submit
    return access
