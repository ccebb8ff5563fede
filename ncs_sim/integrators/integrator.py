"""What every integrator offers."""

from array import array
from collections.abc import Callable
from typing import Protocol

from ncs_sim.core.matrices import Array
from ncs_sim.systems.ode import CostTerm, State, System

Interpolant = Callable[[Array], Array]
"""From offsets into a step, in seconds, to the states there; one column a point."""


def costs_of(system: System) -> tuple[CostTerm, ...]:
    return (CostTerm(system.errors, system.weights), *system.more_costs)


class SolverState:
    """What an integrator starts from, and brings up to date."""

    __slots__ = (
        "budget",
        "costs",
        "floor",
        "held",
        "limit",
        "mode",
        "rows",
        "step",
        "too_long",
        "x",
    )

    x: State
    costs: State
    held: State
    """The values that are constant over a span: commands, levels of signals, and noise."""
    mode: int
    """Which equations are in force."""
    step: float
    """The step to try next, in seconds; 0 if none succeeded, however short."""
    too_long: float
    """From a span of this many seconds on, the cheap method for short ones is not worth a try."""
    budget: int
    """How many more steps may be tried."""
    floor: float
    """Errors are relative to the state's size, but to no less than this."""
    limit: float
    """The sum of |x| that counts as divergence."""
    rows: "array[float]"
    """Gains [t, mode, *x, *held] at the start of each step."""


class Integrator(Protocol):
    def advance(self, state: SolverState, t: float, span: float) -> float:
        """Integrate from `t` over `span` seconds, and return the seconds that are left.

        It ends early when no step succeeds, when the budget is spent, or when the state passes
        its limit, which leaves no budget either.
        """

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        """The states at `offsets` into recorded steps; one column a point."""

    def interpolant(self, t: float, x: State, held: State, span: float) -> Interpolant:
        """The states along one recorded step. It may raise MATH_ERRORS."""
