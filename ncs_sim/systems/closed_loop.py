"""A loop as its certificate sees it."""

from dataclasses import dataclass

from ncs_sim.equations.draws import Range
from ncs_sim.equations.expressions import Expr


@dataclass(frozen=True)
class ClosedLoop:
    """x' = F(x, x̂, w), where x is the plant's state followed by the controller's."""

    rates: tuple[Expr, ...] | None
    """F in the variables x0, x1, ... (state), h0, h1, ... (held sample x̂) and w0, w1, ...;
    None if the plant or the controller is a Python callable."""
    state_names: tuple[str, ...]
    controller_states: int
    disturbances: int
    equilibrium: tuple[float, ...]
    """Where V is zero. The rates are in the user's coordinates, not shifted."""
    initial_state: tuple[float, ...]
    disturbance_bound: float | None
    """The stated bound on the Euclidean norm of w."""
    idle_at_equilibrium: bool
    """Whether the law gives the plant's u0 at the equilibrium, so that the input before the first
    sample stands for x̂ = equilibrium."""
    input_at_equilibrium: tuple[float, ...] = ()
    obstacle: str = ""
    """What the loop has that no such F can describe, such as a dead time; or ""."""
    parameters: tuple[Range, ...] = ()
    """Where the variables p0, p1, ... lie, if F stands for a whole range of loops."""
