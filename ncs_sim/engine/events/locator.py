"""Finds when an event rule will fire, by looking ahead along the plant a stretch at a time."""

import math

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.engine.budget import Budget
from ncs_sim.engine.events.crossings import Curve, Search, antiderivative
from ncs_sim.engine.events.lookahead import Lookahead, Stretch
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.triggers.context import EventRule

_SHORTEST_HALVED = 1000  # ticks


class EventLocator:
    def __init__(self, loop: RunningLoop, rule: EventRule, budget: Budget) -> None:
        self._loop, self._rule, self._budget = loop, rule, budget
        self._pace = 1 + loop.settings.sensor.drift
        self._scout = Lookahead(loop.motion)
        self._eta, self._eta_since, self._grain = 0.0, 0, 0.0
        self._eta_curve: Curve | None = None
        self.stops = False
        """Whether the plant cannot go on past the tick that `look` gave."""

    def restart(self) -> None:
        """Forget what was foreseen. The plant must be at the present."""
        self._scout.restart()
        self._grain = 1e-13 * math.hypot(*self._loop.sensor.sent) * self._rule.quadratic

    def look(self, now: int, earliest: int, until: int) -> tuple[int, bool]:
        """A tick up to which the rule stays quiet, and whether it fires then."""
        if now < earliest:
            until = min(until, earliest)
        if self._eta_curve is not None:
            self._eta = float(self._eta_curve(np.array([(now - self._eta_since) / 1e12]))[0])
        if now == self._loop.record.last:
            self._eta = max(self._eta, 0.0)  # a least interval may have overdrawn it
        while True:
            if self._rule.memory is None:
                stretch = self._scout.look(until)
                curve = self._margin(stretch)
            else:
                stretch, curve = self._with_memory(now, until, *self._rule.memory)
            self.stops = stretch.stops
            if now < earliest:
                self._scout.lengthen()
                return stretch.end, False
            search = Search(curve, (stretch.end - now) / 1e12, self._rule.smooth, self._grain)
            self._budget.checks += search.scans
            if not search.gave_up:
                break
            self._budget.check(now)
            self._scout.take_back()
            until = now + (stretch.end - now) // 16 + 1
        if search.first is not None:
            return min(now + math.ceil(search.first * 1e12), stretch.end), True
        if search.scans == 1:
            self._scout.lengthen()
        return stretch.end, False

    def _margin(self, stretch: Stretch) -> Curve:
        loop, margins = self._loop, self._rule.margins
        measure, sent = loop.program.measure_many, loop.sensor.sent
        start, waited = stretch.start / 1e12, (stretch.start - loop.record.last) / 1e12

        def margin(offsets: Array) -> Array:
            t, elapsed = start + offsets, waited + offsets
            if self._pace != 1:
                elapsed *= self._pace
            try:
                (values,) = margins(t, elapsed, measure(t, stretch.path(offsets)), sent)
            except MATH_ERRORS:
                values = math.nan
            return (
                values
                if isinstance(values, np.ndarray) and values.ndim
                else np.full(len(offsets), values)
            )

        return margin

    def _with_memory(
        self, now: int, until: int, decay: float, theta: float
    ) -> tuple[Stretch, Curve]:
        """η' = −decay·η − margin is linear, so over one stretch η is a quadrature."""
        until = min(until, now + math.ceil(2e12 / decay))
        while True:
            stretch = self._scout.look(until)
            margin, ticks = self._margin(stretch), max(stretch.end - now, 1)
            spent, accurate = antiderivative(_weighted(margin, decay), ticks / 1e12, self._grain)
            if accurate or ticks <= _SHORTEST_HALVED:
                break
            self._budget.checks += 1
            self._scout.take_back()
            until = now + ticks // 2
        start = self._eta

        def eta(offsets: Array) -> Array:
            return np.exp(-decay * offsets) * (start - spent(offsets))

        self._eta_curve, self._eta_since = eta, now
        return stretch, lambda offsets: theta * margin(offsets) - eta(offsets)


def _weighted(curve: Curve, rate: float) -> Curve:
    return lambda offsets: np.exp(rate * offsets) * curve(offsets)
