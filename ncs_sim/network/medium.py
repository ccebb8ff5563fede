"""What a medium is, and the keys that all media share."""

from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol, Self

from pydantic import model_validator

from ncs_sim.core.clock import TICKS_PER_SECOND, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import AnyCase, Name, Settings
from ncs_sim.core.units import BitRate, Count, Natural, Probability, Time
from ncs_sim.network.packets import Flow, Packet

if TYPE_CHECKING:
    from ncs_sim.network.wire import Wire

MICROSECOND = TICKS_PER_SECOND // 10**6


class Access(Protocol):
    """A medium during one run. It ends each packet with `wire.deliver` or `wire.drop`."""

    def submit(self, packet: Packet) -> None: ...


class Burst(Settings):
    """Gilbert-Elliott loss: each flow has a good and a bad state, and steps once a packet."""

    to_bad: Probability
    to_good: Probability
    loss: Probability = 1.0  # in the bad state; the network's `loss` holds in the good one


class Outage(Settings):
    """Every packet that is under way at some time in [start, stop) is lost."""

    start: Time
    stop: Time

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) == 2:
            return {"start": value[0], "stop": value[1]}
        return value

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.stop <= self.start:
            raise ScenarioError(
                f"{self.stop:g} s is not after the start at {self.start:g} s; give a later time",
                "stop",
            )
        return self


class Medium(Settings):
    """The base of every kind of network. A subclass adds its own keys and `open`."""

    kind: str = "own"
    name: Name = "network"
    delay: Time = 0.0
    jitter: Time = 0.0
    jitter_distribution: Annotated[Literal["uniform", "exponential"], AnyCase] = "uniform"
    loss: Probability = 0.0
    burst: Burst | None = None
    outages: tuple[Outage, ...] = ()
    queue_limit: Count | None = None
    queue_policy: Annotated[Literal["drop-newest", "replace-stale"], AnyCase] = "drop-newest"

    def open(self, wire: "Wire") -> Access:
        """Start one run. Raises ScenarioError if the medium cannot carry `wire.flows`."""
        raise NotImplementedError

    def given(self) -> dict[str, Any]:
        """A user's subclass has no kind that a scenario knows, so the class stands in for it."""
        own = not type(self).__module__.startswith(f"{__package__}.")
        return super().given() | ({"kind": type(self)} if own else {})

    @property
    def takes_bookings(self) -> bool:
        return bool(getattr(self, "reservation", False))

    @property
    def lossy(self) -> bool:
        """Whether random loss or an outage can take a packet."""
        bursts = self.burst is not None and self.burst.to_bad > 0 and self.burst.loss > 0
        return self.loss > 0 or bursts or bool(self.outages)

    @property
    def waiting_room(self) -> int | None:
        """How many packets of one flow may wait at its sender."""
        return self.queue_limit or (1 if self.queue_policy == "replace-stale" else None)

    @property
    def latency(self) -> int:
        """Ticks from the end of a frame to its arrival: the most, unless jitter is exponential."""
        return to_ticks(self.delay) + to_ticks(self.jitter)


class Adapted(Medium):
    """A user's plain object, which has `open` but none of the shared keys."""

    target: Any

    def open(self, wire: "Wire") -> Access:
        return self.target.open(wire)


def as_medium(network: object) -> Medium:
    if isinstance(network, Medium):
        return network
    return Adapted(target=network, name=getattr(network, "name", "network"))


class Serial(Medium):
    """A medium on which a frame is its payload and a fixed overhead, sent at one bit rate."""

    bit_rate: BitRate = 1e6
    overhead_bytes: Natural = 0

    def frame_time(self, flow: Flow) -> int:
        return bit_time(8 * (flow.size + self.overhead_bytes), self.bit_rate)


@lru_cache(maxsize=4096)  # flows then share the result, which stays in the processor's cache
def bit_time(bits: int, bit_rate: float) -> int:
    """Ticks that `bits` take, to the nearest."""
    numerator, denominator = bit_rate.as_integer_ratio()
    return (2 * bits * TICKS_PER_SECOND * denominator + numerator) // (2 * numerator)


def refuse_larger(flows: list[Flow], most: int, frame: str) -> None:
    for flow in flows:
        if flow.size > most:
            raise ScenarioError(
                f"{flow.name!r} sends {flow.size} bytes, but {frame} holds {most}; "
                "send fewer bytes",
                flow.key,
            )
