"""A model made ready to run for a given duration. Copies of a loop share one program."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import Function, compile_trees, stacked
from ncs_sim.equations.edges import forgiving
from ncs_sim.equations.expressions import Expr, names, substitute, total
from ncs_sim.integrators.affine import as_linear
from ncs_sim.integrators.compiler import Compiler
from ncs_sim.integrators.integrator import Integrator, costs_of
from ncs_sim.integrators.linear import LinearIntegrator
from ncs_sim.integrators.pieces import Piecewise
from ncs_sim.integrators.runge_kutta import RungeKutta
from ncs_sim.integrators.stiff import StiffIntegrator
from ncs_sim.systems.model import Model
from ncs_sim.systems.ode import System
from ncs_sim.systems.signals import SignalEquations

# A mode is a sum of these flags, and picks the equations and their integrator.
DISTURBED, REFERENCED, CONNECTED, STIFF, AT_EDGE = 1, 2, 4, 8, 16

T = TypeVar("T")


def _window(signal: SignalEquations, end: int) -> tuple[int, int]:
    return to_ticks(signal.start), end + 1 if signal.stop is None else to_ticks(signal.stop)


def _fingerprint(entry: tuple[int, System]) -> Hashable:
    mode, system = entry
    costs = tuple((cost.errors, cost.weights.tobytes()) for cost in costs_of(system))
    signals = system.inputs, system.disturbances
    return mode, system.states, system.held, system.rates, costs, signals, system.equilibrium


class Program:
    """`end` is the run's last tick, and `most_steps` its limit on steps."""

    def __init__(self, model: Model, end: int, tolerance: float, most_steps: int) -> None:
        self.model, self.end, self.tolerance, self.most_steps = model, end, tolerance, most_steps
        self.compiler = Compiler.current()
        self.compiler.duration = to_seconds(end)
        self.noise_names = names("n", 0 if model.noise is None else len(model.noise))
        self.noise_window = _window(model.disturbance, end)
        windows = {}
        if model.disturbance.signal or self.noise_names:
            windows[DISTURBED] = self.noise_window
        if model.reference_trees:
            windows[REFERENCED] = _window(model.reference, end)
        flags = itertools.product(
            *((0, flag) for flag in windows), {0, CONNECTED * model.acts_continuously}
        )
        systems = {mode: self._build_system(mode) for mode in sorted(map(sum, flags))}
        key = (*map(_fingerprint, systems.items()), *windows.items(), end, tolerance)
        self.twin = self.compiler.first_of(key, self)
        """The run's first program with these very equations and numbers, whatever its x0. It
        makes the integrators for all, and it can replay the steps of any."""
        self._piecewise: Piecewise = (
            Piecewise(systems, windows, self.noise_names, end)
            if self.twin is self
            else self.twin._piecewise
        )
        self.systems, self.pieces = self._piecewise.systems, self._piecewise.pieces
        self.held, self.switches = self._piecewise.held, self._piecewise.switches
        self.cost_count = len(costs_of(systems[0]))
        self.row_width = 2 + len(model.states) + len(self.held)
        self._integrators: dict[int, Integrator] = {}
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Work that the first copy does for all."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _build_system(self, mode: int) -> System:
        w: tuple[Expr, ...] = self.model.disturbance_trees
        if not mode & DISTURBED:
            w = (0.0,) * len(w)
        elif self.noise_names:
            w = tuple(("+", *pair) for pair in zip(w, self.noise_names, strict=True))
        return self.model.system(w, bool(mode & REFERENCED), bool(mode & CONNECTED))

    @property
    def max_step(self) -> float:
        return self._piecewise.max_step

    def system(self, mode: int) -> System:
        system = self.systems[mode & ~(STIFF | AT_EDGE)]
        if not mode & AT_EDGE:
            return system
        return self.once(mode, lambda: replace(system, rates=self._forgiving(system.rates)))

    def _forgiving(self, trees: Sequence[Expr]) -> tuple[Expr, ...]:
        """They allow each state a thousand times the error that one step may have."""
        states = self.model.states
        least = 1e-6 * (sum(map(abs, self.model.x0)) or 1.0)
        floor = ("+", least, ("*", 1e-4, total([("abs", x) for x in states])))
        share = min(1000 * self.tolerance, 1e-3)
        return forgiving(trees, {x: ("*", share, ("+", ("abs", x), floor)) for x in states})

    def integrator(self, mode: int) -> Integrator:
        if mode not in self._integrators:
            own = self.twin is self or mode & AT_EDGE
            make = self._choose_integrator if own else self.twin.integrator
            self._integrators[mode] = make(mode)
        return self._integrators[mode]

    def _choose_integrator(self, mode: int) -> Integrator:
        system = self.system(mode)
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
        inputs = self.system(mode).inputs
        trees = substitute(trees, dict(zip(names("u", len(inputs)), inputs, strict=True)))
        return self._forgiving(trees) if mode & AT_EDGE else trees

    def evaluate(self, key: str, mode: int, t: Array, x: Array | None, held: Array) -> Array:
        """The plant's "inputs", "outputs" or "disturbances" at many points."""

        def make() -> Function:
            if key == "outputs":
                trees = self.with_inputs(tuple(self.model.plant.outputs.values()), mode)
            else:
                trees = getattr(self.system(mode), key)
            states = () if key == "disturbances" else self.model.states
            return compile_trees(trees, "t", states, self.held, vector=True)

        return stacked(self.once((key, mode), make)(t, x, held), len(t))
