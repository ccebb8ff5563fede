"""An event rule that sees the plant only when it is checked."""

import math

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import variables
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.integrators.trajectory import Stop
from ncs_sim.systems.ode import State


class RuleChecker:
    """`pace` is the speed of the sensor's clock, which measures the time since a sample."""

    def __init__(self, rule: EventRule, pace: float = 1.0) -> None:
        self._rule, self._pace, self._eta = rule, pace, rule.initial
        self._rates_use_state = not variables(*(s.rate for s in rule.states)).isdisjoint(
            rule.state_names
        )
        self._sampled = self._checked = 0
        self._reading: State = ()
        self._rates: State = ()

    def sampled(self, now: int, reading: State, sent: State) -> None:
        """Call just after each sample."""
        rule, point = self._rule, (to_seconds(now), 0.0, reading, sent)
        self._sampled = self._checked = now
        if rule.states:
            self._eta, self._reading = rule.reset_at(*point, self._eta), reading
            self._rates = rule.rates_at(*point, self._eta)

    def fires(self, now: int, reading: State, sent: State) -> bool:
        """Check the rule. Raises Stop if it is undefined."""
        t, elapsed = to_seconds(now), to_seconds(now - self._sampled) * self._pace
        if self._eta:
            catch_up = self._solve if self._rates_use_state else self._average
            self._eta = catch_up(t, elapsed, to_seconds(now - self._checked), reading, sent)
            self._checked, self._reading = now, reading
        return self._rule.margin_at(t, elapsed, reading, sent, self._eta)[0] > 0

    def _average(self, t: float, elapsed: float, wait: float, reading: State, sent: State) -> State:
        """η now, with each rate held at the mean of its values at the two checks."""
        before, self._rates = self._rates, self._rule.rates_at(t, elapsed, reading, sent, self._eta)
        moved = []
        for state, eta, *rates in zip(
            self._rule.states, self._eta, before, self._rates, strict=True
        ):
            effective = -math.expm1(-state.decay * wait) / state.decay if state.decay else wait
            moved.append(eta + effective * (sum(rates) / 2 - state.decay * eta))
        return tuple(moved)

    def _solve(self, t: float, elapsed: float, wait: float, reading: State, sent: State) -> State:
        """η now, with the signals on a straight line between the two checks."""
        from scipy.integrate import solve_ivp

        slope = np.subtract(reading, self._reading) / wait
        decays = np.array([state.decay for state in self._rule.states])

        def rates(back: float, eta: Array) -> Array:
            signals = (reading + slope * back).tolist()
            point = t + back, elapsed + back * self._pace, signals, sent, eta.tolist()
            return self._rule.rates_at(*point) - decays * eta

        first = np.array(self._eta)
        ends = [first, *(wait * rates(back, first) for back in (-wait, 0.0))]
        least = 1e-10 * np.abs(ends).max(axis=0) + 1e-290
        found = solve_ivp(rates, (-wait, 0.0), self._eta, first_step=wait, rtol=1e-8, atol=least)
        if not found.success:
            raise Stop("diverged", "the trigger's state changes too fast to follow")
        return tuple(found.y[:, -1].tolist())
