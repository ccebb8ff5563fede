"""What every integrator offers."""

from collections.abc import Callable
from typing import Protocol

from ncs_sim.core.matrices import Array
from ncs_sim.systems.ode import State

Recorder = Callable[[list[float]], None]
"""Takes [t, mode, *x, *held] at the start of each step."""


class Integrator(Protocol):
    def advance(
        self,
        t: float,
        x: State,
        held: State,
        span: float,
        step: float,
        cost: float,
        floor: float,
        limit: float,
        budget: int,
        mode: float,
        record: Recorder,
    ) -> tuple[State, float, float, float, int]:
        """Integrate over `span` seconds, trying `step` first.

        Errors are relative, but to no less than `floor`. It ends early when |x| passes `limit`
        or `budget` steps have been tried, both of which leave no budget, and with a step of 0 if
        none, however short, succeeds.
        Returns x, the cost, the next step, the seconds left and the budget left.
        """

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        """The states at `offsets` into recorded steps; one column a point."""

    def path(self, t: float, x: State, held: State, offsets: Array) -> Array:
        """The same for a few points of one step."""
