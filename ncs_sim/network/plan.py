"""All flows of a scenario, the loops' and the traffic's, numbered and ranked."""

from collections.abc import Sequence

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.network.internetwork import Internetwork
from ncs_sim.network.media.can import Can
from ncs_sim.network.pace import Pace
from ncs_sim.network.packets import Flow
from ncs_sim.network.ranks import assign_ids, assign_ranks
from ncs_sim.network.remarks import can_remarks
from ncs_sim.network.sources import Source
from ncs_sim.network.traffic import Background


class FlowTable:
    """`flows` run from end to end, and `legs` holds each network's. Only the legs are ranked."""

    def __init__(
        self, network: object, traffic: Sequence[Background], flows: Sequence[Flow]
    ) -> None:
        self.flows = list(flows)
        self.sources: list[tuple[Background, Source]] = []
        self.paces: dict[Flow, Pace | str] = {}  # of the traffic's flows
        self.networks, self._traffic = Internetwork.of(network), traffic
        owners = {flow.owner for flow in flows}
        for entry in traffic:
            self._add(entry, owners)
        self.legs = self.networks.split(self.flows)
        self._forced_extended: dict[str, int] = {}
        for name, legs in self.legs.items():
            for index, leg in enumerate(legs):
                leg.index = index
            if isinstance(self.networks.media[name], Can):
                self._forced_extended[name] = assign_ids(legs)
            else:
                assign_ranks(legs)

    def _add(self, entry: Background, owners: set[str]) -> None:
        key = f"traffic.{entry.name}"
        names: set[str] = set()
        with under(key):
            self.networks.check_via(entry.via)
            sources = list(entry.sources())
        for source in sources:
            paces = source.paces()
            self.sources.append((entry, source))
            self.paces.update(paces)
            self.flows.extend(paces)
            names.update(flow.owner for flow in paces)
        if clash := names & owners:
            raise ScenarioError(
                f"{min(clash)!r} is the name of another loop or traffic source; choose a new one",
                f"{key}.name",
            )
        owners |= names
        if len(self.paces) > limits.LOOPS:
            raise ScenarioError(
                f"the traffic is past the limit of {limits.LOOPS:,} flows; give fewer", key
            )

    def remarks(self, duration: float | None) -> list[str]:
        """What the user should be warned of, for a run of `duration` seconds if that is known."""
        remarks = [
            f"traffic.{entry.name}: {remark}"
            for entry in self._traffic
            for remark in entry.remarks(None if duration is None else entry.active_time(duration))
        ]
        crossed = {leg.gateway for flow in self.flows for leg in flow.legs}
        remarks += [
            f"gateways: nothing crosses {gateway.station!r}; give a loop or traffic "
            f'via = ["{gateway.between[0]}", "{gateway.between[1]}"]'
            for gateway in self.networks.described_gateways
            if gateway not in crossed
        ]
        for name, medium in self.networks.media.items():
            key, legs = self.networks.key(name), self.legs[name]
            own = medium.remarks(legs)
            if forced := self._forced_extended.get(name):
                own.append(
                    f"the 11-bit CAN ids ran out, so {forced:,} flows have 29-bit ids and longer "
                    "frames"
                )
            crossing = [leg.owner for leg in legs if len(leg.via) > 1 and not leg.background]
            if crossing and medium.takes_bookings:
                own.append(
                    f"no booking spans a gateway, so {crossing[0]!r} and the other loops that "
                    "cross one use this network without reservation"
                )
            if not legs and len(self.networks.media) > 1:
                own.append(f'nothing is sent here; give a loop or traffic via = ["{name}"]')
            remarks += [f"{key}: {remark}" for remark in own]
            if isinstance(medium, Can):
                remarks += can_remarks(medium, name, key, self.sources)
        return remarks
