"""The differential equation that an integrator is given."""

from dataclasses import dataclass
from typing import NamedTuple

from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import Expr

State = tuple[float, ...]


class CostTerm(NamedTuple):
    """The integrand errors' · weights · errors."""

    errors: tuple[Expr, ...]
    weights: Array


@dataclass(frozen=True)
class System:
    """x' = rates, as smooth trees in t, the states and the held values."""

    states: tuple[str, ...]
    held: tuple[str, ...]
    rates: tuple[Expr, ...]
    errors: tuple[Expr, ...]
    weights: Array
    """The cost's integrand is errors' · weights · errors."""
    inputs: tuple[Expr, ...]
    disturbances: tuple[Expr, ...]
    equilibrium: State
    """Errors are relative to the distance from here: 300 K ± 0.1 is known as well as 0 ± 0.1."""
    more_costs: tuple[CostTerm, ...] = ()
    """Where loops share a plant, the costs of those after the first."""
