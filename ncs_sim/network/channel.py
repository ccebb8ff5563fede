"""The networks of one run: their media and gateways, their background traffic, their record."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from ncs_sim.core.clock import Clock, to_seconds
from ncs_sim.core.errors import ScenarioError, warn
from ncs_sim.core.streams import Streams
from ncs_sim.network.forwarding import EndToEnd, RunningGateway
from ncs_sim.network.log import ChannelLog
from ncs_sim.network.loss import FlowDraws
from ncs_sim.network.media.direct import Ideal
from ncs_sim.network.packets import Flow
from ncs_sim.network.plan import FlowTable
from ncs_sim.network.reservation import Reservations
from ncs_sim.network.sources import start_sources
from ncs_sim.network.traffic import Background
from ncs_sim.network.wire import Wire


class Records(NamedTuple):
    """A log for each network, and the summary's keys network, networks, gateways and traffic."""

    logs: list[ChannelLog]
    sections: dict[str, object]


class Channel:
    """Carries the loops' `flows` and the `traffic` for `duration` ticks.

    `network` is an Internetwork, or a single medium. `send(flow, payload)` queues a packet.
    Later, in phase DELIVER, exactly one of the flow's `on_delivery` and `on_loss` is called for
    each of its receivers, unless the run ends first.
    """

    def __init__(
        self,
        network: object,
        traffic: Sequence[Background],
        flows: Sequence[Flow],
        clock: Clock,
        streams: Streams,
        duration: int,
        keep_packets: bool = True,
    ) -> None:
        self.clock, self._streams, self._duration = clock, streams, duration
        self._table = table = FlowTable(network, traffic, flows)
        self._wires = _open_wires(table, clock, streams, duration, keep_packets)
        self._gateways = {
            gateway: RunningGateway(gateway, self._wires, clock)
            for gateway in table.networks.gateways
        }
        self._crossing: dict[str, EndToEnd] = {}
        for flow in table.flows:
            if flow.legs:
                self._connect(flow, keep_packets)
        for remark in table.remarks(to_seconds(duration)):
            warn(remark)
        start_sources(self, ((source, *entry.span(duration)) for entry, source in table.sources))

    def _connect(self, flow: Flow, keep: bool) -> None:
        self._crossing.setdefault(flow.owner, EndToEnd(keep)).follow(flow)
        for before, leg in pairwise(flow.legs):
            assert leg.gateway is not None
            self._gateways[leg.gateway].connect(before, leg)

    def send(self, flow: Flow, payload: object = None) -> None:
        if flow.legs:
            self._crossing[flow.owner].sent += 1
            flow = flow.legs[0]
        self._wires[flow.network].send(flow, payload)

    def sender(self, flow: Flow) -> Callable[[object], None]:
        """`send` for a flow to one mailbox. Its reader wakes only once the sender has paused, so
        on an instant network the delivery needs no event of its own."""
        if flow.legs:
            return partial(self.send, flow)
        wire, medium = self._wires[flow.network], self._table.networks.media[flow.network]
        is_instant = type(medium) is Ideal and not wire.impaired
        return partial(wire.hand_over if is_instant else wire.send, flow)

    def draws(self, purpose: str) -> FlowDraws:
        return FlowDraws(self._streams, purpose)

    @property
    def sent(self) -> int:
        """The packets so far. One that crosses a gateway counts on each network."""
        return sum(wire.sent for wire in self._wires.values())

    def bookings(self, via: Sequence[str] = ()) -> Reservations | None:
        """Where a self-triggered loop on these networks books its slots, if it does."""
        if len(via) > 1:
            return None
        return self._wires[via[0] if via else self._table.networks.first].reservations

    @property
    def missed(self) -> dict[str, int]:
        """The deadlines that each booking loop has missed."""
        return {
            loop: count for wire in self._wires.values() for loop, count in _missed(wire).items()
        }

    def records(self) -> Records:
        """End the run. Packets that are still under way get the fate "pending"."""
        logs = {name: wire.close(name) for name, wire in self._wires.items()}
        networks = [
            {
                "name": name,
                "kind": medium.kind,
                **logs[name].totals,
                "missed_deadlines": sum(_missed(self._wires[name]).values()),
            }
            for name, medium in self._table.networks.media.items()
        ]
        sources = {flow.owner: flow for flow in self._table.flows if flow.background}
        traffic = [
            {"name": name}
            | (self._crossing[name].summary() if f.legs else logs[f.network].owner_summary(name))
            for name, f in sources.items()
        ]
        sections: dict[str, object] = {
            "network": networks[0],
            "networks": networks,
            "gateways": [gateway.summary(self._duration) for gateway in self._gateways.values()],
            "traffic": traffic,
        }
        return Records(list(logs.values()), sections)


def check(network: object, traffic: Sequence[Background], flows: Sequence[Flow]) -> None:
    """Raise any ScenarioError, and give the warnings, that a Channel of these would."""
    table = FlowTable(network, traffic, flows)
    _open_wires(table, Clock(), Streams(0), 1, keep=False)
    for remark in table.remarks(None):
        warn(remark)


def _open_wires(
    table: FlowTable, clock: Clock, streams: Streams, duration: int, keep: bool
) -> dict[str, Wire]:
    wires = {}
    for name, medium in table.networks.media.items():
        wires[name] = wire = Wire(medium, table.legs[name], clock, streams, duration, keep)
        with table.networks.blamed(name):
            access = medium.open(wire)
            if not callable(getattr(access, "submit", None)):
                raise ScenarioError(
                    f"open() gave a {type(access).__name__}; return an object with submit(packet)",
                    "network",
                )
        wire.submit = access.submit
    return wires


def _missed(wire: Wire) -> dict[str, int]:
    return {} if wire.reservations is None else wire.reservations.missed
