"""One plant under several loops, as one system of equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncs_sim.equations.draws import Draws
from ncs_sim.equations.expressions import Expr, bound, names, substitute
from ncs_sim.systems.build import disturbance_equations, signals_of
from ncs_sim.systems.control_equations import ControlEquations
from ncs_sim.systems.model import Model
from ncs_sim.systems.ode import State, System
from ncs_sim.systems.plant import Plant, plant_equations
from ncs_sim.systems.signals import Disturbance, SignalEquations


class Terminals(NamedTuple):
    """Where one loop meets the joint model."""

    measured: tuple[Expr, ...]
    """What its sensor sends, in the joint model's variables."""
    inputs: tuple[int, ...]
    """The places of its inputs among the joint model's commands."""
    measurement: tuple[int, ...]
    """The places there of the sample that drives its controller's continuous state."""
    states: tuple[int, ...]
    """The places of that state in x."""


@dataclass(frozen=True, eq=False)
class JointModel(Model):
    """The state is the plant's, followed by each loop's controller's. Each loop has a cost."""

    loops: tuple[Model, ...] = ()
    ports: tuple[Terminals, ...] = ()

    @cached_property
    def first_measurement(self) -> State:
        held = (loop.first_measurement for loop in self.loops if loop.holds_measurement)
        return sum(held, ())

    def system(self, w: tuple[Expr, ...], referenced: bool, connected: bool) -> System:
        rates, costs = substitute(self.plant.rates, bound("w", w)), []
        for loop, port in zip(self.loops, self.ports, strict=True):
            r = loop.reference.windowed()
            context = bound("c", [self.states[k] for k in port.states]) | bound("r", r)
            context |= bound("y", [self.commands[k] for k in port.measurement])
            rates += substitute(loop.control.rates[: loop.controller_order], context)
            costs.append(loop.cost(port.measured, r, tuple(self.commands[k] for k in port.inputs)))
        return System(
            self.states,
            self.commands,
            rates,
            errors=costs[0].errors,
            weights=costs[0].weights,
            inputs=names("u", len(self.plant.inputs)),
            disturbances=w,
            equilibrium=self.equilibrium,
            more_costs=tuple(costs[1:]),
        )


def share(
    plant: Plant,
    disturbance: Disturbance | None,
    models: Sequence[Model],
    draws: Draws | None = None,
) -> tuple[Model, list[Terminals]]:
    """The joint model of a plant and its loops' own models, and where each loop meets it."""
    draws = draws or Draws()
    equations = plant_equations(plant, draws)
    signals, w = signals_of(equations), disturbance_equations(disturbance, equations, draws)
    ports, held = [], len(equations.inputs)
    states: tuple[str, ...] = ()
    x0: State = ()
    rest: State = ()
    for model in models:
        n, width = len(equations.states), len(model.measured) if model.holds_measurement else 0
        first = n + len(states)
        ports.append(
            Terminals(
                measured=tuple(signals[name] for name in model.measured),
                inputs=tuple(equations.inputs.index(name) for name in model.plant.inputs),
                measurement=tuple(range(held, held + width)),
                states=tuple(range(first, first + model.controller_order)),
            )
        )
        held += width
        states, x0, rest = (
            states + model.state_names[n:],
            x0 + model.x0[n:],
            rest + model.equilibrium[n:],
        )
    joint = JointModel(
        plant=equations,
        control=ControlEquations(True, states=states, x0=x0, equilibrium=rest),
        disturbance=w.window,
        reference=SignalEquations(),
        disturbance_trees=w.trees,
        reference_trees=(),
        noise=w.noise,
        weights=np.zeros((0, 0)),
        at_actuator=False,
        formulas=dict(draws.formulas),
        loops=tuple(models),
        ports=tuple(ports),
    )
    return joint, ports
