"""A linear plant with the controllers that close it. Constant and outside signals are left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.conditions import Conditions, Range
from ncs_sim.core.matrices import Array


class StateSpace(NamedTuple):
    """c' = A c + B y, or c⁺ if `discrete`, and u = C c + D y. A static law has no c."""

    A: Array
    B: Array
    C: Array
    D: Array
    discrete: bool = False

    @classmethod
    def static(cls, gain: Array) -> "StateSpace":
        inputs, signals = gain.shape
        return cls(np.zeros((0, 0)), np.zeros((0, signals)), np.zeros((inputs, 0)), gain)


class PidGains(NamedTuple):
    K: float
    Ti: float | None
    Td: float
    N: float
    period: float | None


@dataclass(frozen=True, eq=False)
class Feedback:
    """One way round the plant: y = C x + D u is sampled, and answered on the inputs `drives`."""

    C: Array
    D: Array
    drives: tuple[int, ...]
    controller: StateSpace | PidGains
    conditions: Conditions

    @property
    def is_continuous(self) -> bool:
        """Whether the controller has a state that moves between samples."""
        law = self.controller
        return isinstance(law, StateSpace) and len(law.A) > 0 and not law.discrete


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """x' = A x + B u(t − input_delay). All its feedbacks sample at the same instants."""

    A: Array
    B: Array
    feedbacks: tuple[Feedback, ...]
    input_delay: float = 0.0
    is_exact: bool = True
    """False for the linearisation of a nonlinear loop."""

    @property
    def intervals(self) -> Range:
        return self.feedbacks[0].conditions.intervals

    @property
    def is_lossy(self) -> bool:
        return any(feedback.conditions.loss.happens for feedback in self.feedbacks)

    @property
    def poles(self) -> np.ndarray:
        """The rates at which the plant and the controllers move between events."""
        laws = [one.controller for one in self.feedbacks if one.is_continuous]
        generators = [self.A, *(law.A for law in laws if isinstance(law, StateSpace))]
        return np.concatenate([np.linalg.eigvals(A) for A in generators])

    def changed(self, change: Callable[[Conditions], Conditions]) -> "SampledLoop":
        """The same loop under other conditions."""
        feedbacks = (replace(one, conditions=change(one.conditions)) for one in self.feedbacks)
        return replace(self, feedbacks=tuple(feedbacks))


def with_held_input(A: Array, B: Array) -> Array:
    """The generator of (x, u) while u is held."""
    return np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))])
