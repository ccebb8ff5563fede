"""A controller as expression trees, and what it is told of its loop."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from ncs_sim.equations.draws import Draws
from ncs_sim.equations.expressions import Expr, minus
from ncs_sim.systems.ode import State
from ncs_sim.systems.own import OwnController
from ncs_sim.systems.plant_equations import PlantEquations


@dataclass(frozen=True)
class PidEquations:
    """The keys of a PID controller, and where it starts."""

    K: float
    Ti: float | None
    Td: float
    N: float
    beta: float
    period: float | None
    bias: float
    """The first value of the integral term."""
    rest: float
    """The set point, if there is no reference."""


@dataclass(frozen=True)
class ControlEquations:
    """The trees are in t, the state c0, ..., the measurement y0, ... and the reference r0, ...

    A PID controller and a user's own object have no trees.
    """

    measures_state: bool
    law: tuple[Expr, ...] = ()
    states: tuple[str, ...] = ()
    rates: tuple[Expr, ...] = ()
    """The state's derivative or, if `discrete`, its next value."""
    x0: State = ()
    equilibrium: State = ()
    discrete: bool = False
    period: float | None = None
    """The sampling period that it was designed for, in seconds."""
    designed: bool = False
    """Whether its numbers were computed from the plant's, as an LQR gain is."""
    pid: PidEquations | None = None
    own: OwnController | None = None
    remembers: bool = False
    """Whether the trees call a Python function with a memory, which nothing may probe."""

    @property
    def is_opaque(self) -> bool:
        """Whether it has a memory that no equation describes."""
        return self.own is not None or self.remembers


@dataclass(frozen=True)
class Surroundings:
    """What a controller's equations may refer to."""

    plant: PlantEquations
    references: tuple[str, ...]
    draws: Draws
    on_graph: bool = False

    def targets(self, of_state: bool) -> list[Expr]:
        """r. A reference gives the first signals, and a stated equilibrium the others."""
        plant = self.plant
        rest = plant.equilibrium
        if not of_state:
            rest = plant.outputs_at_rest if any(rest) else (0.0,) * len(plant.outputs)
        return [f"r{k}" if k < len(self.references) else value for k, value in enumerate(rest)]

    def errors(self, of_state: bool) -> list[Expr]:
        """y − r."""
        return [minus(f"y{k}", r) for k, r in enumerate(self.targets(of_state))]


@runtime_checkable
class ControllerSettings(Protocol):
    """A built-in kind of controller."""

    def _bind(self, loop: Surroundings) -> ControlEquations:
        """Its equations in this loop. Errors name their key from the controller's table."""
