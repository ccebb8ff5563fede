"""Stiff systems, on which explicit steps would crawl, go to SciPy's LSODA."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees
from ncs_sim.equations.expressions import names, quadratic_form
from ncs_sim.integrators.integrator import Interpolant, SolverState, costs_of
from ncs_sim.systems.ode import State, System

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

_STEPS_A_STRETCH, _PATIENCE = 2000, 150


def fastest_decay(system: System, t: float, x: State, held: State) -> float:
    """The rate of the quickest decaying mode, in 1/s; NaN at the edge of the equations' domain."""
    rates = compile_trees(system.rates, "t", system.states, system.held)
    # The moves are relative and away from zero, since a level may rest a hair above an empty tank.
    moves = np.copysign(1e-7 * np.maximum(np.abs(x), 1e-6 * (max(map(abs, x)) or 1.0)), x)
    try:
        there = np.array([rates(t, moved, held) for moved in (x + np.diag(moves)).tolist()])
        slopes = (there - rates(t, x, held)).T / moves
    except MATH_ERRORS:
        return math.nan
    return -np.linalg.eigvals(slopes).real.min() if np.isfinite(slopes).all() else math.nan


class StiffIntegrator:
    """Records a whole stretch of solver steps as one, and solves it again to replay it."""

    def __init__(self, system: System, tolerance: float, max_step: float) -> None:
        costs = [quadratic_form(term.weights, term.errors) for term in costs_of(system)]
        unknowns = system.states + names("cost", len(costs))
        self.rates = compile_trees([*system.rates, *costs], "t", unknowns, system.held)
        self._costs = len(costs)
        self.tolerance, self.max_step = max(tolerance / 30, 1e-13), max_step

    def _steps(self, t: float, x: State, held: State, span: float) -> Iterator["OdeSolver"]:
        """The solver after each step, until it ends or fails."""
        from scipy.integrate import LSODA, Radau

        failed = False

        def rates(offset: float, y: Array) -> Sequence[float]:
            nonlocal failed
            try:
                values = self.rates(t + offset, y.tolist(), held)
                failed |= not math.isfinite(sum(values))
            except MATH_ERRORS:
                failed = True
            return [0.0] * len(y) if failed else values

        size = max(map(abs, x)) or 1e-6
        scales = np.array([size * 1e-4] * len(x) + [size * size * span] * self._costs) + 1e-100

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
        solver, taken = LSODA(rates, 0.0, x + (0.0,) * self._costs, span, **options), 0
        while solver.status == "running":
            # At rest LSODA sees no error, so it can miss the stiffness and stay explicit.
            if (taken := taken + 1) == _PATIENCE and not solver.njev:
                solver = Radau(rates, solver.t, solver.y, span, **options)
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            if failed or solver.status == "failed":
                return
            yield solver

    def advance(self, state: SolverState, t: float, span: float) -> float:
        state.rows.fromlist([t, state.mode, *state.x, *state.held])
        n, before, left, state.step = len(state.x), state.costs, span, 0.0
        for count, solver in enumerate(self._steps(t, state.x, state.held, span)):
            state.x = tuple(solver.y[:n].tolist())
            state.costs = tuple((solver.y[n:] + before).tolist())
            left = 0.0 if solver.status == "finished" else span - solver.t
            if not left or count == _STEPS_A_STRETCH or sum(map(abs, state.x)) > state.limit:
                state.step = 2 * solver.t
                break
        if left or sum(map(abs, state.x)) > state.limit:
            state.budget = 0
        return left

    def interpolant(self, t: float, x: State, held: State, span: float) -> Interpolant:
        parts = [solver.dense_output() for solver in self._steps(t, x, held, span)] if span else []
        ends = np.array([part.t for part in parts[:-1]])

        def states(offsets: Array) -> Array:
            found = np.repeat(np.array(x)[:, None], len(offsets), axis=1)
            index = np.where(offsets > 0, np.searchsorted(ends, offsets), -1)
            for k in np.unique(index[index >= 0]).tolist() if parts else ():
                found[:, index == k] = parts[k](offsets[index == k])[: len(x)]
            return found

        return states

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        states = np.empty(x.shape)
        changes = np.any(np.diff(np.vstack([t, x, held])) != 0, axis=0)
        for part in np.split(np.arange(len(t)), np.flatnonzero(changes) + 1):
            k = part[0]
            start, values = tuple(x[:, k].tolist()), tuple(held[:, k].tolist())
            span = float(offsets[part].max())
            states[:, part] = self.interpolant(float(t[k]), start, values, span)(offsets[part])
        return states
