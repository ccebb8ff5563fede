"""A plant joined to its controller and signals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.core.matrices import Array, weight
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees, jacobian, values_at
from ncs_sim.equations.expressions import Expr, minus, names, substitute, uses, variables
from ncs_sim.equations.fields import numbered
from ncs_sim.systems.closed_loop import ClosedLoop
from ncs_sim.systems.controllers import ControlEquations, Controller, Lqr, Pid, control_equations
from ncs_sim.systems.ode import State, System
from ncs_sim.systems.plant import Plant, PlantEquations, plant_equations
from ncs_sim.systems.signals import Cost, Disturbance, Reference, Signal


def _bound(prefix: str, trees: tuple[Expr, ...]) -> dict[str, Expr]:
    return dict(zip(names(prefix, len(trees)), trees, strict=True))


@dataclass(frozen=True, eq=False)
class Model:
    """The state x0, x1, ... is the plant's, followed by a continuous-time controller's."""

    plant: PlantEquations
    control: ControlEquations
    disturbance: Disturbance
    reference: Signal
    disturbance_trees: tuple[Expr, ...]
    reference_trees: tuple[Expr, ...]
    noise: Array | None
    weights: Array
    at_actuator: bool

    @cached_property
    def controller_order(self) -> int:
        return 0 if self.control.discrete else len(self.control.states)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self.plant.states + self.control.states[: self.controller_order]

    @cached_property
    def states(self) -> tuple[str, ...]:
        return names("x", len(self.state_names))

    @cached_property
    def x0(self) -> State:
        return self.plant.x0 + self.control.x0[: self.controller_order]

    @cached_property
    def equilibrium(self) -> State:
        return self.plant.equilibrium + self.control.equilibrium[: self.controller_order]

    @cached_property
    def measured(self) -> dict[str, Expr]:
        """What the sensor sends, by name."""
        if self.control.measures_state:
            return dict(zip(self.plant.states, self.states, strict=False))
        return self.plant.outputs

    @cached_property
    def is_sampled_data(self) -> bool:
        """Whether the controller has a memory that changes with each sample."""
        return self.control.discrete or self.control.make_law is not None

    @cached_property
    def law(self) -> tuple[Expr, ...]:
        limits = self.plant.input_limits
        if limits is None:
            return self.control.law
        return tuple(("clip", u, *pair) for u, pair in zip(self.control.law, limits, strict=False))

    @cached_property
    def acts_continuously(self) -> bool:
        """Whether the input changes between packets."""
        moving = self.controller_order or any(v[0] in "tr" for v in variables(*self.law))
        return self.at_actuator and not self.is_sampled_data and bool(moving)

    @cached_property
    def holds_measurement(self) -> bool:
        return self.acts_continuously or self.controller_order > 0

    @cached_property
    def commands(self) -> tuple[str, ...]:
        """The held values that packets set: the input, then the measurement if it is used."""
        measurement = names("y", len(self.measured) if self.holds_measurement else 0)
        return names("u", len(self.plant.inputs)) + measurement

    @cached_property
    def first_commands(self) -> State:
        return self.plant.u0 + (self.measured_at_equilibrium if self.holds_measurement else ())

    def system(self, w: tuple[Expr, ...], referenced: bool, connected: bool) -> System:
        """The equations between packets, under the disturbance w."""
        n = len(self.plant.states)
        r = self.reference_trees if referenced else (0.0,) * len(self.reference_trees)
        context = _bound("c", self.states[n:]) | _bound("r", r)
        u: tuple[Expr, ...] = names("u", len(self.plant.inputs))
        if connected and self.acts_continuously:
            u = substitute(self.law, context)
        rates = substitute(self.plant.rates, _bound("u", u) | _bound("w", w))
        rates += substitute(self.control.rates[: self.controller_order], context)
        if r:
            measured = tuple(self.measured.values())
            at_rest = substitute(measured, _bound("x", self.plant.equilibrium))
            errors = tuple(map(minus, measured, r + at_rest[len(r) :]))
        else:
            errors = tuple(map(minus, self.states, self.plant.equilibrium))
        weighed = np.flatnonzero(self.weights.any(axis=0))
        return System(
            self.states,
            self.commands,
            rates,
            errors=tuple((errors + u)[k] for k in weighed),
            weights=self.weights[np.ix_(weighed, weighed)],
            inputs=u,
            disturbances=w,
            equilibrium=self.equilibrium,
        )

    @cached_property
    def sampled_rates(self) -> tuple[Expr, ...] | None:
        """F(x, x̂, w) at zero reference, with x̂ as h0, h1, ...; None for a discrete controller."""
        if self.is_sampled_data:
            return None
        n, held = len(self.plant.states), names("h", len(self.states))
        y = substitute(self.measured.values(), _bound("x", held))
        context = _bound("y", y) | _bound("r", (0.0,) * len(self.reference_trees))
        own = _bound("c", self.states[n:])
        u = substitute(self.law, context | (own if self.at_actuator else _bound("c", held[n:])))
        plant_rates = substitute(self.plant.rates, _bound("u", u))
        return plant_rates + substitute(self.control.rates, context | own)

    def closed_loop(self) -> ClosedLoop:
        rates = self.sampled_rates
        return ClosedLoop(
            rates=None if rates is None or uses(["call"], *rates) else rates,
            state_names=self.state_names,
            controller_states=self.controller_order,
            disturbances=len(self.plant.disturbances),
            equilibrium=self.equilibrium,
            initial_state=self.x0,
            disturbance_bound=self.disturbance.bound,
            idle_at_equilibrium=self._idles_at_equilibrium(),
            input_at_equilibrium=self.input_at_equilibrium,
        )

    @cached_property
    def measured_at_equilibrium(self) -> State:
        try:
            measure = compile_trees(tuple(self.measured.values()), "t", self.states)
            return tuple(measure(0.0, self.equilibrium))
        except MATH_ERRORS:
            return (0.0,) * len(self.measured)

    @cached_property
    def input_at_equilibrium(self) -> State:
        """What the law gives there; NaN if it is undefined."""
        point = _bound("y", self.measured_at_equilibrium) | _bound("c", self.control.equilibrium)
        return tuple(values_at(substitute(self.law, point), {}).tolist())

    def _idles_at_equilibrium(self) -> bool:
        # An equilibrium such as π is a float, so the law misses its value by rounding there.
        slack = 1e-13 * max(map(abs, self.equilibrium + self.plant.u0))
        pairs = zip(self.input_at_equilibrium, self.plant.u0, strict=False)
        return all(abs(u - first) <= slack for u, first in pairs)

    def rests_at_equilibrium(self) -> bool:
        """Whether it does so to a few digits. A controller with a memory may find its own way."""
        if self.is_sampled_data or self.controller_order:
            return True
        u, rest = self.input_at_equilibrium, self.plant.equilibrium
        by = self.states + names("u", len(u))
        point = dict(zip(by, rest + u, strict=True))
        sizes = np.abs(jacobian(self.plant.rates, by, point)) @ np.abs(rest + u)
        return not np.any(np.abs(values_at(self.plant.rates, point)) > 1e-6 * sizes)


def build_model(
    plant: Plant,
    controller: Controller | Lqr | Pid,
    disturbance: Disturbance | None,
    reference: Reference | None,
    cost: Cost,
    at_actuator: bool,
) -> Model:
    """Join the parts of a loop. Errors name their key from the loop's table."""
    equations = plant_equations(plant)
    count = len(equations.disturbances)
    disturbance = disturbance or Disturbance()
    with under("disturbance"):
        if not count and (disturbance.signal or disturbance.noise):
            raise ScenarioError(
                "the plant has no disturbance input; give it E, or name its disturbances"
            )
        w = disturbance.trees(count, "disturbance of the plant", equations.parameters)
        noise = None
        if disturbance.noise is not None and np.any(disturbance.noise):
            noise = weight(disturbance.noise, count, "noise")
    r: tuple[Expr, ...] = ()
    if reference is not None:
        with under("reference"):
            signal = reference.signal
            size = np.size(signal(reference.start)) if callable(signal) else len(signal)
            r = reference.trees(size, "reference", equations.parameters)
    with under("controller"):
        control = control_equations(controller, equations, numbered("r", len(r)))
    tracked = len(equations.outputs if r and not control.measures_state else equations.states)
    if len(r) > tracked:
        raise ScenarioError(
            f"there are {len(r)} references for {tracked} measured signals; give no more than that",
            "reference.signal",
        )
    inputs = len(equations.inputs)
    weights = np.zeros((tracked + inputs,) * 2)
    weights[:tracked, :tracked] = weight(cost.Q, tracked, "cost.Q")
    weights[tracked:, tracked:] = weight(cost.R, inputs, "cost.R")
    return Model(
        equations, control, disturbance, reference or Signal(), w, r, noise, weights, at_actuator
    )
