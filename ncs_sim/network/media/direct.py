"""Media without contention: `ideal` and `link`."""

from typing import Literal

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate
from ncs_sim.network.medium import Medium, bit_time
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire


class Direct(Medium):
    @property
    def waiting_room(self) -> None:
        return None

    def frame_time(self, flow: Flow) -> int:
        return 0

    def open(self, wire: Wire) -> "_AtOnce":
        for flow in wire.flows:
            if flow.on_release is not None and not self.frame_time(flow):
                raise ScenarioError(
                    f"a saturated source would send infinitely fast on {self.kind!r}; "
                    "choose a network with a bit_rate",
                    f"{flow.key}.kind",
                )
        return _AtOnce(wire, [self.frame_time(flow) for flow in wire.flows])


class Ideal(Direct):
    """Packets arrive in the instant in which they are sent."""

    kind: Literal["ideal"] = "ideal"


class Link(Direct):
    """Packets arrive after `delay`, plus their own length if there is a `bit_rate`."""

    kind: Literal["link"] = "link"
    bit_rate: BitRate | None = None

    def frame_time(self, flow: Flow) -> int:
        return bit_time(8 * flow.size, self.bit_rate) if self.bit_rate else 0


class _AtOnce:
    def __init__(self, wire: Wire, times: list[int]) -> None:
        self._wire, self._times = wire, times

    def submit(self, packet: Packet) -> None:
        self._wire.deliver(packet, self._times[packet.flow.index])
