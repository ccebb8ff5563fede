"""Stiff systems, on which explicit steps would crawl, go to SciPy's LSODA."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees, jacobian
from ncs_sim.equations.expressions import quadratic_form
from ncs_sim.integrators.integrator import Recorder
from ncs_sim.systems.ode import State, System

_STEPS_A_STRETCH, _PATIENCE = 2000, 150


def is_stiff(system: System, t: float, x: State, held: State, step: float) -> bool:
    """Whether a decaying mode, not accuracy, is what holds explicit steps down to `step`."""
    point = dict(zip(("t", *system.states, *system.held), (t, *x, *held), strict=True))
    slopes = jacobian(system.rates, system.states, point)
    return bool(np.isfinite(slopes).all() and -np.linalg.eigvals(slopes).real.min() * step > 1)


class StiffFlow:
    """Records a whole stretch of solver steps as one, and solves it again to replay it."""

    def __init__(self, system: System, tolerance: float, max_step: float) -> None:
        trees = [*system.rates, quadratic_form(system.weights, system.errors)]
        self.rates = compile_trees(trees, "t", [*system.states, "cost"], system.held)
        self.tolerance, self.max_step = max(tolerance / 30, 1e-13), max_step

    def _steps(self, t: float, x: State, held: State, span: float) -> Iterator[Any]:
        """The solver after each step, until it ends or fails."""
        from scipy.integrate import LSODA, Radau

        failed = False

        def rates(offset: float, y: Array) -> Any:
            nonlocal failed
            try:
                values = self.rates(t + offset, y.tolist(), held)
                failed |= not math.isfinite(sum(values))
            except MATH_ERRORS:
                failed = True
            return np.zeros_like(y) if failed else values

        size = max(map(abs, x)) or 1e-6
        scales = np.array([size * 1e-4] * len(x) + [size * size * span]) + 1e-100

        def slopes(offset: float, y: Array) -> Array:
            # The solvers' own differences drown in rounding for a state that rests at zero.
            here, moves = np.array(rates(offset, y)), 1e-7 * np.maximum(np.abs(y), 1e-2 * size)
            there = np.array([rates(offset, moved) for moved in y + np.diag(moves)])
            return (there - here).T / moves

        options = {
            "jac": slopes,
            "rtol": self.tolerance,
            "atol": self.tolerance * scales,
            "max_step": self.max_step,
        }
        solver, taken = LSODA(rates, 0.0, [*x, 0.0], span, **options), 0
        while solver.status == "running":
            # At rest LSODA sees no error, so it can miss the stiffness and stay explicit.
            if (taken := taken + 1) == _PATIENCE and not solver.njev:
                solver = Radau(rates, solver.t, solver.y, span, **options)
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            if failed or solver.status == "failed":
                return
            yield solver

    def advance(
        self,
        t: float,
        x: State,
        held: State,
        span: float,
        step: float,
        cost: float,
        floor: float,
        limit: float,
        budget: int,
        mode: float,
        record: Recorder,
    ) -> tuple[State, float, float, float, int]:
        record([t, mode, *x, *held])
        end, gain, left, step = list(x), 0.0, span, 0.0
        for count, solver in enumerate(self._steps(t, x, held, span)):
            *end, gain = solver.y.tolist()
            left = 0.0 if solver.status == "finished" else span - solver.t
            if not left or count == _STEPS_A_STRETCH or sum(map(abs, end)) > limit:
                step = 2 * solver.t
                break
        return (
            tuple(end),
            cost + gain,
            step,
            left,
            0 if left or sum(map(abs, end)) > limit else budget,
        )

    def path(self, t: float, x: State, held: State, offsets: Array) -> Array:
        states = np.repeat(np.array(x)[:, None], len(offsets), axis=1)
        if offsets.max() > 0:
            for solver in self._steps(t, x, held, offsets.max()):
                inside = (offsets > solver.t_old) & (offsets <= solver.t)
                if inside.any():
                    states[:, inside] = solver.dense_output()(offsets[inside])[:-1]
        return states

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        states = np.empty(x.shape)
        changes = np.any(np.diff(np.vstack([t, x, held])) != 0, axis=0)
        for part in np.split(np.arange(len(t)), np.flatnonzero(changes) + 1):
            k = part[0]
            start, values = tuple(x[:, k].tolist()), tuple(held[:, k].tolist())
            states[:, part] = self.path(float(t[k]), start, values, offsets[part])
        return states
