"""When a copy of a loop samples and when its commands act, in seconds."""

from dataclasses import dataclass

from ncs_sim.certificates.conditions import AT_ONCE, Range
from ncs_sim.core.clock import to_seconds
from ncs_sim.network.analysis import Bound
from ncs_sim.scenario.loop import Loop, offset_range


def _hull(first: Range, second: Range) -> Range:
    return Range(min(first.low, second.low), max(first.high, second.high))


@dataclass(frozen=True)
class Timing:
    """Everything that the network and the trigger can do to one copy, apart from losing packets."""

    intervals: Range | None = None
    """Between two samples; None if a certificate's rule chooses them."""
    delays: Range = AT_ONCE
    """From a sample until it acts."""
    arrivals: Range = AT_ONCE
    """From a sample until the controller takes it up."""
    first: Range = AT_ONCE
    """When the first sample is taken."""

    def hull(self, other: "Timing") -> "Timing":
        """The timing that allows whatever either of them allows."""
        return Timing(
            self.intervals and other.intervals and _hull(self.intervals, other.intervals),
            _hull(self.delays, other.delays),
            _hull(self.arrivals, other.arrivals),
            _hull(self.first, other.first),
        )

    def allows(self, other: "Timing") -> bool:
        return self.hull(other) == self

    def with_delay(self, delay: float) -> "Timing":
        """The same, with delays that vary from 0 to `delay`."""
        return Timing(self.intervals, Range(0.0, delay), Range(0.0, delay), self.first)


def timing_of(loop: Loop, index: int, bound: Bound, asked: Range | None) -> Timing:
    """For copy `index`, whose trigger asks for intervals in `asked`.

    Without a bound on the delay, it is the timing of a network that takes no time.
    """
    earliest, latest = offset_range(loop)
    first = Range(earliest, latest + index * loop.offset_step + to_seconds(bound.first_sample))
    if bound.delay is None:
        return Timing(asked, first=first)
    if asked is not None and (bound.early or bound.late):
        shortest = max(asked.low - to_seconds(bound.early), to_seconds(bound.gap or 0))
        asked = Range(shortest, asked.high + to_seconds(bound.late))
    delays = Range(to_seconds(bound.least), to_seconds(bound.delay))
    arrivals = Range(0.0, delays.high)
    if bound.arrival is not None and bound.start is not None:
        arrivals = Range(to_seconds(bound.arrival.least), to_seconds(bound.start.most))
    return Timing(asked, delays, arrivals, first)
