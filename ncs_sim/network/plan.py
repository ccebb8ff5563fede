"""All flows of a scenario, the loops' and the traffic's, numbered and ranked."""

from collections.abc import Sequence
from typing import Any

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.media.can import Can
from ncs_sim.network.packets import Flow
from ncs_sim.network.ranks import assign_ids, assign_ranks
from ncs_sim.network.sources import Pace, Source
from ncs_sim.network.traffic import Background


class FlowTable:
    def __init__(self, network: Any, traffic: Sequence[Background], flows: Sequence[Flow]) -> None:
        self.flows = list(flows)
        self.sources: list[tuple[Background, Source]] = []
        self.paces: dict[Flow, Pace | str] = {}  # of the traffic's flows
        self._network, self._traffic = network, traffic
        owners = {flow.owner for flow in flows}
        for entry in traffic:
            self._add(entry, owners)
        for index, flow in enumerate(self.flows):
            flow.index = index
        self._forced_extended = 0
        if isinstance(network, Can):
            self._forced_extended = assign_ids(self.flows)
        else:
            assign_ranks(self.flows)

    def _add(self, entry: Background, owners: set[str]) -> None:
        key = f"traffic.{entry.name}"
        names: set[str] = set()
        try:
            sources = list(entry.sources())
        except ScenarioError as error:
            raise error.under(key) from None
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
        if self._forced_extended:
            remarks.append(
                f"network: the 11-bit CAN ids ran out, so {self._forced_extended:,} flows have "
                "29-bit ids and longer frames"
            )
        if not isinstance(self._network, Can):
            return remarks
        if self._network.data_bit_rate is None and (fd := sum(bool(f.fd) for f in self.flows)):
            remarks.append(
                f"network: {fd:,} messages are CAN FD, but go as classic frames; "
                "set data_bit_rate to make the bus CAN FD"
            )
        load = sum(
            self._network.frame_time(flow) / pace.period
            for flow, pace in self.paces.items()
            if isinstance(pace, Pace)
        )
        if load > 1:
            remarks.append(
                f"network: the traffic alone asks for {100 * load:.0f} % of the bus, so queues "
                "will grow; check bit_rate"
            )
        return remarks
