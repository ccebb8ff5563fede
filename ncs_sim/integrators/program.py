"""A model made ready to run for a given duration. Copies of a loop share one program."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import compile_trees, stacked
from ncs_sim.equations.expressions import JUMPING, Expr, names, uses
from ncs_sim.equations.jumps import TimeParts, jump_ticks, longest_safe_step, over_time
from ncs_sim.integrators.affine import as_linear
from ncs_sim.integrators.integrator import Integrator
from ncs_sim.integrators.linear import LinearFlow
from ncs_sim.integrators.runge_kutta import RungeKuttaFlow
from ncs_sim.integrators.stiff import StiffFlow
from ncs_sim.systems.controllers import Law
from ncs_sim.systems.model import Model
from ncs_sim.systems.ode import State, System
from ncs_sim.systems.signals import Signal

# A mode is a sum of these flags, and picks the equations and their integrator.
DISTURBED, REFERENCED, CONNECTED, STIFF = 1, 2, 4, 8


def _window(signal: Signal, end: int) -> tuple[int, int]:
    return to_ticks(signal.start), end + 1 if signal.stop is None else to_ticks(signal.stop)


class Program:
    def __init__(self, model: Model, end: int, tolerance: float, most_steps: int) -> None:
        self.model, self.end, self.tolerance, self.most_steps = model, end, tolerance, most_steps
        self.noise_names = names("n", 0 if model.noise is None else len(model.noise))
        self._noise_window = _window(model.disturbance, end)
        parts = TimeParts()
        flags = itertools.product(
            {0, DISTURBED * bool(model.disturbance.signal or self.noise_names)},
            {0, REFERENCED * bool(model.reference_trees)},
            {0, CONNECTED * model.acts_continuously},
        )
        systems = {mode: self._system(mode, parts) for mode in sorted(map(sum, flags))}
        held = (*model.commands, *parts.stepwise.values(), *self.noise_names)
        self.systems = {mode: replace(system, held=held) for mode, system in systems.items()}
        self.row_width = 2 + len(model.states) + len(held)
        self.switches = any(uses(JUMPING, *system.rates) for system in systems.values())
        self._smooth = list(parts.smooth)
        self._flows: dict[int, Integrator] = {}
        self._outputs: dict[tuple[int, str], Callable[..., Any]] = {}
        self._split_into_pieces(list(parts.stepwise))
        self.measure = compile_trees(tuple(model.measured.values()), "t", model.states)

    def _system(self, mode: int, parts: TimeParts) -> System:
        w: tuple[Expr, ...] = self.model.disturbance_trees
        if not mode & DISTURBED:
            w = (0.0,) * len(w)
        elif self.noise_names:
            w = tuple(("+", *pair) for pair in zip(w, self.noise_names, strict=True))
        system = self.model.system(w, bool(mode & REFERENCED), bool(mode & CONNECTED))
        keys = ("rates", "errors", "inputs", "disturbances")
        frozen: dict[str, Any] = {k: tuple(map(parts.freeze, getattr(system, k))) for k in keys}
        return replace(system, **frozen)

    def _split_into_pieces(self, stepwise: Sequence[Expr]) -> None:
        """Between two breaks the signals are smooth. A piece is (its end, mode, held values)."""
        model = self.model
        windows = {}
        if model.disturbance.signal or model.noise is not None:
            windows[DISTURBED] = _window(model.disturbance, self.end)
        if model.reference_trees:
            windows[REFERENCED] = _window(model.reference, self.end)
        edges = np.array([0, *itertools.chain(*windows.values())])
        starts = np.union1d(jump_ticks(stepwise, self.end), edges)
        self._breaks = starts = starts[starts < self.end]
        ends = np.append(starts[1:], self.end + 1)
        values = over_time(stepwise)((starts + ends) // 2).T.tolist()
        self.pieces: list[tuple[int, int, State]] = [
            (end, sum(flag for flag, (on, off) in windows.items() if on <= start < off), tuple(row))
            for start, end, row in zip(starts.tolist(), ends.tolist(), values, strict=True)
        ]

    @cached_property
    def max_step(self) -> float:
        return longest_safe_step(self._smooth, self._breaks, self.end)

    def flow(self, mode: int) -> Integrator:
        if mode not in self._flows:
            system = self.systems[mode & ~STIFF]
            if linear := as_linear(system.rates, system.errors, system.states, system.held):
                self._flows[mode] = LinearFlow(system, linear)
            else:
                solver = StiffFlow if mode & STIFF else RungeKuttaFlow
                self._flows[mode] = solver(system, self.tolerance, self.max_step)
        return self._flows[mode]

    @cached_property
    def linear_flows(self) -> list[LinearFlow]:
        """The flows of all modes, if all are linear."""
        flows = []
        for mode in self.systems:
            if not isinstance(flow := self.flow(mode), LinearFlow):
                return []
            flows.append(flow)
        return flows

    @cached_property
    def noise_step(self) -> int:
        """The noise grid, in ticks. It depends on the plant alone, never on the trigger."""
        if self.model.disturbance.noise_step:
            return to_ticks(self.model.disturbance.noise_step)
        if self.linear_flows:
            n = len(self.model.plant.states)
            longest = 1 / max(
                100, *np.abs(np.linalg.eigvals(self.linear_flows[0].dynamics[:n, :n]))
            )
        else:
            longest = 1e-3
        return max(1, to_ticks(10.0 ** math.floor(math.log10(longest))))

    def cell_end(self, now: int) -> int:
        """The next tick of the noise's grid, which begins and ends with the disturbance."""
        start, stop = self._noise_window
        tick = now + self.noise_step - (now - start) % self.noise_step
        return stop if now < stop < tick and self.model.disturbance.stop else tick

    def evaluate(self, key: str, mode: int, t: Array, x: Any, held: Array) -> Array:
        """A system's "inputs" or "disturbances" at many points."""
        system = self.systems[mode & ~STIFF]
        if (mode, key) not in self._outputs:
            states = system.states if key == "inputs" else ()
            self._outputs[mode, key] = compile_trees(
                getattr(system, key), "t", states, system.held, vector=True
            )
        return stacked(self._outputs[mode, key](t, x, held), len(t))

    @cached_property
    def measure_many(self) -> Callable[..., Any]:
        trees = tuple(self.model.measured.values())
        return compile_trees(trees, "t", self.model.states, vector=True)

    @cached_property
    def _plant_outputs(self) -> Callable[..., Any]:
        trees = tuple(self.model.plant.outputs.values())
        return compile_trees(trees, "t", self.model.states, vector=True)

    def outputs(self, t: Array, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return stacked(self._plant_outputs(t, x), len(t))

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
