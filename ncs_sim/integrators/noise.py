"""White process noise.

The disturbance's window is cut into cells of a fixed length, and each cell gets one normal vector
from the loop's stream. So the noise on that grid is the same whenever the loop samples.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Array
from ncs_sim.core.streams import Streams
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.exponential import ORDERS, Exponential
from ncs_sim.integrators.linear import LinearIntegrator, diagonal_scale, root_of
from ncs_sim.integrators.program import DISTURBED, Program
from ncs_sim.integrators.runge_kutta import MOST_CELLS, RungeKutta
from ncs_sim.integrators.trajectory import UNDEFINED, Stop, Trajectory
from ncs_sim.systems.ode import State

_FEWEST_DRAWS = 1024  # numbers drawn at a time


class HeldNoiseTrajectory(Trajectory):
    """For nonlinear plants: w holds the noise's mean over each cell."""

    def __init__(
        self, program: Program, limit: float, x0: State, streams: Streams, name: str
    ) -> None:
        super().__init__(program, limit, x0)
        assert program.model.noise is not None
        self._random = streams.arrays("process noise", name)
        self._root = root_of(program.model.noise)
        self._means, self._first = np.zeros((0, len(self._root))), 0

    def _cells(self, first: int, count: int) -> Array:
        """The noise's means over these cells, a row each. Cells are asked for in their order."""
        drawn = self._first + len(self._means)
        if first + count > drawn:
            program, width = self.program, len(self._root)
            more, cell = max(first + count - drawn, _FEWEST_DRAWS // width), program.noise_step
            means = self._random.standard_normal((more, width)).dot(self._root.T)
            means /= math.sqrt(to_seconds(cell))
            last, remainder = divmod(program.noise_window[1] - program.noise_window[0], cell)
            if program.model.disturbance.stop and remainder and 0 <= last - drawn < more:
                means[last - drawn] *= math.sqrt(cell / remainder)  # the window's end cuts it short
            self._means = np.concatenate([self._means, means])[first - self._first :]
            self._first = first
        return self._means[first - self._first :][:count]

    def _hold_noise(self, means: Array) -> None:
        self.noise = tuple(means.tolist())
        self._refresh()

    def integrate(self, tick: int) -> None:
        if not self.mode & DISTURBED:
            super().integrate(tick)
            return
        start, cell = self.program.noise_window[0], self.program.noise_step
        while self.now < tick:
            first = (self.now - start) // cell
            count = min((tick - 1 - start) // cell - first + 1, MOST_CELLS)
            means, begin = self._cells(first, count), start + first * cell
            self._hold_noise(means[0])
            if count == 1 or not isinstance(self.integrator, RungeKutta):
                super().integrate(min(tick, begin + cell))
                continue
            last = min(tick - begin - (count - 1) * cell, cell)
            left, entered = self.integrator.advance_through(
                self,
                to_seconds(self.now),
                to_seconds(begin + cell - self.now),
                (means[1:].ravel(), count - 1, to_seconds(cell), to_seconds(last)),
            )
            end = min(tick, begin + (entered + 1) * cell)
            self._hold_noise(means[entered])
            if left or not self.budget:
                self.persevere(end, to_seconds(end - to_ticks(left)), left)
            self.now = end


class _Spread(NamedTuple):
    """What the noise adds in some time: a root of its covariance, and each expected cost."""

    root: Array
    costs: Array


class _NoiseResponse:
    """What the noise does to one linear system. It reaches only the plant's n states, since a
    controller sees nothing but held samples."""

    def __init__(self, linear: LinearIntegrator, program: Program) -> None:
        model, size, cell = program.model, linear.size, program.noise_step
        assert model.noise is not None
        self.linear, self.n = linear, (n := len(model.plant.states))
        if to_seconds(cell) > 10 * linear.max_step:
            raise ScenarioError(
                f"the plant grows past all bounds within a noise_step of {to_seconds(cell):g} s; "
                "shorten it",
                "disturbance.noise_step",
            )
        last = program.row_width - 2
        entry = linear.dynamics[:n, last - len(model.noise) : last]
        # The series of the covariance ∫ e^(As)·entry·noise·entry'·e^(A's) ds, in powers of h/unit.
        scaled = linear.dynamics[:n, :n] * linear.unit
        terms = [np.zeros((n, n)), entry @ model.noise @ entry.T * linear.unit]
        for order in ORDERS[2:]:
            terms.append((scaled @ terms[-1] + terms[-1] @ scaled.T) / order)
        self._series = np.array(terms)
        self.spread = lru_cache(64)(self._spread)
        self.bridge = lru_cache(64)(self._bridge)

        # Many whole cells at once: z_k = Φ^k z_0 + Σ_j Φ^(k−1−j) · root · draw_j.
        root, self.cell_costs = self.spread(cell)
        h = to_seconds(cell)
        both = linear.transition(h)
        self.cost_roots = [h**0.5 * each.transition(h)[size:] for each in linear.exponentials]
        self.most = max(1, min(100, 400 // size, int(linear.max_step / h)))
        powers = [np.eye(size)]
        for _ in range(self.most):
            powers.append(both[:size] @ powers[-1])
        self.free = np.vstack(powers)
        self.forced = np.zeros((len(self.free), self.most * n))
        impulse = self.free[:, :n] @ root
        for j in range(self.most):
            self.forced[(j + 1) * size :, j * n : (j + 1) * n] = impulse[: -(j + 1) * size]

    def _spread(self, ticks: int) -> _Spread:
        covariances, costs = zip(
            *(self._moments(each, ticks) for each in self.linear.exponentials), strict=True
        )
        return _Spread(root_of(covariances[0]), np.array(costs))

    def _moments(self, exponential: Exponential, ticks: int) -> tuple[Array, float]:
        """The covariance that the noise adds in `ticks`, and the expectation of one cost."""
        n = self.n
        short, doublings = exponential.halved(to_seconds(ticks))
        powers = (short / exponential.unit) ** ORDERS
        covariance = np.tensordot(powers, self._series, 1)
        integral = np.tensordot(powers * short / (ORDERS + 1), self._series, 1)
        weights, root = exponential.L[:, :n], exponential.transition(short)[self.linear.size :, :n]
        cost, gram = np.sum(weights.T @ weights * integral), short * root.T @ root
        for _, whole in zip(range(doublings), exponential.doubling(short, doublings), strict=False):
            phi = whole[:n, :n]
            cost = 2 * cost + np.sum(gram * covariance)
            covariance, gram = covariance + phi @ covariance @ phi.T, gram + phi.T @ gram @ phi
        return covariance, float(cost)

    def _bridge(self, before: int, after: int) -> Array:
        """Orthonormal rows U: draws ω for the two parts of a span give it the draw Uω."""
        phi = self.linear.transition(to_seconds(after))[: self.n, : self.n]
        joint = np.hstack([phi @ self.spread(before).root, self.spread(after).root])
        left, _, right = np.linalg.svd(
            joint / diagonal_scale(joint @ joint.T)[:, None], full_matrices=False
        )
        return left @ right


class ExactNoiseTrajectory(Trajectory):
    """For linear plants: the state has the exact distribution at every instant that is asked for.

    An instant inside a cell is drawn from the bridge to the cell's end, with a stream of its own.
    The cost of each stretch is its exact expectation, given the state at its start.
    """

    def __init__(
        self, program: Program, limit: float, x0: State, streams: Streams, name: str
    ) -> None:
        super().__init__(program, limit, x0)
        self._random = streams.arrays("process noise", name)
        self._bridges = streams.arrays("noise bridges", name)
        self._cell_end = 0
        self._draw = np.zeros(0)  # standard normal; what is left of this cell's noise

    def integrate(self, tick: int) -> None:
        if not self.mode & DISTURBED:
            super().integrate(tick)
            return
        program, linear, cell = self.program, self.integrator, self.program.noise_step
        assert isinstance(linear, LinearIntegrator)
        response = program.once(("noise", self.mode), lambda: _NoiseResponse(linear, program))
        while self.now < tick:
            if self.now >= self._cell_end and tick - self.now >= cell:
                self._whole_cells(response, min((tick - self.now) // cell, response.most), cell)
            else:
                self._part_of_cell(response, tick)
            self.check_size()

    def _whole_cells(self, response: _NoiseResponse, count: int, cell: int) -> None:
        size, t = response.linear.size, to_seconds(self.now)
        try:
            start = response.linear.extended(t, self.x, self.held)
        except MATH_ERRORS:
            raise Stop("diverged", UNDEFINED) from None
        height, draws = (count + 1) * size, self._random.standard_normal(count * response.n)
        z = response.free[:height] @ start + response.forced[:height, : len(draws)] @ draws
        z = z.reshape(count + 1, size)
        rows = np.empty((count, self.program.row_width))
        rows[:, 0] = to_seconds(self.now + cell * np.arange(count))
        rows[:, 1], rows[:, 2:] = self.mode, z[:-1, : self.program.row_width - 2]
        self.rows.frombytes(rows.tobytes())
        errors = [z[:-1] @ root.T for root in response.cost_roots]
        self._add_costs(count * response.cell_costs + [np.vdot(error, error) for error in errors])
        self.x, self.now = tuple(z[-1, : len(self.x)].tolist()), self.now + count * cell

    def _part_of_cell(self, response: _NoiseResponse, tick: int) -> None:
        n = response.n
        if self.now >= self._cell_end:
            self._cell_end = self.program.cell_end(self.now)
            self._draw = self._random.standard_normal(n)
        rest = self._cell_end - self.now
        span, draw = min(tick - self.now, rest), self._draw
        if span < rest:
            bridge = response.bridge(span, rest - span)
            fresh = self._bridges.standard_normal(2 * n)
            parts = fresh + (draw - bridge @ fresh) @ bridge
            draw, self._draw = parts[:n], parts[n:]
        super().integrate(self.now + span)
        spread = response.spread(span)
        self.x = (*(self.x[:n] + spread.root @ draw).tolist(), *self.x[n:])
        self._add_costs(spread.costs)

    def _add_costs(self, gains: Array) -> None:
        self.costs = tuple((gains + self.costs).tolist())


def make_trajectory(
    program: Program, limit: float | None, streams: Streams, name: str, x0: State | None = None
) -> Trajectory:
    """The trajectory of one copy, which starts at its model's x0 unless another is given."""
    model = program.model
    x0 = model.x0 if x0 is None else x0
    limit = limit or 1e9 * max(1.0, math.hypot(*x0), math.hypot(*model.equilibrium))
    if model.noise is None:
        return Trajectory(program, limit, x0)
    noisy = ExactNoiseTrajectory if program.linear_integrators else HeldNoiseTrajectory
    return noisy(program, limit, x0, streams, name)
