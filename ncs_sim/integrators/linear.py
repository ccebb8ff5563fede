"""Linear systems advance exactly, cost included."""

import math
from functools import cached_property, lru_cache, partial

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, Function, compile_trees, stacked
from ncs_sim.integrators.affine import Linear
from ncs_sim.integrators.exponential import ORDERS, exponential_of
from ncs_sim.integrators.integrator import Interpolant, SolverState, costs_of
from ncs_sim.systems.ode import State, System


def diagonal_scale(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(scale > 0, scale, 1.0)


def root_of(matrix: Array) -> Array:
    """R with RR' = matrix. Scaling first keeps the digits of signals that are in small units."""
    scale = diagonal_scale(matrix)[:, None]
    values, vectors = np.linalg.eigh(matrix / scale / scale.T)
    return scale * (vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T)


def _by_cost(system: System, outputs: Array) -> list[Array]:
    return np.split(outputs, np.cumsum([len(term.errors) for term in costs_of(system)])[:-1])


class LinearIntegrator:
    """z' = dynamics · z, where z is the n states, the held values and the sources."""

    def __init__(self, system: System, linear: Linear) -> None:
        self.n, self.size = len(system.states), len(linear.dynamics)
        self.dynamics = linear.dynamics
        self._source_trees, self._held = linear.sources, system.held
        self._sources = compile_trees(linear.sources, "t", system.held)
        self.exponentials = [
            exponential_of(self.dynamics, root_of(term.weights).T @ outputs)
            for term, outputs in zip(
                costs_of(system), _by_cost(system, linear.outputs), strict=True
            )
        ]
        """One for each cost."""
        self.exponential, *self._others = self.exponentials
        self.unit, self.transition = self.exponential.unit, self.exponential.transition
        # Bounded growth in one step keeps Φ finite, even when the state is zero.
        self.max_step = 10 / max(float(np.linalg.eigvals(self.dynamics).real.max()), 1e-9)
        series = self.exponential.series[:, : self.n]
        self._state_series = series.transpose(1, 0, 2).reshape(-1, self.size)

    def extended(self, t: float, x: State, held: State) -> Array:
        """z. Raises MATH_ERRORS if a source has overflowed."""
        return np.array(x + held + self._sources(t, held))

    def advance(self, state: SolverState, t: float, span: float) -> float:
        while span and state.budget:
            state.budget -= 1
            h = span if span < self.max_step else self.max_step
            try:
                z = self.extended(t, state.x, state.held)
            except MATH_ERRORS:
                state.step = 0.0
                break
            state.rows.fromlist([t, state.mode, *state.x, *state.held])
            image = self.transition(h).dot(z).tolist()
            state.x, error = tuple(image[: self.n]), math.hypot(*image[self.size :])
            if not sum(map(abs, state.x)) <= state.limit:
                (h, state.x), state.budget = self._escape(z, h, state.limit), 0
            elif self._others:
                state.costs = tuple((state.costs + self._gains(z, h)).tolist())
            else:
                state.costs = (state.costs[0] + h * error * error,)
            t, span = t + h, span - h
        return span

    def _gains(self, z: Array, h: float) -> Array:
        errors = [each.transition(h)[self.size :].dot(z) for each in self.exponentials]
        return np.array([h * error.dot(error) for error in errors])

    def _escape(self, z: Array, h: float, limit: float) -> tuple[float, State]:
        """When, within h, the state passes the limit, and where it is then."""

        def state(offset: float) -> Array:
            return self.exponential.apply(z[:, None], np.array([offset]))[: self.n, 0]

        low, high = 0.0, h
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if np.abs(state(middle)).sum() <= limit else (low, middle)
        return high, tuple(state(high).tolist())

    @cached_property
    def _vector_sources(self) -> Function:
        return compile_trees(self._source_trees, "t", self._held, vector=True)

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        z = np.vstack([x, held, stacked(self._vector_sources(t, held), len(t))])
        return self.exponential.apply(z, offsets)[: self.n]

    def interpolant(self, t: float, x: State, held: State, span: float) -> Interpolant:
        return partial(self._states_from, self.extended(t, x, held))

    def _states_from(self, z: Array, offsets: Array) -> Array:
        if offsets[-1] > 2 * self.unit:
            return self.exponential.apply(z[:, None], offsets)[: self.n]
        terms = self._state_series.dot(z).reshape(self.n, -1)
        return terms.dot(_powers(offsets.tobytes(), self.unit))


@lru_cache(64)
def _powers(offsets: bytes, unit: float) -> Array:
    """An event trigger looks at the same offsets again and again."""
    ratios = np.frombuffer(offsets) / unit
    powers = np.empty((len(ORDERS), len(ratios)))
    powers[0], powers[1:] = 1.0, ratios
    return np.multiply.accumulate(powers, out=powers)
