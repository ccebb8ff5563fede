"""Media without contention: `ideal` and `link`."""

from typing import Literal

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate
from ncs_sim.network.medium import Access, Medium, bit_time
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire


class Direct(Medium):
    """A medium on which any number of packets travel at once."""

    @property
    def waiting_room(self) -> None:
        return None

    def frame_time(self, flow: Flow) -> int:
        return 0

    def open(self, wire: Wire) -> Access:
        self.refuse_saturation(wire.flows)
        return _AtOnce(wire, [self.frame_time(flow) for flow in wire.flows])

    def refuse_saturation(self, flows: list[Flow]) -> None:
        for flow in flows:
            if flow.on_release is not None and not self.frame_time(flow):
                raise ScenarioError(
                    f"a saturated source would send infinitely fast on {self.kind!r}; "
                    "choose a network with a bit_rate",
                    f"{flow.key}.kind",
                )


class Ideal(Direct):
    """The default network. Example: `{"kind": "ideal", "loss": "1 %"}`."""

    kind: Literal["ideal"] = "ideal"
    """Packets arrive in the instant in which they are sent."""


class Link(Direct):
    """A delay without contention. Example: `{"kind": "link", "delay": "5 ms"}`."""

    kind: Literal["link"] = "link"
    """Packets arrive after `delay`, however many there are."""
    bit_rate: BitRate | None = None
    """Bits a second. If it is given, the time of the payload's bits adds to the delay."""

    def frame_time(self, flow: Flow) -> int:
        return bit_time(8 * flow.size, self.bit_rate) if self.bit_rate else 0


class _AtOnce:
    def __init__(self, wire: Wire, times: list[int]) -> None:
        self._wire, self._times = wire, times

    def submit(self, packet: Packet) -> None:
        self._wire.deliver(packet, self._times[packet.flow.index])
