"""The trigger's rule on a clock-dependent proof: the longest interval whose z'Mz is at most C."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from math import exp, expm1, inf, nan
from operator import mul, sub
from typing import NamedTuple

from ncs_sim.certificates.clocked.parameters import ClockedParameters, IntervalSet
from ncs_sim.certificates.enclosure.polytope import relative_eigenvalues
from ncs_sim.certificates.family import Promise
from ncs_sim.certificates.forms import HUGE, TINY, Form, quadratic


class _Choice(NamedTuple):
    """A set may be taken if growth·(z'Mz + lift) is at most C, and at most its level."""

    interval: float
    level: float
    epsilon: float
    form: Form
    least: float
    """z'Mz is at least this many times Ṽ."""
    lift: float
    """What a bounded disturbance can add, beyond what c_w allows for."""
    growth: float
    """What the set's own decay falls short of the trigger's."""


class Choices:
    """One proof's sets, for one decay rate. All copies of a loop share them."""

    def __init__(self, proof: ClockedParameters, decay: float) -> None:
        self.proof, self.equilibrium = proof, proof.model.equilibrium
        self.lyapunov, self.floor = quadratic(proof.P), quadratic(proof.floor)
        self.K = proof.K.tolist() if proof.span else []
        self.origin = [0.0] * len(proof.floor)
        longest_first = sorted(proof.sets, key=lambda entry: -entry.interval)
        choices = [self._choice(entry, decay) for entry in longest_first]
        self.on_level = [
            [choice for choice in choices if choice.level >= level and choice.interval > fallback]
            for level, fallback in zip(proof.levels, proof.fallback_intervals, strict=True)
        ]

    def _choice(self, entry: IntervalSet, decay: float) -> _Choice:
        proof, interval = self.proof, entry.interval
        beyond = max(proof.resting_level(entry) - (proof.c_w or 0.0), 0.0)
        return _Choice(
            interval,
            entry.level or inf,
            entry.epsilon,
            quadratic(entry.M),
            least=float(relative_eigenvalues(entry.M, proof.floor)[0]) * (1 - 1e-9),
            lift=beyond * expm1(min(entry.epsilon * interval, 700)),
            growth=exp(min(max(decay - entry.epsilon, 0.0) * interval, 700)),
        )


choices_for = lru_cache(maxsize=256)(Choices)


class ClockedRule:
    """The rule of one copy of a loop, whose trigger knows the whole state."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        # The input before the first sample stands for a sample of the equilibrium.
        self._held: Sequence[float] = choices.equilibrium
        self._z, self._total, self._level = choices.origin, 0.0, 0
        self._promise = Promise(nan, nan, nan)

    def measure(self, time: float, reading: Sequence[float]) -> float:
        choices = self._choices
        error = [*map(sub, self._held, reading)]
        self._z = [*map(sub, reading, choices.equilibrium)]
        self._z += [sum(map(mul, row, error)) for row in choices.K]
        value = choices.floor(self._z, choices.origin) + TINY
        # Under delay the old sample acts first, so the level must hold that too.
        held = choices.lyapunov(self._held, choices.equilibrium) if choices.K else 0.0
        self._level = bisect_left(choices.proof.levels, max(value, held))
        if not value < HUGE:
            value, self._level = HUGE, len(choices.on_level)
        self._held, self._total = reading, value
        return value

    def choose(self, bound: float) -> float:
        choices, proof, value = self._choices, self._choices.proof, self._total
        if self._level == len(proof.levels):
            # Nothing is proved outside the region; the outermost fall-back is the best guess.
            self._promise = Promise(value, proof.fallbacks[-1].epsilon, nan)
            return proof.fallback_intervals[-1]
        for interval, level, epsilon, form, least, lift, growth in choices.on_level[self._level]:
            room = min(bound, level) / growth - lift
            if least * value <= room and (start := form(self._z, choices.origin) + TINY) <= room:
                self._promise = Promise(start, epsilon, level)
                return interval
        epsilon = proof.fallbacks[self._level].epsilon
        self._promise = Promise(value, epsilon, proof.levels[self._level])
        return proof.fallback_intervals[self._level]

    def promise(self, state: Sequence[float]) -> Promise:
        return self._promise


class BlindRule:
    """For a trigger that cannot know Ṽ. It keeps to the fall-back, and only the audit sees Ṽ."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        self._held: Sequence[float] = choices.equilibrium

    def measure(self, time: float, reading: Sequence[float]) -> float:
        return 0.0

    def choose(self, bound: float) -> float:
        return self._choices.proof.claim.fallback_interval

    def promise(self, state: Sequence[float]) -> Promise:
        """After the state may come the controller's, as it was when it gave the held command."""
        choices, proof = self._choices, self._choices.proof
        size = proof.model.size
        state, then = state[:size], state[size:]
        error = [*map(sub, [*self._held[: size - len(then)], *then], state)]
        z = [*map(sub, state, choices.equilibrium), *(sum(map(mul, k, error)) for k in choices.K)]
        value, self._held = choices.floor(z, choices.origin) + TINY, state
        level = proof.levels[-1]
        return Promise(value, proof.fallbacks[-1].epsilon, level if value <= level else nan)
