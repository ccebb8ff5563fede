"""Linear systems advance exactly, cost and noise included.

Over a step h, z goes to Φz, the cost grows by z'Gz, and white noise adds a covariance Σ and an
expected cost c. Each is a Taylor series on a step so short that the series is exact to rounding,
followed by doublings, which are stable for stiff systems too.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.dynamics.affine import Linear
from ncs_sim.dynamics.codegen import MATH_ERRORS, compile_trees, stacked
from ncs_sim.dynamics.flow import Recorder, State, System

_ORDERS = np.arange(24.0)


class LinearFlow:
    def __init__(self, system: System, linear: Linear) -> None:
        self.n, self.size = len(system.states), len(linear.dynamics)
        self.dynamics = linear.dynamics
        self.source_trees = linear.sources
        self.sources = compile_trees(linear.sources, "t")
        magnitudes = np.abs(self.dynamics)
        self.unit = 1 / max(magnitudes.sum(0).max(), magnitudes.sum(1).max(), 1e-6)
        eigenvalues = np.linalg.eigvals(self.dynamics)
        self.rate = float(np.abs(eigenvalues).max())
        # Bounded growth in one step keeps Φ finite, even when the state is zero.
        self.max_step = 10 / max(float(eigenvalues.real.max()), 1e-9)
        self.weights = linear.outputs.T @ system.weights @ linear.outputs
        scaled, terms = self.dynamics * self.unit, [np.eye(self.size)]
        for order in _ORDERS[1:]:
            terms.append(scaled @ terms[-1] / order)
        self.series = np.array(terms)
        both = np.stack([self.series, self._integral_series(scaled.T, self.weights)], axis=1)
        self._state_series = self.series[:, : self.n].transpose(1, 0, 2).reshape(-1, self.size)
        self._both = both.reshape(len(_ORDERS), -1)
        self.transition = lru_cache(max(8, min(256, 100_000 // self.size**2)))(self._transition)

    def _integral_series(self, scaled: Array, matrix: Array) -> Array:
        """The series of ∫ e^(Ms) · matrix · e^(M's) ds, in powers of h / unit."""
        terms = [np.zeros_like(matrix), matrix * self.unit]
        for order in _ORDERS[2:]:
            terms.append((scaled @ terms[-1] + terms[-1] @ scaled.T) / order)
        return np.array(terms)

    def _halved(self, h: float) -> tuple[int, float]:
        doublings = max(0, math.frexp(h / self.unit)[1])
        return doublings, math.ldexp(h, -doublings)

    def _transition(self, h: float) -> Array:
        """Φ above G."""
        doublings, short = self._halved(h)
        both = ((short / self.unit) ** _ORDERS).dot(self._both).reshape(2 * self.size, self.size)
        if doublings:
            phi, gram = both[: self.size], both[self.size :]
            for _ in range(doublings):
                gram += phi.T.dot(gram).dot(phi)
                phi[:] = phi.dot(phi)
        return both

    def noise_series(self, intensity: Array) -> Array:
        """For `noise`, from the intensity of the white noise in x'."""
        return self._integral_series(self.dynamics[: self.n, : self.n] * self.unit, intensity)

    def noise(self, series: Array, h: float) -> tuple[Array, float]:
        """Σ and c over a step h."""
        n, (doublings, short) = self.n, self._halved(h)
        powers = (short / self.unit) ** _ORDERS
        covariance = np.tensordot(powers, series, 1)
        integral = np.tensordot(powers * short / (_ORDERS + 1), series, 1)
        cost = np.sum(self.weights[:n, :n] * integral)
        both = self._transition(short)
        phi, gram = both[:n, :n], both[self.size : self.size + n, :n]
        for _ in range(doublings):
            cost = 2 * cost + np.sum(gram * covariance)
            covariance = covariance + phi @ covariance @ phi.T
            gram, phi = gram + phi.T @ gram @ phi, phi @ phi
        return covariance, float(cost)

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
        while span and budget:
            budget -= 1
            h = span if span < self.max_step else self.max_step
            try:
                z = np.array(x + held + self.sources(t))
            except MATH_ERRORS:
                return x, cost, 0.0, span, budget
            record([t, mode, *x, *held])
            image = self.transition(h).dot(z)
            end = tuple(image.tolist()[: self.n])
            if not sum(map(abs, end)) <= limit:
                h, end = self._escape(z, h, limit)
                return end, cost, step, span - h, 0
            x, t, span = end, t + h, span - h
            cost += float(image[self.size :].dot(z))
        return x, cost, step, span, budget

    def _escape(self, z: Array, h: float, limit: float) -> tuple[float, State]:
        """When, within h, the state passes the limit, and where it is then."""
        low, high = 0.0, h
        for _ in range(50):
            middle = (low + high) / 2
            inside = np.abs(self._transition(middle)[: self.n] @ z).sum() <= limit
            low, high = (middle, high) if inside else (low, middle)
        end = self._transition(high)[: self.n] @ z
        return high, tuple(end.tolist())

    @cached_property
    def _vector_sources(self) -> Callable[[Array], tuple[Array, ...]]:
        return compile_trees(self.source_trees, "t", vector=True)

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        return self._flow(np.vstack([x, held, stacked(self._vector_sources(t), len(t))]), offsets)

    def _flow(self, z: Array, offsets: Array) -> Array:
        whole, part = np.divmod(offsets / self.unit, 1.0)
        scaled, result = self.dynamics * self.unit, z
        for order in _ORDERS[19:0:-1]:
            result = z + scaled @ result * (part / order)
        phi = self.series.sum(0)
        while np.any(whole > 0):
            whole, odd = np.divmod(whole, 2.0)
            result, phi = np.where(odd > 0, phi @ result, result), phi @ phi
        return result[: self.n]

    def path(self, t: float, x: State, held: State, offsets: Array) -> Array:
        z = np.array(x + held + self.sources(t))
        if offsets[-1] > 2 * self.unit:
            return self._flow(z[:, None], offsets)
        powers = np.empty((len(_ORDERS), len(offsets)))
        powers[0], powers[1:] = 1.0, offsets / self.unit
        terms = self._state_series.dot(z).reshape(self.n, -1)
        return terms.dot(np.multiply.accumulate(powers, out=powers))
