"""The numbers that make up a proof of the paper's family."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.family import Claim
from ncs_sim.certificates.hybrid.timing import ParameterSet, Timetable
from ncs_sim.certificates.start import Entrance
from ncs_sim.core.matrices import Array


@dataclass(frozen=True, eq=False, repr=False)
class Parameters:
    """Parameter sets that bound V = (x − equilibrium)'P(x − equilibrium) between samples.

    Within the interval that a set allows, V(t) ≤ e^(−εt)·V(0) + θ²∫e^(−ε(t−s))|w(s)|²ds.
    """

    P: Array
    theta: float
    method: str
    sets: tuple[ParameterSet, ...]
    """The first set of each level is its fall-back."""
    decay: float
    model: LoopEquations
    c_w: float | None = None
    c_max: float | None = None
    disturbance_bound: float | None = None
    max_delay: float = 0.0
    cap: float | None = None
    """Seconds to which the fall-back of every level is cut."""

    @property
    def equilibrium(self) -> tuple[float, ...]:
        return self.model.equilibrium

    @cached_property
    def timetable(self) -> Timetable:
        return Timetable(self.sets, self.max_delay, self.cap or math.inf)

    @property
    def fallback_interval(self) -> float:
        return self.timetable.levels[-1].fallback

    @property
    def inflow(self) -> float:
        """θ²w̄², the most that a bounded disturbance adds to the rate of V; 0 if global."""
        gain = self.theta * (self.disturbance_bound or 0.0)
        return gain * gain

    @property
    def region(self) -> Region:
        if self.c_max is None:
            return Region()
        levels = sorted({entry.level or math.inf for entry in self.sets})
        return Region(self.P, levels, self.disturbance_bound or 0.0)

    @cached_property
    def claim(self) -> Claim:
        return Claim(
            method=self.method,
            P=self.P,
            equilibrium=self.equilibrium,
            theta=self.theta,
            decay=self.decay,
            fallback_interval=self.fallback_interval,
            max_delay=self.max_delay,
            c_w=self.c_w,
            c_max=self.c_max,
            disturbance_bound=self.disturbance_bound,
            assumption=self.model.assumption,
            checkable=bool(self.model.rates or self.model.vertices),
        )

    @cached_property
    def entrance(self) -> Entrance:
        levels, Q = self.timetable.levels, self.timetable.Q
        weights = np.array([level.weight * Q for level in levels])
        return Entrance(self.claim, self.model, [level.c for level in levels], weights)
