"""The general way to look ahead, for any integrator and any margin."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ncs_sim.core.clock import ceil_ticks, to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, Function, stacked
from ncs_sim.integrators.events.bound_rule import BoundRule
from ncs_sim.integrators.events.crossings import NODES, Curve, Search, antiderivative
from ncs_sim.integrators.events.lookahead import Lookahead, LookWindow
from ncs_sim.systems.ode import State

OwnStates = Callable[[float], State]
"""A rule's own states, as a function of the seconds into a window."""

_SHORTEST_HALVED = 1000  # ticks
_MOST_ITERATIONS = 25


class Searched(NamedTuple):
    window: LookWindow
    first: int | None
    """The tick in the window at which the rule fires, if it does."""
    own_states: OwnStates


class WindowSearch:
    """One look. `eta` holds the rule's states at its start, `values` those that BoundRule adds to
    the plant's held ones, and `grain` the margin's rounding noise. `checks` counts the work."""

    def __init__(
        self, lookahead: Lookahead, bound: BoundRule, eta: State, values: State, grain: float
    ) -> None:
        self._lookahead, self._bound, self._eta = lookahead, bound, eta
        self._values, self._grain, self.checks = values, grain, 0

    def look(self, until: int, watching: bool) -> Searched:
        """Move through the next window, and search it if the rule is being watched."""
        while True:
            window, own = self._next_window(until)
            ticks = window.end - window.start
            quiet = Searched(window, None, _at_one_offset(own))
            if not watching:
                self._lookahead.lengthen()
                return quiet
            margin = self._margin(window, own)
            search = Search(margin, to_seconds(ticks), self._bound.smooth, self._grain)
            self.checks += search.scans - 1
            if not search.gave_up:
                break
            self._lookahead.take_back()
            until = window.start + ticks // 16 + 1
        if search.first is not None:
            return quiet._replace(first=min(window.start + ceil_ticks(search.first), window.end))
        if search.scans == 1:
            self._lookahead.lengthen()
        return quiet

    def _next_window(self, until: int) -> tuple[LookWindow, Curve]:
        """A window that is short enough to follow the rule's own states, and those states."""
        lookahead = self._lookahead
        if not self._eta:
            return lookahead.next_window(until), lambda offsets: np.zeros((0, len(offsets)))
        if decay := max(state.decay for state in self._bound.rule.states):
            until = min(until, lookahead.ahead.now + ceil_ticks(2 / decay))
        while True:
            window = lookahead.next_window(until)
            own, accurate = self._own_states(window)
            if accurate or window.end - window.start <= _SHORTEST_HALVED:
                return window, own
            self.checks += 1
            lookahead.take_back()
            until = (window.start + window.end) // 2

    def _evaluate(self, function: Function, window: LookWindow, offsets: Array, x: Array) -> Array:
        """A function of the BoundRule, at offsets into the window; NaN if it is undefined."""
        t, held = to_seconds(window.start) + offsets, window.held + self._values
        try:
            return stacked(function(t, offsets, x, held), len(offsets))
        except MATH_ERRORS:
            return np.full((1, len(offsets)), math.nan)

    def _margin(self, window: LookWindow, own: Curve) -> Curve:
        def margin(offsets: Array) -> Array:
            x = window.states(offsets)
            x = np.vstack([x, own(offsets)]) if self._eta else x
            return self._evaluate(self._bound.margins_at, window, offsets, x)[0]

        return margin

    def _own_states(self, window: LookWindow) -> tuple[Curve, bool]:
        """The rule's states along a window, and whether they are accurate.

        Given its rate, η' = rate − decay·η is a quadrature. A rate that depends on η is iterated.
        """
        bound, span = self._bound, to_seconds(max(window.end - window.start, 1))
        nodes, first = span * NODES, np.array(self._eta)[:, None]
        decays = np.array([[state.decay] for state in bound.rule.states])
        x, eta = window.states(nodes), first.repeat(len(nodes), axis=1)

        def curve(offsets: Array) -> Array:
            gains = [integral(offsets) for integral, _ in integrals]
            return np.exp(-decays * offsets) * (first + gains)

        for _ in range(_MOST_ITERATIONS):
            rates = self._evaluate(bound.rates_at, window, nodes, np.vstack([x, eta]))
            weighted = np.exp(decays * nodes) * rates
            integrals = [antiderivative(row, span, self._grain) for row in weighted]
            if bound.rates_use_state:
                before, eta = eta, curve(nodes)
                if not np.all(1e-10 * np.abs(eta).max(axis=1) >= np.abs(eta - before).T):
                    continue
            return curve, all(accurate for _, accurate in integrals)
        return curve, False


def _at_one_offset(curve: Curve) -> OwnStates:
    return lambda offset: tuple(curve(np.array([offset]))[:, 0].tolist())
