"""What a medium is."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Protocol, runtime_checkable

from ncs_sim.core.clock import TICKS_PER_SECOND
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.settings import Name
from ncs_sim.core.units import BitRate, Natural
from ncs_sim.network.impairments import Impairments
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire

MICROSECOND = TICKS_PER_SECOND // 10**6


class Access(Protocol):
    """A medium during one run. It ends each packet with `wire.deliver` or `wire.drop`."""

    def submit(self, packet: Packet) -> None: ...


class Medium(Impairments):
    """The base of every kind of network, and of one that you write yourself.

    A subclass declares its own keys as annotated attributes, and defines `open`. It inherits the
    keys for delay, loss and queues, which the wire applies for it. Inside a run, times are whole
    picoseconds, called ticks. docs/networks.md lists what the wire offers.

    Example:
        >>> class Courier(ncs_sim.Medium):
        ...     ticks: int = 10**9  # 1 ms
        ...
        ...     def open(self, wire):
        ...         ticks = self.ticks
        ...
        ...         class Access:
        ...             def submit(self, packet):
        ...                 wire.deliver(packet, ticks)
        ...
        ...         return Access()
        >>> scenario = ncs_sim.Scenario(duration=1, network=Courier(), traffic=[{"period": 0.1}])
        >>> ncs_sim.simulate(scenario).summary()["traffic"][0]["delay"]["max"]
        0.001
    """

    kind: str = "own"
    """Which medium this is."""
    name: Name = "network"
    """What `via`, gateways and the results call this network."""

    def open(self, wire: Wire) -> Access:
        """Start one run.

        Args:
            wire: The run's clock and flows, and the methods that record frames and end packets.

        Returns:
            An object whose `submit(packet)` is called for each packet as it is queued.

        Raises:
            ScenarioError: If the medium cannot carry `wire.flows`.
        """
        raise ScenarioError(
            f"{type(self).__name__} has no method open(wire); define one", "network"
        )

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        """What the user should be warned of when this medium carries these flows."""
        return []

    def given(self) -> dict[str, Any]:
        """The keys that were set. For a user's subclass, the class stands in for the kind."""
        own = not type(self).__module__.startswith(f"{__package__}.")
        return super().given() | ({"kind": type(self)} if own else {})

    @property
    def takes_bookings(self) -> bool:
        """Whether self-triggered loops book their slots here."""
        return bool(getattr(self, "reservation", False))


@runtime_checkable
class Opener(Protocol):
    """The least that a user's own medium must be."""

    def open(self, wire: Wire) -> Access: ...


class Adapted(Medium):
    """A user's plain object, which has `open` but none of the shared keys."""

    target: Opener
    """That object."""

    @property
    def class_name(self) -> str:
        return type(self.target).__name__

    def open(self, wire: Wire) -> Access:
        return self.target.open(wire)


def as_medium(network: object) -> Medium:
    if isinstance(network, Medium):
        return network
    if not isinstance(network, Opener):
        raise ScenarioError(f"{shown(network)} has no method open(wire); define one", "network")
    kind, name = getattr(network, "kind", "own"), getattr(network, "name", "network")
    return Adapted(target=network, kind=str(kind), name=str(name))


class Serial(Medium):
    """A medium on which a frame is its payload and a fixed overhead, sent at one bit rate."""

    bit_rate: BitRate = 1e6
    """Bits a second."""
    overhead_bytes: Natural = 0
    """Bytes that are added to each frame."""

    def frame_time(self, flow: Flow) -> int:
        return bit_time(8 * (flow.size + self.overhead_bytes), self.bit_rate)


@lru_cache(maxsize=4096)  # flows then share the result, which stays in the processor's cache
def bit_time(bits: int, bit_rate: float) -> int:
    """Ticks that `bits` take, to the nearest."""
    numerator, denominator = bit_rate.as_integer_ratio()
    return (2 * bits * TICKS_PER_SECOND * denominator + numerator) // (2 * numerator)


def refuse_larger(flows: Sequence[Flow], most: int, frame: str) -> None:
    for flow in flows:
        if flow.size > most:
            raise ScenarioError(
                f"{flow.name!r} sends {flow.size} bytes, but {frame} holds {most}; "
                "send fewer bytes",
                flow.key,
            )
