"""Between the user's units, in which proofs are kept, and those in which the solver is accurate."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ncs_sim.certificates.clocked.parameters import IntervalSet
from ncs_sim.certificates.clocked.phases import Phase
from ncs_sim.certificates.enclosure.polytope import whitener
from ncs_sim.core.matrices import Array

_ERROR_WEIGHT = 6.0


def significant(values: Array, digits: int) -> Array:
    return np.reshape([float(f"{value:.{digits}g}") for value in values.ravel()], values.shape)


def _power_of_two(value: float) -> float:
    return float(2.0 ** round(math.log2(value))) if value > 0 else 1.0


class Scaling:
    """In the solver's units P is about the identity, and no other weight is far from it.

    The units are rounded, so that the rounding in a guess at P does not reach the answer.
    """

    def __init__(self, P: Array, acting: Phase, interval: float, delay: float, theta: float):
        """`acting` is the last phase. P, the interval and θ may be guesses."""
        whiten = whitener(P)
        condition = np.linalg.cond(whiten / np.abs(whiten).max(axis=1, keepdims=True))
        self._states = significant(whiten, 3 if condition < 30 else 8)
        # An error's weight grows with the square of how far it can move x while it acts.
        pull = np.linalg.solve(self._states, acting.rates[:, :, len(P) : acting.size])
        effects = _ERROR_WEIGHT * interval * np.linalg.norm(pull, axis=1).max(axis=0)
        sizes = np.linalg.norm(acting.spread[len(P) :] @ self._states, axis=1)
        self._new = [1 / _power_of_two(value) for value in np.maximum(effects, 0.3 / sizes)]
        ratio = _power_of_two(min(math.sqrt(interval / delay), 20.0)) if delay else 0.0
        self._old = [unit * ratio for unit in self._new if delay]
        self.disturbance = 1 / _power_of_two(theta * math.sqrt(interval))
        self.floor_units = self._with_states(self._old)
        """T with (x, K·e_old) = T·(the same in the solver's units)."""

    def form(self, matrix: Array) -> Array:
        """A quadratic form in x, or in (x, K·e_old), in the solver's units."""
        units = self.floor_units[: len(matrix), : len(matrix)]
        return _symmetric(units.T @ matrix @ units)

    def users_form(self, matrix: Array) -> Array:
        """The inverse of `form`."""
        return _in_users_units(matrix, self.floor_units)

    def phases(self, phases: Sequence[Phase]) -> list[Phase]:
        targets = [*map(self._units, phases[1:]), self.floor_units]
        return [self._phase(*pair) for pair in zip(phases, targets, strict=True)]

    def users_set(self, entry: IntervalSet, phases: Sequence[Phase]) -> IntervalSet:
        splines = map(_in_users_units, entry.splines, map(self._units, phases))
        multipliers = [
            np.maximum(values, 0.0) / self._remainders(phase) ** 2
            for values, phase in zip(entry.multipliers, phases, strict=True)
        ]
        return replace(
            entry,
            theta=entry.theta / self.disturbance,
            M=self.users_form(entry.M),
            splines=tuple(splines),
            multipliers=tuple(multipliers),
        )

    def _with_states(self, others: Sequence[float]) -> Array:
        states = len(self._states)
        matrix = np.diag([*np.zeros(states), *others])
        matrix[:states, :states] = self._states
        return matrix

    def _errors(self, phase: Phase) -> list[float]:
        return [*self._new, *self._old][: phase.size - len(self._states)]

    def _units(self, phase: Phase) -> Array:
        return self._with_states(self._errors(phase))

    def _remainders(self, phase: Phase) -> Array:
        """How large each remainder can be while z and w are about 1."""
        units = self._with_states([*self._errors(phase), *[self.disturbance] * phase.disturbances])
        limits = units.T @ phase.limits[:, : len(units), : len(units)] @ units
        return np.array([_power_of_two(abs(np.trace(limit)) ** 0.5) for limit in limits])

    def _phase(self, phase: Phase, target: Array) -> Phase:
        """`target` holds the units of what the phase hands over to."""
        states, remainders = len(self._states), self._remainders(phase)
        inputs = [*[self.disturbance] * phase.disturbances, *remainders]
        units = self._with_states([*self._errors(phase), *inputs])
        handover = phase.handover.copy()  # its part for x is the identity, and must stay exact
        handover[states:, states:] *= np.outer(1 / np.diag(target)[states:], self._errors(phase))
        return Phase(
            rates=np.linalg.inv(self._states) @ phase.rates @ units,
            spread=np.linalg.inv(self._units(phase)) @ phase.spread @ self._states,
            limits=units.T @ phase.limits @ units / remainders[:, None, None] ** 2,
            handover=handover,
        )


def _in_users_units(forms: Array, units: Array) -> Array:
    inverse = np.linalg.inv(units)
    return _symmetric(inverse.T @ forms @ inverse)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2
