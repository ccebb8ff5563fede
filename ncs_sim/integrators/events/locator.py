"""Finds when an event rule will fire, by looking ahead along the plant a window at a time."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ncs_sim.core.clock import ceil_ticks, to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, Function, stacked
from ncs_sim.equations.expressions import Expr
from ncs_sim.integrators.compiler import Kernel
from ncs_sim.integrators.events.bound_rule import BoundRule
from ncs_sim.integrators.events.crossings import NODES, Curve, Search, antiderivative
from ncs_sim.integrators.events.lookahead import FIRST_STEP, SHARE_OF_STEP, Lookahead, LookWindow
from ncs_sim.integrators.events.one_step import QUIET, TOO_LONG, make_look
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.integrators.linear import LinearIntegrator
from ncs_sim.integrators.program import STIFF
from ncs_sim.integrators.stages import Data, interpolate
from ncs_sim.integrators.trajectory import Trajectory
from ncs_sim.systems.ode import State

_SHORTEST_HALVED = 1000  # ticks
_MOST_ITERATIONS = 25
_SMALL_LINEAR = 6  # states; up to here one generated step is quicker than the exponential
_LINEAR_TOLERANCE = 1e-11  # a look keeps to a hundredth of it, which is rounding


class Forecast(NamedTuple):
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
        # The rule's own states, as a function of the seconds since a tick.
        self._eta_curve: Callable[[float], State] = lambda _: rule.initial
        self._eta_since = 0

    def check_defined(self, now: int, reading: State, sent: State) -> None:
        """An undefined rule fires too, so call this before a sample. Raises Stop."""
        if not self._rule.quadratic and self._sampled >= 0:
            elapsed = to_seconds(now - self._sampled) * self._pace
            self._rule.margin_at(to_seconds(now), elapsed, reading, sent, self._eta(now))

    def sampled(self, now: int, reading: State, sent: State) -> None:
        """Call just after each sample."""
        if self._rule.states:
            eta = self._rule.reset_at(to_seconds(now), 0.0, reading, sent, self._eta(now))
            self._eta_curve = lambda _: eta
        if self._sampled >= 0:
            self._interval = to_seconds(now - self._sampled)
        self._sampled = now
        self.restart()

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
        sent += (to_seconds(now - self._sampled),)
        self.checks += 1
        forecast = self._take_one_step(plan, eta, sent, until, watching)
        return forecast or self._search(plan.bound, eta, sent, until, watching)

    def _eta(self, now: int) -> State:
        return self._eta_curve(to_seconds(now - self._eta_since))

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

    def _grain(self, sent: State) -> float:
        """A margin of size s has a rounding noise of this times √s."""
        return 1e-13 * math.hypot(*sent[:-1]) * self._rule.quadratic

    def _take_one_step(
        self, plan: _ModePlan, eta: State, sent: State, until: int, watching: bool
    ) -> Forecast | None:
        """The quick way. It gives None, and moves nothing, where it cannot be sure."""
        ahead = self._lookahead.ahead
        if plan.kernel is None or (ahead.budget <= 1 and not plan.is_linear):
            return None  # the trajectory itself must find out why it needs so many steps
        now, x, held, step = ahead.now, ahead.x + eta, ahead.held + sent, ahead.step
        grain = self._grain(sent) if eta else 0.0
        for _ in range(3):
            span = min(self._span, SHARE_OF_STEP * step, plan.max_step)
            if plan.is_linear and self._span > 3 * span:
                break  # an exact window may be much longer
            end = min(now + ceil_ticks(span), until, ahead.piece_end)
            h = to_seconds(end - now)
            try:
                first, natural, z, series = plan.kernel.call(
                    (
                        to_seconds(now),
                        x,
                        held,
                        h,
                        ahead.floor,
                        ahead.limit,
                        grain,
                        watching,
                        plan.data,
                    )
                )
            except MATH_ERRORS:
                break
            if first == TOO_LONG:
                step = min(natural, h)
                if plan.is_linear:
                    ahead.step = step
                continue
            if first < QUIET or not h:
                self._span = h / 2
                break
            # A step cut short says little about a longer one.
            ahead.step = natural if natural > step or h > 0.5 * step else step
            if eta:
                self._eta_curve, self._eta_since = _dense_states(series, h), now
            if first >= 0:
                return Forecast(min(now + ceil_ticks(first), end), True, False)
            self._span = 2 * h if h >= span else self._span
            ahead.x, ahead.budget = z, max(ahead.budget - 1, 1)
            self._lookahead.arrive(end)
            return Forecast(end, False, False)
        return None

    def _search(
        self, bound: BoundRule, eta: State, sent: State, until: int, watching: bool
    ) -> Forecast:
        """The general way, for any integrator and any margin."""
        lookahead, grain = self._lookahead, self._grain(sent)
        while True:
            window, states = self._next_window(bound, eta, sent, until)
            ticks = window.end - window.start
            if not watching:
                lookahead.lengthen()
                return Forecast(window.end, False, window.stops)
            margin = _along(bound.margins_at, window, states, sent)
            search = Search(_first_row(margin), to_seconds(ticks), bound.smooth, grain)
            self.checks += search.scans - 1
            if not search.gave_up:
                break
            lookahead.take_back()
            until = window.start + ticks // 16 + 1
        if search.first is not None:
            tick = min(window.start + ceil_ticks(search.first), window.end)
            return Forecast(tick, True, window.stops)
        if search.scans == 1:
            lookahead.lengthen()
            self._span = max(self._span, to_seconds(ticks))
        return Forecast(window.end, False, window.stops)

    def _next_window(
        self, bound: BoundRule, eta: State, sent: State, until: int
    ) -> tuple[LookWindow, Curve]:
        """A window, and along it the plant's states followed by the rule's."""
        lookahead = self._lookahead
        if not eta:
            window = lookahead.next_window(until)
            return window, window.states
        if decay := max(state.decay for state in self._rule.states):
            until = min(until, lookahead.ahead.now + ceil_ticks(2 / decay))
        while True:
            window = lookahead.next_window(until)
            curve, accurate = _own_states(bound, window, eta, sent, self._grain(sent))
            if accurate or window.end - window.start <= _SHORTEST_HALVED:
                break
            self.checks += 1
            lookahead.take_back()
            until = (window.start + window.end) // 2
        self._eta_curve = lambda offset: tuple(curve(np.array([offset]))[:, 0].tolist())
        self._eta_since = window.start
        return window, lambda offsets: np.vstack([window.states(offsets), curve(offsets)])


def _dense_states(series: State, h: float) -> Callable[[float], State]:
    firsts = range(0, len(series), 8)
    return lambda offset: tuple([interpolate(series[k : k + 8], offset / h) for k in firsts])


def _first_row(curve: Curve) -> Curve:
    return lambda offsets: curve(offsets)[0]


def _along(
    function: Function, window: LookWindow, states: Curve, sent: State, rows: int = 1
) -> Curve:
    """A function of a BoundRule, at offsets into the window. It is NaN where it is undefined."""
    start, held = to_seconds(window.start), window.held + sent

    def values(offsets: Array) -> Array:
        try:
            return stacked(function(start + offsets, offsets, states(offsets), held), len(offsets))
        except MATH_ERRORS:
            return np.full((rows, len(offsets)), math.nan)

    return values


def _own_states(
    bound: BoundRule, window: LookWindow, start: State, sent: State, grain: float
) -> tuple[Curve, bool]:
    """The rule's states along a window, and whether they are accurate.

    Given its rate, η' = rate − decay·η is a quadrature. A rate that depends on η is iterated.
    """
    span = to_seconds(max(window.end - window.start, 1))
    nodes, first = span * NODES, np.array(start)[:, None]
    decays = np.array([[state.decay] for state in bound.rule.states])
    x, eta = window.states(nodes), first.repeat(len(nodes), axis=1)
    rates = _along(bound.rates_at, window, lambda _: np.vstack([x, eta]), sent, len(start))

    def curve(offsets: Array) -> Array:
        gains = [integral(offsets) for integral, _ in integrals]
        return np.exp(-decays * offsets) * (first + gains)

    for _ in range(_MOST_ITERATIONS):
        weighted = np.exp(decays * nodes) * rates(nodes)
        integrals = [antiderivative(row, span, grain) for row in weighted]
        if bound.rates_use_state:
            before, eta = eta, curve(nodes)
            if not np.all(np.abs(eta - before) <= 1e-10 * np.abs(eta).max(axis=1, keepdims=True)):
                continue
        return curve, all(accurate for _, accurate in integrals)
    return curve, False
