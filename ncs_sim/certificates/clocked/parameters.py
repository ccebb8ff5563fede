"""The numbers that make up a clock-dependent proof."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ncs_sim.certificates.clocked.conditions import Forms, Spline
from ncs_sim.certificates.clocked.phases import Phase, phases_on
from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.family import Claim
from ncs_sim.certificates.lmi import Affine
from ncs_sim.certificates.start import Entrance
from ncs_sim.core.matrices import Array


@dataclass(frozen=True, eq=False)
class IntervalSet:
    """One interval that a trigger may choose, with the splines that prove it.

    Up to `interval`, V(t) ≤ e^(−εt)·z'Mz + θ²∫e^(−ε(t−s))|w(s)|²ds, where z = (x, K·e_old) is
    taken at the sample.
    """

    level: float | None
    epsilon: float
    theta: float
    M: Array
    knots: tuple[float, ...]
    splines: tuple[Array, ...]
    """For each phase, its coefficients."""
    multipliers: tuple[Array, ...]
    """For each phase, shape (coefficients of all pieces, remainders)."""

    @property
    def interval(self) -> float:
        return self.knots[-1]

    def summary(self) -> dict[str, object]:
        return {
            "level": self.level,
            "epsilon": self.epsilon,
            "interval": self.interval,
            "M": self.M.tolist(),
        }

    def forms(self, floor: Array) -> Forms:
        splines = [
            Spline([*map(Affine.of, coefficients)], [[*map(Affine.of, row)] for row in multipliers])
            for coefficients, multipliers in zip(self.splines, self.multipliers, strict=True)
        ]
        gain, start = Affine.of(self.theta * self.theta), Affine.of(self.M)
        return Forms(self.knots, splines, self.epsilon, gain, start, Affine.of(floor))


@dataclass(frozen=True, eq=False, repr=False)
class ClockedParameters:
    model: LoopEquations
    K: Array
    """The combinations of a sample's error e that the loop feels."""
    floor: Array
    """Ṽ as a form in (x, K·e_old), which is diag(P, Q); without delay it is P alone."""
    sets: tuple[IntervalSet, ...]
    """The first set of each level is its fall-back, whose M is `floor`."""
    decay: float
    max_delay: float = 0.0
    span: float = 0.0
    """The delay for which the splines were found, which may be a little longer."""
    c_w: float | None = None
    c_max: float | None = None
    disturbance_bound: float | None = None
    blind: bool = False
    """Whether the trigger does not know Ṽ, and so always takes the outermost fall-back."""
    cap: float | None = None
    """Seconds to which the fall-back of every level is cut."""
    discrete: bool = False
    """Whether the controller's states stand for those of one that steps once a sample."""

    @property
    def P(self) -> Array:
        return self.floor[: self.model.size, : self.model.size]

    @cached_property
    def fallbacks(self) -> list[IntervalSet]:
        """From the lowest level to the highest."""
        first = {entry.level or math.inf: entry for entry in reversed(self.sets)}
        return [first[level] for level in sorted(first)]

    @cached_property
    def levels(self) -> list[float]:
        return [entry.level or math.inf for entry in self.fallbacks]

    @cached_property
    def fallback_intervals(self) -> list[float]:
        return [min(entry.interval, self.cap or math.inf) for entry in self.fallbacks]

    def phases(self, levels: Sequence[float]) -> list[list[Phase]]:
        """The phases on each of these levels, derived afresh from the equations."""
        region = Region()
        if self.c_max is not None:
            region = Region(self.P, levels, self.disturbance_bound or 0.0)
        return phases_on(self.model, region, self.span, self.discrete)

    def resting_level(self, entry: IntervalSet) -> float:
        """θ²w̄²/ε, the level at which a bounded disturbance can hold a set's bound."""
        gain = entry.theta * (self.disturbance_bound or 0.0)
        return gain * gain / entry.epsilon

    @cached_property
    def claim(self) -> Claim:
        return Claim(
            method="tight",
            P=self.P,
            equilibrium=self.model.equilibrium,
            theta=max(entry.theta for entry in self.sets),
            decay=self.decay,
            fallback_interval=min(self.fallback_intervals),
            max_delay=self.max_delay,
            c_w=self.c_w,
            c_max=self.c_max,
            disturbance_bound=self.disturbance_bound,
            assumption=self.model.assumption,
        )

    @cached_property
    def entrance(self) -> Entrance:
        size = self.model.size
        weight = np.zeros((size, size))
        if len(self.floor) > size:
            weight = self.K.T @ self.floor[size:, size:] @ self.K
        return Entrance(self.claim, self.model, self.levels, np.array([weight] * len(self.levels)))
