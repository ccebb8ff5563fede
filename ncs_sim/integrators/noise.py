"""White process noise.

The disturbance's window is cut into cells of a fixed length, and each cell gets one normal vector
from the loop's stream. So the noise on that grid is the same whenever the loop samples.
"""

import math
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Array
from ncs_sim.core.streams import Streams
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.exponential import ORDERS
from ncs_sim.integrators.linear import LinearFlow, diagonal_scale, root_of
from ncs_sim.integrators.motion import UNDEFINED, Motion, Stop
from ncs_sim.integrators.program import DISTURBED, Program


class HeldNoiseMotion(Motion):
    """For nonlinear plants: w holds the noise's mean over each cell."""

    def __init__(self, program: Program, limit: float, streams: Streams, name: str) -> None:
        super().__init__(program, limit)
        assert program.model.noise is not None
        self._random = streams.arrays("process noise", name)
        self._root = root_of(program.model.noise)
        self._cell_end = 0

    def glide(self, tick: int) -> None:
        while self.now < tick and self.mode & DISTURBED:
            if self.now >= self._cell_end:
                self._cell_end = self.program.cell_end(self.now)
                draw = self._root.dot(self._random.standard_normal(len(self._root)))
                scale = 1 / math.sqrt(to_seconds(self._cell_end - self.now))
                self.noise = tuple((scale * draw).tolist())
                self._refresh()
            super().glide(min(tick, self._cell_end))
        super().glide(tick)


class _Kernel:
    """What the noise does to one linear flow. It reaches only the plant's n states, since a
    controller sees nothing but held samples."""

    def __init__(self, flow: LinearFlow, program: Program) -> None:
        model, size, cell = program.model, flow.size, program.noise_step
        assert model.noise is not None
        self.flow, self.n = flow, (n := len(model.plant.states))
        if to_seconds(cell) > 10 * flow.max_step:
            raise ScenarioError(
                f"the plant grows past all bounds within a noise_step of {to_seconds(cell):g} s; "
                "shorten it",
                "disturbance.noise_step",
            )
        last = program.row_width - 2
        entry = flow.dynamics[:n, last - len(model.noise) : last]
        # The series of the covariance ∫ e^(As)·entry·noise·entry'·e^(A's) ds, in powers of h/unit.
        scaled = flow.dynamics[:n, :n] * flow.unit
        terms = [np.zeros((n, n)), entry @ model.noise @ entry.T * flow.unit]
        for order in ORDERS[2:]:
            terms.append((scaled @ terms[-1] + terms[-1] @ scaled.T) / order)
        self._series = np.array(terms)
        self.spread = lru_cache(64)(self._spread)
        self.bridge = lru_cache(64)(self._bridge)

        # Many whole cells at once: z_k = Φ^k z_0 + Σ_j Φ^(k−1−j) · root · draw_j.
        root, self.cell_cost = self.spread(cell)
        both = flow.transition(to_seconds(cell))
        self.cost_root = both[size:]
        self.most = max(1, min(100, 400 // size, int(flow.max_step / to_seconds(cell))))
        powers = [np.eye(size)]
        for _ in range(self.most):
            powers.append(both[:size] @ powers[-1])
        self.free = np.vstack(powers)
        self.forced = np.zeros((len(self.free), self.most * n))
        response = self.free[:, :n] @ root
        for j in range(self.most):
            self.forced[(j + 1) * size :, j * n : (j + 1) * n] = response[: -(j + 1) * size]

    def _spread(self, ticks: int) -> tuple[Array, float]:
        """A root of the covariance that the noise adds in `ticks`, and its expected cost."""
        n, exponential = self.n, self.flow.exponential
        short, doublings = exponential.halved(to_seconds(ticks))
        powers = (short / exponential.unit) ** ORDERS
        covariance = np.tensordot(powers, self._series, 1)
        integral = np.tensordot(powers * short / (ORDERS + 1), self._series, 1)
        weights, root = exponential.L[:, :n], exponential.uncached(short)[self.flow.size :, :n]
        cost, gram = np.sum(weights.T @ weights * integral), root.T @ root
        for _, whole in zip(range(doublings), exponential.doubling(short, doublings), strict=False):
            phi = whole[:n, :n]
            cost = 2 * cost + np.sum(gram * covariance)
            covariance, gram = covariance + phi @ covariance @ phi.T, gram + phi.T @ gram @ phi
        return root_of(covariance), float(cost)

    def _bridge(self, before: int, after: int) -> Array:
        """Orthonormal rows U: draws ω for the two parts of a span give it the draw Uω."""
        phi = self.flow.transition(to_seconds(after))[: self.n, : self.n]
        joint = np.hstack([phi @ self.spread(before)[0], self.spread(after)[0]])
        left, _, right = np.linalg.svd(
            joint / diagonal_scale(joint @ joint.T)[:, None], full_matrices=False
        )
        return left @ right


_kernels: WeakKeyDictionary[Program, dict[int, _Kernel]] = WeakKeyDictionary()


class ExactNoiseMotion(Motion):
    """For linear plants: the state has the exact distribution at every instant that is asked for.

    An instant inside a cell is drawn from the bridge to the cell's end, with a stream of its own.
    The cost of each stretch is its exact expectation, given the state at its start.
    """

    def __init__(self, program: Program, limit: float, streams: Streams, name: str) -> None:
        super().__init__(program, limit)
        self._random = streams.arrays("process noise", name)
        self._bridges = streams.arrays("noise bridges", name)
        self._cell_end = 0
        self._draw = np.zeros(0)  # standard normal; what is left of this cell's noise

    def glide(self, tick: int) -> None:
        if not self.mode & DISTURBED:
            super().glide(tick)
            return
        known, cell = _kernels.setdefault(self.program, {}), self.program.noise_step
        if self.mode not in known:
            assert isinstance(self.flow, LinearFlow)
            known[self.mode] = _Kernel(self.flow, self.program)
        kernel = known[self.mode]
        while self.now < tick:
            if self.now >= self._cell_end and tick - self.now >= cell:
                self._whole_cells(kernel, min((tick - self.now) // cell, kernel.most), cell)
            else:
                self._part_of_cell(kernel, tick)
            self.check_size()

    def _whole_cells(self, kernel: _Kernel, count: int, cell: int) -> None:
        size, t = kernel.flow.size, to_seconds(self.now)
        try:
            start = np.array(self.x + self.held + kernel.flow.sources(t))
        except MATH_ERRORS:
            raise Stop("diverged", UNDEFINED) from None
        height, draws = (count + 1) * size, self._random.standard_normal(count * kernel.n)
        z = kernel.free[:height] @ start + kernel.forced[:height, : len(draws)] @ draws
        z = z.reshape(count + 1, size)
        rows = np.empty((count, self.program.row_width))
        rows[:, 0] = (self.now + cell * np.arange(count)) / 1e12
        rows[:, 1], rows[:, 2:] = self.mode, z[:-1, : self.program.row_width - 2]
        self.rows.frombytes(rows.tobytes())
        errors = z[:-1] @ kernel.cost_root.T
        self.cost += float(np.vdot(errors, errors)) + count * kernel.cell_cost
        self.x, self.now = tuple(z[-1, : len(self.x)].tolist()), self.now + count * cell

    def _part_of_cell(self, kernel: _Kernel, tick: int) -> None:
        n = kernel.n
        if self.now >= self._cell_end:
            self._cell_end = self.program.cell_end(self.now)
            self._draw = self._random.standard_normal(n)
        rest = self._cell_end - self.now
        span, draw = min(tick - self.now, rest), self._draw
        if span < rest:
            bridge = kernel.bridge(span, rest - span)
            fresh = self._bridges.standard_normal(2 * n)
            parts = fresh + (draw - bridge @ fresh) @ bridge
            draw, self._draw = parts[:n], parts[n:]
        super().glide(self.now + span)
        root, cost = kernel.spread(span)
        self.x, self.cost = (*(self.x[:n] + root @ draw).tolist(), *self.x[n:]), self.cost + cost


def make_motion(program: Program, limit: float | None, streams: Streams, name: str) -> Motion:
    model = program.model
    limit = limit or 1e9 * max(1.0, math.hypot(*model.x0), math.hypot(*model.equilibrium))
    if model.noise is None:
        return Motion(program, limit)
    noisy = ExactNoiseMotion if program.linear_flows else HeldNoiseMotion
    return noisy(program, limit, streams, name)
