"""Background traffic, as a scenario describes it."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ncs_sim.core import limits
from ncs_sim.core.clock import TICKS_PER_SECOND, to_ticks
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.settings import Name, Settings
from ncs_sim.core.units import Count, Frequency, Natural, PositiveTime, Time
from ncs_sim.network.packets import Flow
from ncs_sim.network.sources import Cyclic, Greedy, Memoryless, Source


class Background(Settings):
    """The keys of every kind of traffic. It sends in [offset, stop)."""

    kind: str
    name: Name = "traffic"
    offset: Time = 0.0
    stop: Time | None = None
    sender: Name | None = None
    receiver: Name | None = None
    priority: Natural | None = None

    @model_validator(mode="after")
    def _stops_after_start(self) -> Self:
        if self.stop is not None and self.stop <= self.offset:
            raise ScenarioError(
                f"{self.stop:g} s is not after the offset of {self.offset:g} s; give a later time",
                "stop",
            )
        return self

    def sources(self) -> Iterator[Source]:
        raise NotImplementedError

    def packets_in(self, seconds: float) -> float:
        """About how many packets it releases in its first `seconds`."""
        raise NotImplementedError

    def remarks(self, seconds: float | None) -> list[str]:
        """What the user should know about sending for `seconds`, if that is known."""
        return []

    def active_time(self, duration: float) -> float:
        return max(min(duration, self.stop or duration) - self.offset, 0.0)

    def span(self, duration: int) -> tuple[int, int]:
        """The ticks at which it starts and stops, in a run of `duration` ticks."""
        stop = duration if self.stop is None else min(duration, to_ticks(self.stop))
        return to_ticks(self.offset), stop

    def _flow(self, owner: str, name: str, size: int, **more: Any) -> Flow:
        return Flow(
            name=name,
            owner=owner,
            sender=self.sender or owner,
            receiver=self.receiver or f"{owner}/receiver",
            size=size,
            key=f"traffic.{self.name}",
            priority=self.priority,
            background=True,
            **more,
        )


def _hexadecimal(value: Any) -> str:
    try:
        return bytes.fromhex(value).hex(" ").upper()
    except (TypeError, ValueError):
        raise ScenarioError(
            f'{shown(value)} is not a row of bytes; write it like "68 98 A9 02"'
        ) from None


class Generated(Background):
    """Traffic of one size, in `count` copies whose CAN ids count up from `id`."""

    data: Annotated[str, BeforeValidator(_hexadecimal)] | None = None
    count: Count = 1
    id: Natural | None = None
    extended: bool = False
    bytes: Natural = 8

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

    def _copies(self) -> Iterator[tuple[Flow, Any]]:
        data = None if self.data is None else bytes.fromhex(self.data)
        for copy in range(self.count):
            name = self.name if self.count == 1 else f"{self.name}-{copy + 1}"
            identifier = None if self.id is None else self.id + copy
            yield self._flow(name, name, self.size, id=identifier, extended=self.extended), data


class PeriodicTraffic(Generated):
    """One packet every `period`."""

    kind: Literal["periodic"] = "periodic"
    period: PositiveTime

    def sources(self) -> Iterator[Source]:
        return (Cyclic(flow, to_ticks(self.period), data) for flow, data in self._copies())

    def packets_in(self, seconds: float) -> float:
        return self.count * seconds / self.period


class PoissonTraffic(Generated):
    """Packets at independent random times, `rate` a second from each copy."""

    kind: Literal["poisson"] = "poisson"
    rate: Annotated[Frequency, Field(ge=1e-12, le=1e9)]  # so that gaps are many ticks long

    def sources(self) -> Iterator[Source]:
        period = TICKS_PER_SECOND / self.rate
        return (Memoryless(flow, period, data) for flow, data in self._copies())

    def packets_in(self, seconds: float) -> float:
        return self.count * seconds * self.rate


class SaturatedTraffic(Generated):
    """Always has a packet to send."""

    kind: Literal["saturated"] = "saturated"

    def sources(self) -> Iterator[Source]:
        return (Greedy(flow, data) for flow, data in self._copies())

    def packets_in(self, seconds: float) -> float:
        return self.count  # the rest is the network's doing
