"""How far a periodic loop's period, delay and loss can go before its proof is lost.

Eigenvalues find where the loop turns unstable, and proofs are then tried from there backwards.
Every value that is returned has been proved.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.conditions import AT_ONCE, Conditions, Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.bisection import bisected, last_holding, rounded_down
from ncs_sim.certificates.sampled.judge import equilibrium_of, prove
from ncs_sim.certificates.sampled.linearisation import linearise
from ncs_sim.certificates.sampled.loop import SampledLoop
from ncs_sim.certificates.sampled.modes import jump_system
from ncs_sim.certificates.sampled.search import Effort, find_forms
from ncs_sim.certificates.sampled.witness import find_witness
from ncs_sim.core import limits, progress
from ncs_sim.systems.model import Model

_PRECISION = 0.004
_SOLVER_SECONDS = 0.8  # for each margin
_MOST_LOSS = 0.999


class _Dial:
    """One loop, with one of its conditions set to any value."""

    def __init__(
        self, loop: SampledLoop, change: Callable[[Conditions, float], Conditions]
    ) -> None:
        self._loop, self._change = loop, change
        self._effort = Effort(_SOLVER_SECONDS)

    def at(self, value: float) -> SampledLoop:
        return self._loop.changed(lambda conditions: self._change(conditions, value))

    def is_refuted(self, value: float, thorough: bool = False) -> bool:
        try:
            return find_witness(self.at(value), thorough) is not None
        except Unprovable:
            return False

    def is_hopeful(self, value: float) -> bool:
        return not self.is_refuted(value)

    def _finds_forms(self, value: float, effort: Effort) -> bool:
        try:
            return find_forms(jump_system(self.at(value)), effort) is not None
        except Unprovable:
            return False

    def is_proved_cheaply(self, value: float) -> bool:
        return self._finds_forms(value, Effort(0.0))

    def is_proved(self, value: float) -> bool:
        return not self.is_refuted(value, True) and self._finds_forms(value, self._effort)

    def last_proved(self, proved: float, values: Iterable[float]) -> float:
        """From a value that is proved, along rising `values`, to the last one that is."""
        limit = last_holding(self.is_hopeful, proved, values, _PRECISION / 8)
        for test in (self.is_proved_cheaply, self.is_proved):
            # Where delays vary little, the proof reaches almost to the limit.
            for near in (limit, rounded_down(limit * (1 - _PRECISION))):
                if near <= proved or test(near):
                    return max(near, proved)
            proved = bisected(test, proved, near, _PRECISION)
        return proved


def _with_period(conditions: Conditions, period: float) -> Conditions:
    return replace(conditions, intervals=Range(period, period))


def _with_delay(conditions: Conditions, delay: float) -> Conditions:
    at_sensor = conditions.route == "actuator" and not conditions.arrivals.high
    delays = Range(0.0, delay)
    return replace(conditions, delays=delays, arrivals=AT_ONCE if at_sensor else delays)


def _with_loss(conditions: Conditions, loss: float) -> Conditions:
    return replace(conditions, loss=conditions.loss._replace(good=loss))


def _longer_periods(loop: SampledLoop, period: float) -> Iterator[float]:
    """In steps that are small enough to meet the narrow gaps where a resonance is aliased."""
    poles = loop.poles
    while period < limits.SECONDS:
        alive = poles[poles.real * period > -12]
        turning = np.abs(alive.imag).max(initial=0.0) * period
        step = min(0.05, max(0.1 / (turning or 1.0), 0.003)) if len(alive) else 0.5
        period = min(rounded_down(period * (1 + step)), limits.SECONDS)
        yield period


def _periodic_loop(model: Model, conditions: Sequence[Conditions]) -> SampledLoop | None:
    try:
        return linearise(model, *conditions) if conditions[0].is_periodic else None
    except Unprovable:
        return None


def _has_proof(loop: SampledLoop, model: Model) -> bool:
    """With all the effort of a verdict, so that no margin falls short of what that proves."""
    try:
        prove(loop, equilibrium_of(model, loop.feedbacks[0].conditions))
    except Unprovable:
        return False
    return True


@lru_cache(maxsize=256)
def longest_period(model: Model, *conditions: Conditions) -> float | None:
    """Seconds up to which the loop keeps its proof, or else the longest shorter period with one.

    It is infinite if the proof holds up to the longest time that a scenario can state.
    """
    if (loop := _periodic_loop(model, conditions)) is None:
        return None
    dial, period = _Dial(loop, _with_period), loop.intervals.high
    if _has_proof(loop, model):
        longest = dial.last_proved(period, _longer_periods(loop, period))
        # A pattern of delays can open a gap that no constant delay shows.
        if any(one.delays.spread for one in conditions) and longest > 1.1 * period:
            between = [rounded_down(h) for h in np.geomspace(period, longest, 12)[1:-1].tolist()]
            if gap := next((h for h in between if dial.is_refuted(h, thorough=True)), None):
                longest = dial.last_proved(period, [h for h in between if h <= gap])
        return math.inf if longest == limits.SECONDS else longest
    for shorter in (rounded_down(period * 0.8**k) for k in range(1, 50)):
        if shorter < max(one.delays.spread for one in conditions):
            break
        if dial.is_hopeful(shorter) and dial.is_proved_cheaply(shorter):
            return dial.last_proved(shorter, np.linspace(shorter, shorter / 0.8, 6)[1:].tolist())
    return None


@lru_cache(maxsize=256)
def tolerated_delay(model: Model, *conditions: Conditions) -> float | None:
    """The largest D, up to the period, that is proved for any delays in [0, D]."""
    if (loop := _periodic_loop(model, conditions)) is None:
        return None
    dial = _Dial(loop, _with_delay)
    if not _has_proof(dial.at(0.0), model):
        return None
    own = max(one.delays.high for one in conditions)
    known = (
        own
        if not any(one.delays.low for one in conditions) and _has_proof(dial.at(own), model)
        else 0.0
    )
    delays = np.linspace(0, loop.intervals.high, 9).tolist()
    return dial.last_proved(known, [delay for delay in delays if delay > known])


@lru_cache(maxsize=256)
def tolerated_loss(model: Model, *conditions: Conditions) -> float | None:
    """The largest chance of independent loss that is proved, with the delays and bursts kept."""
    loop = _periodic_loop(model, [_with_loss(one, 0.0) for one in conditions])
    if loop is None or not _has_proof(loop, model):
        return None
    if _periodic_loop(model, [_with_loss(one, _MOST_LOSS) for one in conditions]) is None:
        return 0.0  # any loss at all takes the loop out of the family
    dial, own = _Dial(loop, _with_loss), max(one.loss.good for one in conditions)
    known = own if _has_proof(dial.at(own), model) else 0.0
    chances = [*(k / 10 for k in range(1, 10)), 0.97, _MOST_LOSS]
    return dial.last_proved(known, [chance for chance in chances if chance > known])


class StabilityMap(NamedTuple):
    """For each period, in seconds. NaN stands for none."""

    periods: tuple[float, ...]
    proved: tuple[float, ...]
    """Any delays from 0 up to this are proved."""
    refuted: tuple[float, ...]
    """The delays from 0 up to this hold a witness."""


def stability_map(model: Model, conditions: Conditions, columns: int = 16) -> StabilityMap | None:
    """A coarse map of period against delay. It uses no solver, so it proves less than can be."""
    if (loop := _periodic_loop(model, [conditions])) is None:
        return None
    own, longest = conditions.intervals.high, longest_period(model, _with_delay(conditions, 0.0))
    widest = 1.1 * max(own, min(longest or own, 100 * own))
    periods = sorted({own, *(widest * (k / columns) for k in range(1, columns + 1))})
    beyond = np.linspace(0, max(widest, 1.5 * conditions.delays.high), 13).tolist()
    proved: list[float] = []
    refuted: list[float] = []
    for period in periods:
        progress.report("mapping stability", len(proved), len(periods))
        dial = _Dial(loop.changed(partial(_with_period, period=period)), _with_delay)
        least = _least_refuted(dial, period, beyond)
        top, most = min(period, math.inf if math.isnan(least) else least), math.nan
        if least != 0 and dial.is_proved_cheaply(0.0):
            most = last_holding(dial.is_proved_cheaply, 0.0, [top], 0.04)
        proved.append(most)
        refuted.append(math.nan if loop.is_lossy and not loop.is_exact else least)
    progress.report("mapping stability", len(periods), len(periods))
    return StabilityMap(tuple(periods), tuple(proved), tuple(refuted))


def _least_refuted(dial: _Dial, period: float, delays: list[float]) -> float:
    least = next(filter(dial.is_refuted, delays), math.nan)
    # Patterns can refute a range in which every constant delay is stable.
    if least != 0 and dial.is_refuted(top := float(np.fmin(least, period)), thorough=True):
        least = top
    good = 0.0
    for _ in range(6 if least > 0 else 0):
        middle = (good + least) / 2
        is_refuted = dial.is_refuted(middle, thorough=middle <= period)
        good, least = (good, middle) if is_refuted else (middle, least)
    return least
