"""A model made ready to run for a given duration. Copies of a loop share one program."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import Function, compile_trees, stacked
from ncs_sim.equations.expressions import JUMPING, Expr, names, substitute, uses
from ncs_sim.equations.jumps import TimeParts, jump_ticks, longest_safe_step, over_time
from ncs_sim.integrators.affine import as_linear
from ncs_sim.integrators.compiler import Compiler
from ncs_sim.integrators.integrator import Integrator, costs_of
from ncs_sim.integrators.linear import LinearIntegrator
from ncs_sim.integrators.runge_kutta import RungeKutta
from ncs_sim.integrators.stiff import StiffIntegrator
from ncs_sim.systems.controllers import Law
from ncs_sim.systems.model import Model
from ncs_sim.systems.ode import State, System
from ncs_sim.systems.signals import Signal

# A mode is a sum of these flags, and picks the equations and their integrator.
DISTURBED, REFERENCED, CONNECTED, STIFF = 1, 2, 4, 8


T = TypeVar("T")


class Piece(NamedTuple):
    """A time, up to the tick `end`, in which every signal is smooth."""

    end: int
    mode: int
    levels: State
    """The values of the parts of the signals that are constant between jumps."""


def _window(signal: Signal, end: int) -> tuple[int, int]:
    return to_ticks(signal.start), end + 1 if signal.stop is None else to_ticks(signal.stop)


class Program:
    def __init__(self, model: Model, end: int, tolerance: float, most_steps: int) -> None:
        self.model, self.end, self.tolerance, self.most_steps = model, end, tolerance, most_steps
        self.compiler = Compiler.current()
        self.compiler.duration = to_seconds(end)
        self.noise_names = names("n", 0 if model.noise is None else len(model.noise))
        self.noise_window = _window(model.disturbance, end)
        parts = TimeParts()
        flags = itertools.product(
            {0, DISTURBED * bool(model.disturbance.signal or self.noise_names)},
            {0, REFERENCED * bool(model.reference_trees)},
            {0, CONNECTED * model.acts_continuously},
        )
        systems = {mode: self._system(mode, parts) for mode in sorted(map(sum, flags))}
        self.held = held = (*model.commands, *parts.stepwise.values(), *self.noise_names)
        self.systems = {mode: replace(system, held=held) for mode, system in systems.items()}
        self.cost_count = len(costs_of(systems[0]))
        self.row_width = 2 + len(model.states) + len(held)
        self.switches = any(uses(JUMPING, *system.rates) for system in systems.values())
        self._smooth = tuple(parts.smooth)
        self._integrators: dict[int, Integrator] = {}
        self._made: dict[Hashable, Any] = {}
        self._split_into_pieces(list(parts.stepwise))

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Work that the first copy does for all."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _system(self, mode: int, parts: TimeParts) -> System:
        w: tuple[Expr, ...] = self.model.disturbance_trees
        if not mode & DISTURBED:
            w = (0.0,) * len(w)
        elif self.noise_names:
            w = tuple(("+", *pair) for pair in zip(w, self.noise_names, strict=True))
        system = self.model.system(w, bool(mode & REFERENCED), bool(mode & CONNECTED))

        def frozen(trees: Sequence[Expr]) -> tuple[Expr, ...]:
            return tuple(map(parts.freeze, trees))

        if more := getattr(system, "more_costs", ()):
            costs: Any = {"more_costs": tuple(c._replace(errors=frozen(c.errors)) for c in more)}
            system = replace(system, **costs)
        return replace(
            system,
            rates=frozen(system.rates),
            errors=frozen(system.errors),
            inputs=frozen(system.inputs),
            disturbances=frozen(system.disturbances),
        )

    def _split_into_pieces(self, stepwise: Sequence[Expr]) -> None:
        model = self.model
        windows = {}
        if model.disturbance.signal or model.noise is not None:
            windows[DISTURBED] = _window(model.disturbance, self.end)
        if model.reference_trees:
            windows[REFERENCED] = _window(model.reference, self.end)
        edges = {0, *itertools.chain(*windows.values()), *jump_ticks(stepwise, self.end).tolist()}
        self._breaks = starts = tuple(sorted(edge for edge in edges if edge < self.end))
        ends = (*starts[1:], self.end + 1)
        levels: list[list[float]] = [[]] * len(starts)
        if stepwise:
            levels = over_time(stepwise)(np.add(starts, ends) // 2).T.tolist()
        self.pieces = [
            Piece(end, sum(f for f, (on, off) in windows.items() if on <= start < off), tuple(row))
            for start, end, row in zip(starts, ends, levels, strict=True)
        ]

    @cached_property
    def max_step(self) -> float:
        return longest_safe_step(self._smooth, self._breaks, self.end)

    def integrator(self, mode: int) -> Integrator:
        if mode not in self._integrators:
            self._integrators[mode] = self._choose_integrator(mode)
        return self._integrators[mode]

    def _choose_integrator(self, mode: int) -> Integrator:
        system = self.systems[mode & ~STIFF]
        errors = [error for term in costs_of(system) for error in term.errors]
        if linear := as_linear(system.rates, errors, system.states, system.held):
            return LinearIntegrator(system, linear)
        if mode & STIFF:
            return StiffIntegrator(system, self.tolerance, self.max_step)
        noises = len(self.noise_names) if mode & DISTURBED else 0
        return RungeKutta(system, self.tolerance, self.max_step, noises, self.compiler)

    @cached_property
    def linear_integrators(self) -> list[LinearIntegrator]:
        """Those of all modes, if all are linear."""
        found = []
        for mode in self.systems:
            if not isinstance(integrator := self.integrator(mode), LinearIntegrator):
                return []
            found.append(integrator)
        return found

    @property
    def linear_flows(self) -> list[LinearIntegrator]:
        return self.linear_integrators

    @cached_property
    def noise_step(self) -> int:
        """The noise grid, in ticks. It depends on the plant alone, never on the trigger."""
        if self.model.disturbance.noise_step:
            return to_ticks(self.model.disturbance.noise_step)
        if self.linear_integrators:
            n = len(self.model.plant.states)
            poles = np.linalg.eigvals(self.linear_integrators[0].dynamics[:n, :n])
            longest = 1 / max(100, *np.abs(poles))
        else:
            longest = 1e-3
        return max(1, to_ticks(10.0 ** math.floor(math.log10(longest))))

    def cell_end(self, now: int) -> int:
        """The next tick of the noise's grid, which begins and ends with the disturbance."""
        start, stop = self.noise_window
        tick = now + self.noise_step - (now - start) % self.noise_step
        return stop if now < stop < tick and self.model.disturbance.stop else tick

    def with_inputs(self, trees: Sequence[Expr], mode: int) -> tuple[Expr, ...]:
        """Trees that may use the inputs u0, u1, ..., in terms of the states and held values."""
        inputs = self.systems[mode & ~STIFF].inputs
        return substitute(trees, dict(zip(names("u", len(inputs)), inputs, strict=True)))

    def evaluate(self, key: str, mode: int, t: Array, x: Array | None, held: Array) -> Array:
        """The plant's "inputs", "outputs" or "disturbances" at many points."""

        def make() -> Function:
            if key == "outputs":
                trees = self.with_inputs(tuple(self.model.plant.outputs.values()), mode)
            else:
                trees = getattr(self.systems[mode & ~STIFF], key)
            states = () if key == "disturbances" else self.model.states
            return compile_trees(trees, "t", states, self.held, vector=True)

        return stacked(self.once((key, mode), make)(t, x, held), len(t))

    @cached_property
    def measure(self) -> Function:
        return compile_trees(tuple(self.model.measured.values()), "t", self.model.states)

    @cached_property
    def _reference(self) -> Callable[[float], State]:
        return compile_trees(self.model.reference_trees, "t")

    def reference(self, t: float) -> State:
        window = self.model.reference
        if t < window.start or (window.stop is not None and t >= window.stop):
            return (0.0,) * len(self.model.reference_trees)
        return self._reference(t)

    @cached_property
    def _law(self) -> Law:
        model, control = self.model, self.model.control
        sizes = len(control.states), len(model.measured), len(model.reference_trees)
        trees = model.law + (control.rates if control.discrete else ())
        return compile_trees(trees, "t", *map(names, "cyr", sizes))

    def make_law(self) -> Law:
        """The control law for one copy of the loop, with a memory of its own if it needs one."""
        control = self.model.control
        if not control.discrete:
            return control.make_law() if control.make_law else self._law
        memory, inputs = control.x0, len(control.law)

        def law(t: float, _: Sequence[float], y: Sequence[float], r: Sequence[float]) -> State:
            nonlocal memory
            results = self._law(t, memory, y, r)
            memory = results[inputs:]
            return results[:inputs]

        return law
