"""A plant as expression trees, however it was given."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import jacobian, values_at
from ncs_sim.equations.draws import Range
from ncs_sim.equations.expressions import Expr, names, variables
from ncs_sim.systems.ode import State


class HoldingInput(NamedTuple):
    """The input that comes nearest to holding the equilibrium, and x' ≈ A x + B u around it."""

    u: State
    A: Array
    B: Array


@dataclass(frozen=True)
class PlantEquations:
    """The trees are in t, the states x0, x1, ..., the inputs u0, ... and disturbances w0, ..."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    rates: tuple[Expr, ...]
    outputs: dict[str, Expr]
    parameters: dict[str, float]
    scope: dict[str, Expr]
    """`copy` and the parameters, for parsing texts whose trees then go through `Draws.settle`."""
    x0: State
    u0: State
    equilibrium: State
    input_limits: tuple[Range, ...] | None
    input_delay: float
    """Seconds from the actuator to the plant."""
    outputs_only: bool = False
    """Whether the loop can measure nothing else, as on a plant that it shares."""

    def feeds_through(self, *trees: Expr) -> bool:
        """Whether the trees depend on the input directly."""
        return not variables(*trees).isdisjoint(names("u", len(self.inputs)))

    def outputs_at(self, x: State, u: State) -> State:
        """At t = 0; NaN where they are undefined."""
        point = dict(zip(names("x", len(x)) + names("u", len(u)), x + u, strict=True))
        return tuple(values_at(tuple(self.outputs.values()), point).tolist())

    @cached_property
    def outputs_at_rest(self) -> State:
        direct = self.feeds_through(*self.outputs.values())
        return self.outputs_at(self.equilibrium, self.operating_point.u if direct else self.u0)

    @cached_property
    def operating_point(self) -> HoldingInput:
        x, u = names("x", len(self.states)), names("u", len(self.inputs))
        point = dict(zip(x, self.equilibrium, strict=True)) | dict.fromkeys(u, 0.0)
        for _ in range(50):
            slopes, drift = jacobian(self.rates, x + u, point), values_at(self.rates, point)
            if "t" in variables(*self.rates) or not np.isfinite(slopes + drift[:, None]).all():
                break
            # Newton's method, damped so that a saturating input cannot throw it off.
            change = np.linalg.lstsq(slopes[:, len(x) :], drift)[0]
            for share in 0.5 ** np.arange(20):
                moves = zip(u, (share * change).tolist(), strict=True)
                tried = point | {name: point[name] - move for name, move in moves}
                if np.linalg.norm(values_at(self.rates, tried)) < np.linalg.norm(drift):
                    point = tried
                    break
            else:
                break
        return HoldingInput(tuple(point[name] for name in u), *np.hsplit(slopes, [len(x)]))
