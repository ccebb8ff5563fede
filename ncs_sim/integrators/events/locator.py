"""Finds when an event rule will fire, by looking ahead along the plant a window at a time.

Each look first tries the generated step of `one_step`, and otherwise the search of `general`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ncs_sim.core.clock import TICK, ceil_ticks, to_seconds
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.equations.expressions import Expr
from ncs_sim.integrators.compiler import Kernel
from ncs_sim.integrators.events.bound_rule import BoundRule
from ncs_sim.integrators.events.general import OwnStates, WindowSearch
from ncs_sim.integrators.events.lookahead import FIRST_STEP, SHARE_OF_STEP, Lookahead
from ncs_sim.integrators.events.one_step import QUIET, TOO_LONG, make_look
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.integrators.linear import LinearIntegrator
from ncs_sim.integrators.program import STIFF
from ncs_sim.integrators.stages import Data, interpolate
from ncs_sim.integrators.trajectory import Trajectory
from ncs_sim.systems.ode import State

_ATTEMPTS = range(3)  # at one step, each shorter than the last
_SMALL_LINEAR = 6  # states; up to here one generated step is quicker than the exponential
_LINEAR_TOLERANCE = 1e-10  # a look keeps to a hundredth of it, which finds an event to a tick


@dataclass(slots=True)
class Forecast:
    tick: int
    """The rule stays quiet until then."""
    fires: bool
    """Whether it fires then."""
    stops: bool
    """Whether the plant cannot go on past the end of this look."""


class _ModePlan(NamedTuple):
    """How to look along one mode: with the generated `kernel` first, if there is one."""

    bound: BoundRule
    kernel: Kernel | None
    data: Data
    is_linear: bool
    max_step: float


class EventLocator:
    """Watches one rule along one trajectory.

    `measured` are the rule's signals, as trees in t, the states and the inputs; by default they
    are the model's. With `expected` the rule compares them with these trees, not with the last
    sample. `pace` is the speed of the sensor's clock. `checks` counts the work done.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        rule: EventRule,
        measured: Sequence[Expr] | None = None,
        pace: float = 1.0,
        expected: Sequence[Expr] | None = None,
    ) -> None:
        self._program = program = trajectory.program
        self._rule, self._pace, self.checks = rule, pace, 0
        self._measured = tuple(program.model.measured.values() if measured is None else measured)
        self._expected = tuple(expected or ())
        self._lookahead = Lookahead(trajectory)
        self._plans: dict[int, _ModePlan] = {}
        self._sampled = -1
        self._interval = self._span = FIRST_STEP
        self._own_states: OwnStates = lambda _: rule.initial
        self._eta_since = 0  # the tick from which that function counts

    def check_defined(self, now: int, reading: State, sent: State) -> None:
        """An undefined rule fires too, so call this before a sample. Raises Stop."""
        if not self._rule.quadratic and self._sampled >= 0:
            elapsed = to_seconds(now - self._sampled) * self._pace
            self._rule.margin_at(to_seconds(now), elapsed, reading, sent, self._eta(now))

    def sampled(self, now: int, reading: State, sent: State) -> None:
        """Call just after each sample, and `restart` before the next look."""
        if self._rule.states:
            eta = self._rule.reset_at(to_seconds(now), 0.0, reading, sent, self._eta(now))
            self._own_states = lambda _: eta
        if self._sampled >= 0:
            self._interval = to_seconds(now - self._sampled)
        self._sampled = now

    def restart(self) -> None:
        """Forget what was foreseen. The plant must be at the present."""
        self._lookahead.restart()
        # The next interval is likely to resemble the last.
        self._span = 1.4 * self._interval

    def look(self, now: int, sent: State, earliest: int, until: int) -> Forecast:
        """Look on from a restart or from the last forecast, up to `until` at most.

        The rule is ignored before `earliest`.
        """
        watching = now >= earliest
        if not watching:
            until = min(until, earliest)
        eta = self._eta(now) if self._rule.states else ()
        mode = self._lookahead.ahead.mode
        plan = self._plans.get(mode) or self._plan(mode)
        values = (*sent, to_seconds(now - self._sampled))
        self.checks += 1
        if forecast := self._take_one_step(plan, eta, values, until, watching):
            return forecast
        if is_stiff := mode & STIFF:  # its solver would go any distance, however far past the event
            until = min(until, now + ceil_ticks(self._span))
        search = WindowSearch(self._lookahead, plan.bound, eta, values, self._grain(values))
        window, first, self._own_states = search.look(until, watching)
        self._eta_since, self.checks = window.start, self.checks + search.checks
        if first is not None:
            return Forecast(first, True, window.stops)
        if is_stiff or not search.checks:
            self._span = max(self._span, (2 if is_stiff else 1) * to_seconds(window.end - now))
        return Forecast(window.end, False, window.stops)

    def _eta(self, now: int) -> State:
        return self._own_states(to_seconds(now - self._eta_since))

    def _plan(self, mode: int) -> _ModePlan:
        program, rule = self._program, self._rule

        def make() -> _ModePlan:
            bound = BoundRule(rule, program, mode, self._measured, self._expected, self._pace)
            linear = isinstance(program.integrator(mode), LinearIntegrator)
            if len(bound.system.states) > _SMALL_LINEAR if linear else mode & STIFF:
                return _ModePlan(bound, None, (), linear, 0.0)
            tolerance = min(program.tolerance, _LINEAR_TOLERANCE if linear else math.inf)
            kernel, data = make_look(bound, program, tolerance)
            return _ModePlan(bound, kernel, data, linear, min(program.max_step, 1e7))

        key = rule, mode, self._measured, self._expected, self._pace
        plan = self._plans[mode] = program.once(key, make)
        return plan

    def _grain(self, values: State) -> float:
        """A margin of size s has a rounding noise of this times √s."""
        return 1e-13 * math.hypot(*values[:-1]) * self._rule.quadratic

    def _take_one_step(
        self, plan: _ModePlan, eta: State, values: State, until: int, watching: bool
    ) -> Forecast | None:
        """The quick way. It gives None, and moves nothing, where it cannot be sure."""
        _, kernel, data, is_linear, max_step = plan
        ahead = self._lookahead.ahead
        if kernel is None or (ahead.budget <= 1 and not is_linear):
            return None  # the trajectory itself must find out why it needs so many steps
        now, step, grain = ahead.now, ahead.step, self._grain(values) if eta else 0.0
        t, x, held = to_seconds(now), ahead.x + eta, ahead.held + values
        for _attempt in _ATTEMPTS:
            span = min(self._span, SHARE_OF_STEP * step, max_step)
            if is_linear and self._span > 3 * span:
                return None  # an exact window may be much longer
            end = min(now + ceil_ticks(span), until, ahead.piece_end)
            h = to_seconds(end - now)
            try:
                first, natural, z, series = kernel.call(
                    (t, x, held, h, ahead.floor, ahead.limit, grain, watching, data)
                )
            except MATH_ERRORS:
                return None
            if first != TOO_LONG:
                break
            step = min(natural, h)
            if is_linear:
                ahead.step = step
        if first < QUIET or not h:
            self._span = h / 2 or self._span
            return None
        # A step cut short says little about a longer one.
        ahead.step = natural if natural > step or h > 0.5 * step else step
        if eta:
            self._own_states, self._eta_since = _dense_states(series, h), now
        if first >= 0:
            return Forecast(now + ceil_ticks(first) if first < h - TICK else end, True, False)
        if h >= span:
            self._span = 2 * h
        ahead.x, ahead.budget = z, ahead.budget - 1 or 1
        self._lookahead.arrive(end)
        return Forecast(end, False, False)


def _dense_states(series: State, h: float) -> OwnStates:
    firsts = range(0, len(series), 8)
    return lambda offset: tuple([interpolate(series[k : k + 8], offset / h) for k in firsts])
