"""Background traffic, as a scenario describes it."""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from ncs_sim.core import limits
from ncs_sim.core.clock import TICKS_PER_SECOND, to_ticks
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.settings import Name, Settings, fold_case
from ncs_sim.core.units import Count, Frequency, Natural, PositiveTime, Time, parse_time
from ncs_sim.network.internetwork import Via
from ncs_sim.network.packets import Flow
from ncs_sim.network.sources import Cyclic, Greedy, Memoryless, Source


class BitRates(NamedTuple):
    """What a file says of its bus, in bit/s."""

    nominal: float | None = None
    data: float | None = None


class TrafficMessage(NamedTuple):
    """One flow of an entry, as a verdict lists it."""

    owner: str  # the source that it belongs to
    flow: str
    name: str
    id: int | None
    period: int | None  # ticks, if it is periodic


def _deadline(value: object) -> float | str:
    if fold_case(value) == "period":
        return "period"
    try:
        return parse_time(value)
    except ScenarioError as error:
        raise ScenarioError(f'{error.problem}, or "period"') from None


class Background(Settings):
    """The keys of every kind of traffic. It sends in [offset, stop)."""

    kind: str
    """The kind of traffic: "periodic", "poisson", "saturated", "dbc" or "log"."""
    name: Name = "traffic"
    """Its name in results, which no other loop or traffic may have."""
    offset: Time = 0.0
    """When it begins, in seconds."""
    stop: Time | None = None
    """When it ends, in seconds. By default it lasts as long as the run."""
    sender: Name | None = None
    """The station, or the node of a switched network, that sends. By default, one of its own."""
    receiver: Name | None = None
    """The station or node that receives. By default, one of its own."""
    priority: Natural | None = None
    """The lower goes first. By default it comes after the loops; on CAN an id takes precedence."""
    via: Via = ()
    """The names of the networks that its packets cross, in order. By default, the first one."""
    deadline: Annotated[float | Literal["period"], PlainValidator(_deadline)] | None = None
    """The longest delay in seconds that `certify` accepts, or "period" for each message's own."""

    @model_validator(mode="after")
    def _stops_after_start(self) -> Self:
        if self.stop is not None and self.stop <= self.offset:
            raise ScenarioError(
                f"{self.stop:g} s is not after the offset of {self.offset:g} s; give a later time",
                "stop",
            )
        if self.deadline == "period" and self.kind in ("poisson", "saturated"):
            raise ScenarioError(f"{self.kind} traffic has no period; give a time", "deadline")
        return self

    def sources(self) -> Iterator[Source]:
        raise NotImplementedError

    def messages(self) -> list[TrafficMessage]:
        raise NotImplementedError

    def packets_in(self, seconds: float) -> float:
        """About how many packets it releases in its first `seconds`."""
        raise NotImplementedError

    def remarks(self, seconds: float | None) -> list[str]:
        """What the user should know about sending for `seconds`, if that is known."""
        return []

    def stated_bit_rates(self) -> BitRates:
        return BitRates()

    def active_time(self, duration: float) -> float:
        return max(min(duration, self.stop or duration) - self.offset, 0.0)

    def span(self, duration: int) -> tuple[int, int]:
        """The ticks at which it starts and stops, in a run of `duration` ticks."""
        stop = duration if self.stop is None else min(duration, to_ticks(self.stop))
        return to_ticks(self.offset), stop

    def _flow(
        self, owner: str, name: str, size: int, identifier: int | None, extended: bool
    ) -> Flow:
        return Flow(
            name=name,
            owner=owner,
            sender=self.sender or owner,
            receiver=self.receiver or f"{owner}/receiver",
            size=size,
            key=f"traffic.{self.name}",
            priority=self.priority,
            id=identifier,
            extended=extended,
            via=self.via,
            background=True,
        )


def _hexadecimal(value: str) -> str:
    try:
        return bytes.fromhex(value).hex(" ").upper()
    except (TypeError, ValueError):
        raise ScenarioError(
            f'{shown(value)} is not a row of bytes; write it like "68 98 A9 02"'
        ) from None


class Generated(Background):
    """Traffic of one size, in `count` copies whose CAN ids count up from `id`."""

    data: Annotated[str, BeforeValidator(_hexadecimal)] | None = None
    """The payload itself, such as "68 98 A9 02", for exact stuffing on CAN. It sets `bytes`."""
    count: Count = 1
    """The number of copies, which are named name-1, name-2 and so on."""
    id: Natural | None = None
    """The CAN id of the first copy. By default, the next free one."""
    extended: bool = False
    """Whether the CAN id has 29 bits."""
    bytes: Natural = 8
    """The payload of a packet, in bytes."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.count > limits.LOOPS:
            raise ScenarioError(
                f"{self.count:,} is past the limit of {limits.LOOPS:,} copies; give fewer", "count"
            )
        if "bytes" in self.model_fields_set and self.bytes != self.size:
            raise ScenarioError(
                f"{self.bytes} differs from the {self.size} bytes of data; leave it out", "bytes"
            )
        if self.kind == "saturated" and not self.size:
            raise ScenarioError("0 bytes saturate nothing; give 1 or more", "bytes")
        return self

    @property
    def size(self) -> int:
        return self.bytes if self.data is None else len(self.data.split())

    def messages(self) -> list[TrafficMessage]:
        period = self._period_ticks()
        return [TrafficMessage(f.name, f.name, f.name, f.id, period) for f in self._copies()]

    def _period_ticks(self) -> int | None:
        return None

    def _copies(self) -> Iterator[Flow]:
        for copy in range(self.count):
            name = self.name if self.count == 1 else f"{self.name}-{copy + 1}"
            identifier = None if self.id is None else self.id + copy
            yield self._flow(name, name, self.size, identifier, self.extended)


def _payload(traffic: Generated) -> bytes | None:
    return None if traffic.data is None else bytes.fromhex(traffic.data)


class PeriodicTraffic(Generated):
    """One packet every `period`, for example `{"period": "10 ms", "bytes": 8, "id": 0x100}`."""

    kind: Literal["periodic"] = "periodic"
    """Selects this kind of traffic, which is the default."""
    period: PositiveTime
    """The time between two packets of a copy, in seconds."""

    def sources(self) -> Iterator[Source]:
        period, data = to_ticks(self.period), _payload(self)
        return (Cyclic(flow, period, data) for flow in self._copies())

    def packets_in(self, seconds: float) -> float:
        return self.count * seconds / self.period

    def _period_ticks(self) -> int:
        return to_ticks(self.period)


class PoissonTraffic(Generated):
    """Packets at independent random times, for example `{"kind": "poisson", "rate": 200}`."""

    kind: Literal["poisson"] = "poisson"
    """Selects this kind of traffic."""
    rate: Annotated[Frequency, Field(ge=1 / TICKS_PER_SECOND, le=1e9)]  # gaps of many ticks
    """The mean number of packets a second from each copy."""

    def sources(self) -> Iterator[Source]:
        period, data = TICKS_PER_SECOND / self.rate, _payload(self)
        return (Memoryless(flow, period, data) for flow in self._copies())

    def packets_in(self, seconds: float) -> float:
        return self.count * seconds * self.rate


class SaturatedTraffic(Generated):
    """Always has a packet to send, for example `{"kind": "saturated", "bytes": 1500}`."""

    kind: Literal["saturated"] = "saturated"
    """Selects this kind of traffic."""

    def sources(self) -> Iterator[Source]:
        return (Greedy(flow, _payload(self)) for flow in self._copies())

    def packets_in(self, seconds: float) -> float:
        return self.count  # the rest is the network's doing
