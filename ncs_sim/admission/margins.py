"""How far a loop's period, delay and loss can go. Every figure here has been proved."""

import math
from collections.abc import Callable
from dataclasses import replace

from ncs_sim.admission.prover import Attempt, Prover
from ncs_sim.admission.rulings import Judge, Ruling
from ncs_sim.admission.timing import Timing
from ncs_sim.admission.verdict import DelayMap, Margins
from ncs_sim.certificates.conditions import Conditions, Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled import margins as exact
from ncs_sim.core import limits
from ncs_sim.systems.model import Model

# Steps of bisection. Only a global "best" proof takes a new delay at almost no cost.
_GLOBAL_STEPS, _LOCAL_STEPS, _TIGHT_STEPS = 24, 8, 3


def margins_of(judge: Judge, index: int, timing: Timing) -> tuple[Margins, Margins | None]:
    """The margins of a copy, for a `timing` that allows its own; and those near the equilibrium.

    The second is None for a linear loop. A nonlinear loop that is not certified has no others.
    """
    ruling, period = judge.rulings[index], judge.periods[index]
    if period is None:
        return Margins(tolerated_delay=_stretch(ruling, timing)), None
    sampled = _sampled_margins(judge, timing, judge.bounds[index].delay is not None)
    if judge.is_linear and (ruling.prover is None or sampled.longest_period):
        return sampled, None
    if ruling.stability != "proved":
        return sampled, None if sampled == Margins() else sampled
    return _margins_from_x0(ruling, timing, period), None if judge.is_linear else sampled


def _sampled_margins(judge: Judge, timing: Timing, is_bounded: bool) -> Margins:
    try:
        model, conditions = judge.subject.model, judge.conditions(timing)
    except Unprovable:
        return Margins()
    delay = exact.tolerated_delay(model, conditions)
    if not is_bounded:
        return Margins(tolerated_delay=delay)
    if (period := exact.longest_period(model, conditions)) is not None:
        period = min(period * (1 + judge.cohort.loop.sensor.drift), limits.SECONDS)
    return Margins(period, delay, exact.tolerated_loss(model, conditions))


def _steps(prover: Prover, attempt: Attempt) -> int:
    if prover.is_tight:
        return _TIGHT_STEPS
    is_global = attempt.certificate is not None and attempt.certificate.c_max is None
    return _GLOBAL_STEPS if is_global else _LOCAL_STEPS


def _largest(holds: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    for _ in range(steps):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


def _stretch(ruling: Ruling, timing: Timing) -> float | None:
    """The longest delay that a trigger can make up for by shorter intervals, and from its x0."""
    prover, attempt = ruling.prover, ruling.attempt
    if timing.intervals is not None:
        return None  # a stated range leaves the trigger no such freedom
    if prover is None or attempt is None or (certificate := attempt.certificate) is None:
        return None

    def holds(delay: float) -> bool:
        return not prover.again(attempt, timing.with_delay(delay)).problem

    known = next(filter(holds, (certificate.max_delay, 0.0)), None)
    if known is None:
        return None
    return _largest(holds, known, certificate.fallback_interval, _steps(prover, attempt))


def _margins_from_x0(ruling: Ruling, timing: Timing, asked: float) -> Margins:
    """Of a loop that a Lyapunov function certifies. Such a proof allows for no loss."""
    prover, attempt = ruling.prover, ruling.attempt
    assert prover is not None and attempt is not None and timing.intervals is not None
    period, steps = timing.intervals.high, _steps(prover, attempt)

    def holds_delay(delay: float) -> bool:
        return not prover.again(attempt, timing.with_delay(delay)).problem

    def holds_period(longer: float) -> bool:
        assert timing.intervals is not None
        moved = Range(timing.intervals.low + longer - period, longer)
        return not prover.again(attempt, replace(timing, intervals=moved)).problem

    own_rule = prover.again(attempt, replace(timing, intervals=None)).certificate
    longest = max(period, math.floor(own_rule.fallback_interval * 1e9) / 1e9 if own_rule else 0)
    if not holds_period(longest):
        longest = _largest(holds_period, period, longest, steps)
    delay = timing.intervals.low
    if not holds_delay(delay):
        delay = _largest(holds_delay, timing.delays.high, delay, steps)
    return Margins(longest - (period - asked), delay, 0.0)


def delay_map(model: Model, conditions: Conditions, local: bool) -> DelayMap:
    found = exact.stability_map(model, conditions)
    periods, proved, refuted = found or ((), (), ())

    def known(values: tuple[float, ...]) -> list[float | None]:
        return [None if math.isnan(value) else value for value in values]

    return DelayMap(list(periods), known(proved), known(refuted), local)
