"""How long a parameter set lets a sample be held, without delay and with it.

Everything follows from p' = −2Λp − γ² − p²/s, the weight of a stored error that is paid from the
share s of f'Nf. docs/delay.md has the derivation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncs_sim.certificates.enclosure.polytope import relative_eigenvalues
from ncs_sim.core import limits
from ncs_sim.core.matrices import Array

Values = Array | float

DELTA = 0.999
# The same shares are tried for every delay, so the fall-back cannot grow with the delay.
_OLD_SHARES = np.geomspace(1e-6, 0.9, 300)


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """Values for which inequality (1) holds on the level, or everywhere if that is None."""

    level: float | None
    epsilon: float
    gamma: float
    N: Array
    multipliers: tuple[float, ...] = ()
    """One for each norm-bounded remainder of the polytope."""

    def summary(self) -> dict[str, object]:
        return {
            "level": self.level,
            "epsilon": self.epsilon,
            "gamma": self.gamma,
            "N": self.N.tolist(),
        }


def _fall_time(gamma: Values, damping: Values, end: Values) -> Array:
    """The time in which u' = −2Λu − γ² − u² falls from infinity to `end`."""
    with np.errstate(all="ignore"):
        ratio = (gamma - damping) * (gamma + damping) / (end + damping) ** 2
        root = np.sqrt(np.abs(ratio))
        factor = np.where(ratio > 0, np.arctan(root), np.arctanh(np.minimum(root, 1 - 1e-15)))
        return np.where(root > 0, factor / root, 1.0) / (end + damping)


def t_max(gamma: Values, damping: Values) -> Array:
    """The paper's T_max(γ, Λ), in seconds."""
    return _fall_time(np.asarray(gamma, dtype=float), damping, 0.0)


def _damping(epsilon: Values, gamma: Values) -> Array:
    # The paper's floor of 1 − δ is a rate, which would shorten the intervals of very slow loops.
    return np.maximum(epsilon / 2, np.minimum(1 - DELTA, gamma / 100))


def _tangent(gamma: Values, damping: Values, time: float) -> Array:
    """tan(ω·time)/ω with ω² = γ² − Λ²; NaN if u has fallen to zero by then."""
    square = (gamma - damping) * (gamma + damping)
    angle = np.sqrt(np.abs(square)) * time
    factor = np.where(square > 0, np.tan(angle), np.tanh(angle)) / angle
    value = time * np.where(angle > 0, factor, 1.0)
    return np.where(time < DELTA * t_max(gamma, damping), value, np.nan)


def _entry_weight(epsilon: Values, gamma: Values, delay: float) -> Array:
    """Phase 1, for each share: the least p₀ that keeps the old error's weight ≥ 0 up to D."""
    damping = _damping(epsilon, gamma)
    tangent = _tangent(gamma / np.sqrt(_OLD_SHARES), damping, delay)
    return gamma**2 * tangent / (1 - damping * tangent)


def _hold_time(epsilon: Values, gamma: Values, delay: float, end: Values) -> Array:
    """Phases 2 and 3, for each share: δ times when the new error's weight has fallen to `end`."""
    damping, share = _damping(epsilon, gamma), 1 - _OLD_SHARES
    weight = share * (1 / _tangent(gamma / np.sqrt(share), damping, delay) - damping)
    time = DELTA * (delay + _fall_time(gamma, damping, end) - _fall_time(gamma, damping, weight))
    return np.minimum(np.where(time >= delay, time, 0.0), limits.SECONDS)


def undelayed_interval(epsilon: Values, gamma: Values) -> Array:
    return np.minimum(DELTA * t_max(gamma, _damping(epsilon, gamma)), limits.SECONDS)


class Level(NamedTuple):
    c: float
    weight: float
    """Ṽ = V + weight·e'Qe on this level, where e is the error of the sample still held."""
    fallback: float
    """Seconds; 0 if the delay is too long."""
    epsilon: float


class Options(NamedTuple):
    """The sets that may give more than the fall-back, one entry of each array for each."""

    level: NDArray[np.intp]
    epsilon: Array
    longest: Array
    weight: Array
    """The set's bound starts from V + weight·e'Qe."""


class Timetable:
    """The intervals that parameter sets allow when each sample acts within `delay` seconds."""

    def __init__(self, sets: Sequence[ParameterSet], delay: float, cap: float = math.inf) -> None:
        self.delay = delay
        first: dict[float, ParameterSet] = {}
        for entry in sets:
            first.setdefault(entry.level or math.inf, entry)
        self._fallbacks = [first[c] for c in sorted(first)]
        self._others = [entry for entry in sets if first[entry.level or math.inf] is not entry]
        if cap < math.inf:
            # Past the cap, a fall-back's set competes like any other.
            self._others += self._fallbacks
        self.Q = self._fallbacks[-1].N
        epsilon, weights, times = self._tabulate(self._fallbacks)
        self.levels: list[Level] = []
        for c, rate, weight, time in reversed(
            [*zip(sorted(first), epsilon, weights, times, strict=True)]
        ):
            level = Level(c, float(weight), float(time), float(rate))
            outer = self.levels[-1] if self.levels else level
            # Stepping down a level must not raise Ṽ. An outer set holds inside too.
            fits = level.weight <= outer.weight and level.fallback >= outer.fallback
            self.levels.append(level if fits else outer._replace(c=c))
        self.levels = [
            level._replace(fallback=min(level.fallback, cap)) for level in reversed(self.levels)
        ]

    def _tabulate(
        self, sets: list[ParameterSet], exits: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Each set's ε, entry weight and longest interval. A fall-back exits as it entered."""
        epsilon, gamma = np.array([[entry.epsilon, entry.gamma] for entry in sets]).T
        if not self.delay:
            return epsilon, np.zeros(len(sets)), undelayed_interval(epsilon, gamma)
        # p₀N ⪯ weight·Q on entry, and weight·Q ⪯ p(h)N on exit.
        ratios = relative_eigenvalues(np.array([entry.N for entry in sets]), self.Q)
        least, most = np.maximum(ratios[:, :1], 1e-300), ratios[:, -1:]
        with np.errstate(all="ignore"):
            weights = most * _entry_weight(epsilon[:, None], gamma[:, None], self.delay)
            ends = weights if exits is None else exits[:, None]
            times = _hold_time(epsilon[:, None], gamma[:, None], self.delay, ends / least)
        times[np.isnan(weights)] = 0.0
        merit = times
        if exits is not None:
            # A set whose old error needs more than Ṽ holds starts from a larger value.
            weights = np.maximum(weights, ends)
            merit = times * (ends / np.nan_to_num(weights, nan=math.inf)) ** 0.25
        best = np.arange(len(sets)), merit.argmax(axis=1)
        return epsilon, weights[best], times[best]

    @cached_property
    def options(self) -> Options:
        if not self._others:
            return Options(np.zeros(0, dtype=int), *np.zeros((3, 0)))
        c, exits, _, _ = np.array(self.levels).T
        level = np.searchsorted(c, [entry.level or math.inf for entry in self._others])
        epsilon, weights, times = self._tabulate(self._others, exits[level])
        useful = times > self.levels[-1].fallback
        return Options(level[useful], epsilon[useful], times[useful], weights[useful])
