"""A plant joined to its controller and signals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.core.matrices import Array
from ncs_sim.core.streams import Streams
from ncs_sim.core.units import show_time
from ncs_sim.equations.callables import functions_in, with_fresh_functions
from ncs_sim.equations.codegen import compile_trees, jacobian, values_at
from ncs_sim.equations.draws import Draws, Range
from ncs_sim.equations.expressions import Expr, bound, minus, names, substitute, uses, variables
from ncs_sim.equations.simplify import simplify
from ncs_sim.systems import laws
from ncs_sim.systems.closed_loop import ClosedLoop
from ncs_sim.systems.control_equations import ControlEquations
from ncs_sim.systems.neighbours import Heard, Neighbourhood
from ncs_sim.systems.ode import CostTerm, State, System
from ncs_sim.systems.plant_equations import PlantEquations
from ncs_sim.systems.signals import SignalEquations


class Recipe(Protocol):
    def __call__(self, draws: Draws, plant_draws: Draws | None = None) -> "Model":
        """Build the loop with one copy's numbers."""


class Symbol(NamedTuple):
    """A number of the loop that is left open in its equations."""

    key: str
    nominal: float
    range: Range


@dataclass(frozen=True, eq=False)
class Model:
    """The state x0, x1, ... is the plant's, followed by a continuous-time controller's."""

    plant: PlantEquations
    control: ControlEquations
    disturbance: SignalEquations
    reference: SignalEquations
    disturbance_trees: tuple[Expr, ...]
    reference_trees: tuple[Expr, ...]
    noise: Array | None
    weights: Array
    at_actuator: bool
    neighbourhood: Neighbourhood | None = None
    """What an agent's law takes of its neighbours."""
    reads_own: bool = False
    """Whether an agent's law sees its own signals continuously."""
    formulas: dict[str, Expr] = field(default_factory=dict)
    """The numbers that differ between copies or seeds, by key."""
    recipe: Recipe | None = None
    symbols: tuple[Symbol, ...] = ()
    """What the variables p0, p1, ... stand for, in a model of a whole range of loops."""

    def __getstate__(self) -> dict[str, object]:
        # What is cached includes generated code, which cannot be pickled.
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    # The signals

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
    def feedthrough(self) -> bool:
        """Whether what is measured depends on the inputs u0, u1, ... directly."""
        return self.plant.feeds_through(*self.measured.values())

    @cached_property
    def measured_at_equilibrium(self) -> State:
        """Zero if it is undefined there."""
        if self.control.measures_state:
            return self.plant.equilibrium
        rest = self.plant.outputs_at_rest
        return (0.0,) * len(rest) if math.isnan(sum(rest)) else rest

    # The controller

    @cached_property
    def is_sampled_data(self) -> bool:
        """Whether the controller has a memory that changes with each sample."""
        return self.control.discrete or self.control.pid is not None or self.control.is_opaque

    @cached_property
    def law(self) -> tuple[Expr, ...]:
        limits = self.plant.input_limits
        if limits is None:
            return self.control.law
        return tuple(("clip", u, *pair) for u, pair in zip(self.control.law, limits, strict=False))

    @cached_property
    def acts_continuously(self) -> bool:
        """Whether the input changes between packets."""
        if not self.at_actuator or self.is_sampled_data:
            return False
        timed = any(name[0] in "tr" for name in variables(*self.law))
        return self.controller_order > 0 or self.reads_own or timed

    @cached_property
    def holds_measurement(self) -> bool:
        return self.acts_continuously or self.controller_order > 0

    @cached_property
    def first_measurement(self) -> State:
        """What the controller takes y to be before any sample has reached it."""
        return self.gather(self.measured_at_equilibrium, ())

    @cached_property
    def commands(self) -> tuple[str, ...]:
        """The held values that packets set: the input, then the measurement if it is used."""
        measurement = names("y", len(self.first_measurement) if self.holds_measurement else 0)
        return names("u", len(self.plant.inputs)) + measurement

    @cached_property
    def first_commands(self) -> State:
        return self.plant.u0 + (self.first_measurement if self.holds_measurement else ())

    def gather(self, own: State, heard: Sequence[Heard]) -> State:
        """The measurement that an agent's law takes: its own sample, and what it has heard."""
        return own if self._gatherer is None else self._gatherer(own, heard)

    @cached_property
    def _gatherer(self) -> Callable[[State, Sequence[Heard]], State] | None:
        return self.neighbourhood.gatherer() if self.neighbourhood else None

    @cached_property
    def reference_at(self) -> laws.ReferenceAt:
        """r as a function of the time in seconds."""
        start, stop = self.reference.start, self.reference.stop or math.inf
        signal, zero = compile_trees(self.reference_trees, "t"), (0.0,) * len(self.reference_trees)
        return (lambda t: signal(t) if start <= t < stop else zero) if zero else lambda _: ()

    def start_controller(
        self, name: str, streams: Streams, steps: int = 1, keep: bool = True
    ) -> laws.RunningLaw:
        """The law for one copy in one run. An own object may send sequences of up to `steps`."""
        control, reference = self.control, self.reference_at
        limits = self.plant.input_limits or (laws.UNLIMITED,) * len(self.plant.inputs)
        if control.own is not None:
            random = streams.arrays("controller", name)
            return laws.ObjectLaw(control.own, name, random, reference, limits, steps, keep)
        if control.pid is not None:
            return laws.PidLaw(control.pid, reference, limits[0])
        equations = self._shared_equations or self._compiled(with_fresh_functions(self._answers))
        return laws.EquationLaw(equations, reference, control.x0 if control.discrete else ())

    @cached_property
    def _answers(self) -> tuple[Expr, ...]:
        return self.law + (self.control.rates if self.control.discrete else ())

    @cached_property
    def _shared_equations(self) -> laws.Equations | None:
        """None if they call a Python function of which each copy needs its own."""
        private = any(function.may_remember for function in functions_in(*self._answers))
        return None if private else self._compiled(self._answers)

    def _compiled(self, trees: Sequence[Expr]) -> laws.Equations:
        sizes = len(self.control.states), len(self.first_measurement), len(self.reference_trees)
        return compile_trees(trees, "t", *map(names, "cyr", sizes))

    def check_period(self, period: float | None) -> None:
        """Refuse sampling at another `period`, or with none, than the controller was made for."""
        designed = self.control.period
        if designed is not None and not math.isclose(period or 0.0, designed, rel_tol=1e-6):
            sampling = f"every {show_time(period)}" if period else "with no fixed period"
            raise ScenarioError(
                f"the controller has dt = {show_time(designed)}, and the loop samples {sampling}; "
                "sample periodically at dt, or give the system dt=True to step it once a sample",
                "period" if period else "kind",
            )

    # Copies

    @property
    def varies(self) -> bool:
        """Whether copies and seeds differ. This model then has the nominal numbers."""
        return bool(self.formulas)

    @cached_property
    def varies_start_only(self) -> bool:
        """Whether they differ in nothing but the plant's x0, so that they may share a program."""
        starts = [key.startswith("plant.x0.") for key in self.formulas]
        return bool(starts) and all(starts) and self.control.pid is None

    def for_copy(self, draws: Draws, plant_draws: Draws | None = None) -> "Model":
        """The model with one copy's numbers. A shared plant has draws of its own."""
        if self.recipe is None or not self.varies:
            return self
        if not self.varies_start_only:
            return self.recipe(draws, plant_draws)
        x0 = list(self.plant.x0)
        for key, tree in self.formulas.items():
            index = self.plant.states.index(key.removeprefix("plant.x0."))
            with under("plant.x0"):
                x0[index] = (plant_draws or draws).evaluate(tree, key)
        return replace(self, plant=replace(self.plant, x0=tuple(x0)))

    # The equations between packets

    def system(self, w: tuple[Expr, ...], referenced: bool, connected: bool) -> System:
        """Under the disturbance w, with the reference on or off, and the controller too."""
        r = self.reference_trees if referenced else (0.0,) * len(self.reference_trees)
        law, controller_rates = (
            self._continuous_controller(r) if self.holds_measurement else ((), ())
        )
        u = law if connected and self.acts_continuously else names("u", len(self.plant.inputs))
        rates = substitute(self.plant.rates, bound("u", u) | bound("w", w)) + controller_rates
        cost = self.cost(substitute(self.measured.values(), bound("u", u)), r, u)
        return System(
            self.states,
            self.commands,
            rates,
            errors=cost.errors,
            weights=cost.weights,
            inputs=u,
            disturbances=w,
            equilibrium=self.equilibrium,
        )

    def _continuous_controller(
        self, r: tuple[Expr, ...]
    ) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        """The law, and the rates of the controller's continuous state."""
        context = bound("c", self.states[len(self.plant.states) :]) | bound("r", r)
        if self.reads_own:
            context |= bound("y", tuple(self.measured.values()))
        rates = self.control.rates[: self.controller_order]
        if self.acts_continuously and self.plant.input_delay:
            # A dead time behind the controller is the same as a controller that runs that late.
            late = minus("t", self.plant.input_delay)
            context |= {"t": late} | bound("r", substitute(self.reference.windowed(), {"t": late}))
            rates = tuple(("*", ("step", "t"), rate) for rate in rates)
        return substitute(self.law, context), substitute(rates, context)

    def cost(self, y: tuple[Expr, ...], r: tuple[Expr, ...], u: tuple[Expr, ...]) -> CostTerm:
        """The cost's integrand, from the trees of the measurement, reference and input."""
        if r or self.plant.outputs_only:
            rest: tuple[Expr, ...] = self.measured_at_equilibrium
            if not (self.feedthrough or self.plant.outputs_only):
                rest = substitute(self.measured.values(), bound("x", self.plant.equilibrium))
            errors = tuple(map(minus, y, r + rest[len(r) :]))
        else:
            errors = tuple(map(minus, self.states, self.plant.equilibrium))
        weighed, weights = self._weighed
        return CostTerm(tuple((errors + u)[k] for k in weighed), weights)

    @cached_property
    def _weighed(self) -> tuple[list[int], Array]:
        """Which errors and inputs count in the cost, and their weights."""
        weighed = np.flatnonzero(self.weights.any(axis=0))
        return weighed.tolist(), self.weights[weighed][:, weighed]

    # The loop as proofs see it

    @cached_property
    def obstacle(self) -> str:
        """Why the loop is not x' = F(x, x̂, w), whatever its controller; or ""."""
        if self.plant.input_delay:
            return "the plant has an input_delay"
        if self.feedthrough:
            return "the plant's output depends on its input directly"
        return "the loop is an agent on a graph" if self.neighbourhood else ""

    @cached_property
    def sampled_rates(self) -> tuple[Expr, ...] | None:
        """F(x, x̂, w) at zero reference, with x̂ as h0, h1, ...; None if there is no such F."""
        if self.is_sampled_data or self.obstacle:
            return None
        n, held = len(self.plant.states), names("h", len(self.states))
        y = substitute(self.measured.values(), bound("x", held))
        context = bound("y", y) | bound("r", (0.0,) * len(self.reference_trees))
        own = bound("c", self.states[n:])
        u = substitute(self.law, context | (own if self.at_actuator else bound("c", held[n:])))
        plant_rates = substitute(self.plant.rates, bound("u", u))
        return plant_rates + substitute(self.control.rates, context | own)

    def closed_loop(self) -> ClosedLoop:
        return self._closed_loop

    @cached_property
    def _closed_loop(self) -> ClosedLoop:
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
            obstacle=self.obstacle,
            parameters=tuple(symbol.range for symbol in self.symbols),
        )

    @cached_property
    def _law_at_equilibrium(self) -> tuple[Expr, ...]:
        point = bound("y", self.first_measurement) | bound("c", self.control.equilibrium)
        return () if self.control.remembers else simplify(substitute(self.law, point))

    @cached_property
    def input_at_equilibrium(self) -> State:
        """What the law gives there; NaN if it is undefined, and () if it may not be probed."""
        return tuple(values_at(self._law_at_equilibrium, self.nominal_numbers).tolist())

    @property
    def nominal_numbers(self) -> dict[str, float]:
        """The nominal value of each of the `symbols`, by its name in the trees."""
        return {f"p{k}": symbol.nominal for k, symbol in enumerate(self.symbols)}

    def _idles_at_equilibrium(self) -> bool:
        if variables(*self._law_at_equilibrium) & set(names("p", len(self.symbols))):
            return False
        # An equilibrium such as π is a float, so the law misses its value by rounding there.
        slack = 1e-13 * max(map(abs, self.equilibrium + self.plant.u0))
        pairs = zip(self.input_at_equilibrium, self.plant.u0, strict=False)
        return all(abs(u - first) <= slack for u, first in pairs)

    def rests_at_equilibrium(self) -> bool:
        """Whether it does so to a few digits. A controller with a memory may find its own way."""
        if self.is_sampled_data or self.controller_order or self.neighbourhood:
            return True
        u, rest = self.input_at_equilibrium, self.plant.equilibrium
        by = self.states + names("u", len(u))
        point = dict(zip(by, rest + u, strict=True))
        sizes = np.abs(jacobian(self.plant.rates, by, point)) @ np.abs(rest + u)
        return not np.any(np.abs(values_at(self.plant.rates, point)) > 1e-6 * sizes)
