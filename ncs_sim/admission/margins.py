"""How far a loop's period, delay and loss can go. Every figure here has been proved."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ncs_sim.admission.prover import Prover
from ncs_sim.admission.rulings import Judge, Ruling
from ncs_sim.admission.timing import Timing
from ncs_sim.admission.verdict import DelayMap, Margins
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.conditions import Conditions, Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled import margins as exact
from ncs_sim.certificates.wording import rounded
from ncs_sim.core import limits
from ncs_sim.systems.model import Model

_MOST_TIGHT_STATES = 2  # of a loop that needs no tight proof, and gets one only for its margins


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
    return _margins_from_x0(judge, index, timing, sampled), None if judge.is_linear else sampled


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


def _steps(prover: Prover, certificate: Certificate) -> int:
    """Of bisection. Each is a search under "tight", and next to free for a global "best"."""
    if prover.is_tight:
        return max(5 - len(certificate.equilibrium), 1)
    return 24 if certificate.c_max is None else 8


def _largest(holds: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    for _ in range(steps):
        # Few steps must cover a wide span, and round values let searches share the cache.
        middle = math.sqrt(good * bad) if good >= bad / 16 and steps < 8 else (good + bad) / 2
        middle = rounded(middle, 3 if steps < 8 else 12, math.floor)
        if not good < middle:
            break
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

    def holds_tightly(delay: float) -> bool:
        # Whether a fall-back as long as the delay exists is far quicker found than the longest.
        asked = replace(timing.with_delay(delay), intervals=Range(delay, delay))
        return not prover.again(attempt, asked).problem

    known = next(filter(holds, (certificate.max_delay, 0.0)), None)
    if known is None:
        return None
    # The fall-back falls as the delay grows, by about as much or more, until the two meet.
    beyond = (known + certificate.fallback_interval) / (2 if prover.is_tight else 1)
    test = holds_tightly if certificate.family == "clocked" else holds
    return _largest(test, known, beyond, _steps(prover, certificate))


def _margins_from_x0(judge: Judge, index: int, timing: Timing, near: Margins) -> Margins:
    """Of a loop that a Lyapunov function certifies. Such a proof allows for no loss.

    Each method goes on from where the last one ended, and at most to the margins `near` the
    equilibrium.
    """
    ruling, asked = judge.rulings[index], judge.periods[index]
    first, attempt, certificate = ruling.prover, ruling.attempt, ruling.certificate
    assert first and attempt and certificate and asked and timing.intervals
    shortest, longest = timing.intervals

    def holds_delay(prover: Prover, delay: float) -> bool:
        return not prover.again(attempt, timing.with_delay(delay)).problem

    def holds_period(prover: Prover, period: float) -> bool:
        moved = Range(shortest + period - asked, longest + period - asked)
        return not prover.again(attempt, replace(timing, intervals=moved)).problem

    period, delay = asked, timing.delays.high
    if not first.is_tight:
        steps = _steps(first, certificate)
        fallback = rounded(certificate.fallback_interval - (longest - asked), 6, math.floor)
        period = _up_to(partial(holds_period, first), period, fallback, steps)
        delay = _up_to(partial(holds_delay, first), delay, shortest, steps)
    tight = first if first.is_tight else judge.provers[-1]
    if tight.is_tight and (first.is_tight or len(certificate.equilibrium) <= _MOST_TIGHT_STATES):
        steps, beyond = (
            _steps(tight, certificate),
            min(near.longest_period or math.inf, 16 * period),
        )
        period = _largest(partial(holds_period, tight), period, beyond, steps)
        delay = _largest(partial(holds_delay, tight), delay, shortest, steps)
    return Margins(period, delay, 0.0)


def _up_to(holds: Callable[[float], bool], good: float, most: float, steps: int) -> float:
    return max(good, most) if holds(most) else _largest(holds, good, most, steps)


def delay_map(model: Model, conditions: Conditions, local: bool) -> DelayMap:
    found = exact.stability_map(model, conditions)
    periods, proved, refuted = found or ((), (), ())

    def known(values: tuple[float, ...]) -> list[float | None]:
        return [None if math.isnan(value) else value for value in values]

    return DelayMap(list(periods), known(proved), known(refuted), local)
