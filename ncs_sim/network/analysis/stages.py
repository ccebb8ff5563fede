"""The steps of a packet's way, and the resources that serve them. Times are in ticks."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ncs_sim.network.analysis.phases import DelayTable
from ncs_sim.network.pace import Recorded
from ncs_sim.network.packets import Flow


class Span(NamedTuple):
    """The least and the most that a time can be, in ticks."""

    least: int = 0
    most: int = 0

    def plus(self, other: "Span") -> "Span":
        return Span(self.least + other.least, self.most + other.most)

    @property
    def spread(self) -> int:
        return self.most - self.least


INSTANT = Span(0, 0)


@dataclass(slots=True, eq=False)
class Stage:
    """A flow's frames on one resource, or a loop's jobs on a processor.

    `cost`, `last` and `blocking` are in the units of the resource's server.
    """

    flow: Flow | None
    rank: int
    cost: int
    last: int  # the final frame, which nothing interrupts
    blocking: int  # the longest frame
    tail: int  # ticks of the final frame
    fastest: int  # the fewest ticks from queuing to the end of the final frame

    leader: "Stage | None" = None
    pause: Span = INSTANT  # from the end of the leader until this stage is queued
    onward: Span | None = INSTANT  # from its end until a receiver has it; None if none sits there
    # The most from being queued until the start, where the order of turns settles that.
    handover: int | None = None

    period: int | str = 0  # or, in words, why there is none
    jitter: int = 0  # what the stages before it add
    recorded: Recorded | None = None
    spacing: int = 0  # the fewest ticks between the ends of two of its packets, if that is known

    response: int | str = 0  # from queuing to the end of the final frame, or why there is no bound
    exchange: int | None = None  # the same from the queuing of the leader, if that is known
    timetable: DelayTable | None = None  # the same for each time of queuing, if that matters
    fault: str = ""  # why a packet may not get through, although those that do are bounded

    @classmethod
    def whole(cls, flow: Flow | None, rank: int, ticks: int) -> "Stage":
        """One frame of a fixed length."""
        return cls(flow, rank, ticks, ticks, ticks, ticks, ticks)

    @classmethod
    def fixed(cls, flow: Flow | None, time: Span | str) -> "Stage":
        """A stage that waits for no other, or the reason why it has no bound."""
        if isinstance(time, str):
            return cls(flow, 0, 0, 0, 0, 0, 0, response=time)
        return cls(flow, 0, 0, 0, 0, 0, time.least, response=time.most)

    def earliest_release(self, number: int) -> int:
        """The fewest ticks from the queuing of one packet to that of the `number`-th after it."""
        assert isinstance(self.period, int)
        spaced = 0 if self.leader is None else number * self.leader.spacing - self.pause.spread
        return max(number * self.period - self.bunching, spaced, 0)

    @property
    def bunching(self) -> int:
        """The jitter about the period, with that which a logged flow has from the start."""
        return self.jitter + (0 if self.recorded is None else self.recorded.jitter)


class Resource(Protocol):
    @property
    def stages(self) -> list[Stage]: ...

    def analyse(self) -> None:
        """Set each stage's `response`, from the periods and jitters that the stages have now."""


class Uncontended(NamedTuple):
    """Stages whose responses are settled from the start."""

    stages: list[Stage]

    def analyse(self) -> None:
        pass
