"""Where to cut time into steps, so that each step holds one sampling and one actuation."""

import math
from dataclasses import dataclass

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.loop import Feedback, SampledLoop
from ncs_sim.core.clock import TICK, to_seconds, to_ticks
from ncs_sim.core.units import show_time

SAME_INSTANT = TICK / 4


@dataclass(frozen=True)
class Window:
    """One feedback's step. It begins `start` after the sample whose command acts in it."""

    start: float
    sampling: float
    """From the beginning of the step to its sample."""
    queue: int
    """How many commands are under way at its beginning."""
    actuations: Range
    """From its beginning to the change of the input."""
    notices: Range
    """The same, if the step's own sample is lost."""
    arrivals: Range
    """The same for the sample's arrival, on the controller's own steps."""
    straddles: bool = False
    """Whether the actuation can fall on either side of the sample."""

    def acts_first(self, actuation: float) -> bool:
        return self.straddles and actuation <= self.sampling + SAME_INSTANT


def window_of(loop: SampledLoop, feedback: Feedback) -> Window:
    """Raises Unprovable if a step can hold more events than that."""
    conditions, shortest = feedback.conditions, loop.intervals.low
    delays = notices = conditions.delays.shifted(loop.input_delay)
    if conditions.loss_cuts_input and conditions.route != "actuator":
        notices = conditions.arrivals.shifted(loop.input_delay)
    if conditions.loss_cuts_input and conditions.crosses_gateway:
        delays, notices = (Range(loop.input_delay, times.high) for times in (delays, notices))
    both = Range(min(delays.low, notices.low), max(delays.high, notices.high))
    if not conditions.is_periodic:
        if max(both.high, conditions.arrivals.high) > shortest + SAME_INSTANT:
            raise Unprovable(
                "with varying intervals each sample must act before the next is taken, but the "
                f"delay can reach {show_time(both.high)} and an interval can be as short as "
                f"{show_time(shortest)}"
            )
        return Window(0.0, 0.0, 0, delays, notices, conditions.arrivals)

    for times in (both, conditions.arrivals):
        _refuse_overtaking(times, shortest)
    arrivals = conditions.arrivals.shifted(-conditions.arrivals.low)
    # Under feedthrough it matters whether a command acts just before a sample or just after.
    order_matters = bool(feedback.D.any())
    if order_matters and to_seconds(to_ticks(shortest)) != shortest:
        rounding = (2 + both.high / shortest) * TICK
        if samples_before(both.low - rounding, shortest) != samples_before(
            both.high + rounding, shortest
        ):
            both = Range(max(both.low - rounding, 0.0), both.high + rounding)
            _refuse_overtaking(both, shortest)
    queue = samples_before(both.high, shortest)
    if not queue:
        return Window(0.0, 0.0, 0, delays, notices, arrivals)
    start = queue * shortest
    if both.low > start + (SAME_INSTANT if order_matters else -SAME_INSTANT):
        actuations = Range(max(both.low - start, 0.0), max(both.high - start, 0.0))
        return Window(start, 0.0, queue, actuations, actuations, arrivals)
    if len(loop.feedbacks) > 1:
        raise Unprovable(
            "a command to the shared plant may act before a later sample or after it, which is "
            "not modelled"
        )
    sampling, actuations = max(start - both.low, 0.0), Range(0.0, both.spread)
    return Window(both.low, sampling, queue, actuations, actuations, arrivals, straddles=True)


def samples_before(delay: float, period: float) -> int:
    """How many later samples are taken before a command acts. At one instant it acts first."""
    return max(math.ceil((delay - SAME_INSTANT) / period) - 1, 0)


def _refuse_overtaking(delays: Range, period: float) -> None:
    # A packet with no delay still comes after whatever else arrives at its sampling instant.
    if delays.spread > period + (-SAME_INSTANT if delays.low else SAME_INSTANT):
        raise Unprovable(
            f"delays from {show_time(delays.low)} to {show_time(delays.high)} spread wider than "
            f"the period of {show_time(period)}, so packets may overtake each other, which is "
            "not modelled"
        )
