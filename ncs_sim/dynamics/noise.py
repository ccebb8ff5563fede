"""White process noise.

Time is cut into cells of a fixed length, and each cell gets one normal vector from the loop's
stream. So the noise on that grid is the same whenever the loop samples.
"""

import math
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.core.streams import Streams
from ncs_sim.dynamics.codegen import MATH_ERRORS
from ncs_sim.dynamics.linear import LinearFlow
from ncs_sim.dynamics.motion import UNDEFINED, Motion, Stop
from ncs_sim.dynamics.program import Program


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


class HeldNoiseMotion(Motion):
    """For nonlinear plants: w holds the noise's mean over each cell."""

    def __init__(self, program: Program, limit: float, streams: Streams, name: str) -> None:
        super().__init__(program, limit)
        assert program.model.noise is not None
        self._random = streams.arrays("process noise", name)
        self._scale = _root(program.model.noise / to_seconds(program.noise_step))
        self._cell_end = 0

    def glide(self, tick: int) -> None:
        while self.now < tick:
            if self.now == self._cell_end:
                self._cell_end += self.program.noise_step
                draw = self._random.standard_normal(len(self._scale))
                self.noise = tuple(self._scale.dot(draw).tolist())
                self._refresh()
            super().glide(min(tick, self._cell_end))


class _Kernel:
    """What the noise does to one linear flow."""

    def __init__(self, flow: LinearFlow, intensity: Array, first_column: int, cell: int) -> None:
        n, size = flow.n, flow.size
        entry = flow.dynamics[:n, first_column : first_column + len(intensity)]
        self.flow, self.series = flow, flow.noise_series(entry @ intensity @ entry.T)
        self.spread = lru_cache(64)(self._spread)
        self.bridge = lru_cache(64)(self._bridge)
        # Many whole cells at once: z_k = Φ^k z_0 + Σ_j Φ^(k−1−j) · root · draw_j.
        root, self.cell_cost = self.spread(cell)
        both = flow.transition(to_seconds(cell))
        self.gram, self.most = both[size:], max(1, min(100, 400 // size))
        self.most = max(1, min(self.most, int(flow.max_step / to_seconds(cell))))
        powers = [np.eye(size)]
        for _ in range(self.most):
            powers.append(both[:size] @ powers[-1])
        self.free = np.vstack(powers)
        self.forced = np.zeros((len(self.free), self.most * n))
        response = self.free[:, :n] @ root
        for j in range(self.most):
            self.forced[(j + 1) * size :, j * n : (j + 1) * n] = response[: -(j + 1) * size]

    def _spread(self, ticks: int) -> tuple[Array, float]:
        covariance, cost = self.flow.noise(self.series, to_seconds(ticks))
        return _root(covariance), cost

    def _bridge(self, before: int, after: int) -> Array:
        """Orthonormal rows U: draws ω for the two parts of a span give it the draw Uω."""
        n = self.flow.n
        carried = self.flow.transition(to_seconds(after))[:n, :n] @ self.spread(before)[0]
        joint = np.hstack([carried, self.spread(after)[0]])
        left, _, right = np.linalg.svd(joint, full_matrices=False)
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
        self._draw = np.zeros(0)  # standard normal; what is left of this cell's noise

    def _kernel(self) -> _Kernel:
        program, known = self.program, _kernels.setdefault(self.program, {})
        if self.mode not in known:
            assert isinstance(self.flow, LinearFlow) and program.model.noise is not None
            column = len(self.x) + len(self.held) - len(self.noise)
            known[self.mode] = _Kernel(self.flow, program.model.noise, column, program.noise_step)
        return known[self.mode]

    def glide(self, tick: int) -> None:
        kernel, cell = self._kernel(), self.program.noise_step
        while self.now < tick:
            if self.now % cell == 0 and tick - self.now >= cell:
                self._whole_cells(kernel, min((tick - self.now) // cell, kernel.most), cell)
            else:
                self._part_of_cell(kernel, tick, cell)
            self.check_size()

    def _whole_cells(self, kernel: _Kernel, count: int, cell: int) -> None:
        n, size, t = len(self.x), kernel.flow.size, to_seconds(self.now)
        try:
            start = np.array(self.x + self.held + kernel.flow.sources(t))
        except MATH_ERRORS:
            raise Stop("diverged", UNDEFINED) from None
        height, draws = (count + 1) * size, self._random.standard_normal(count * n)
        z = kernel.free[:height] @ start + kernel.forced[:height, : count * n] @ draws
        z = z.reshape(count + 1, size)
        rows = np.empty((count, self.program.row_width))
        rows[:, 0] = (self.now + cell * np.arange(count)) / 1e12
        rows[:, 1], rows[:, 2:] = self.mode, z[:-1, : n + len(self.held)]
        self.rows.frombytes(rows.tobytes())
        self.cost += float(np.vdot(z[:-1] @ kernel.gram, z[:-1])) + count * kernel.cell_cost
        self.x, self.now = tuple(z[-1, :n].tolist()), self.now + count * cell

    def _part_of_cell(self, kernel: _Kernel, tick: int, cell: int) -> None:
        n, rest = len(self.x), cell - self.now % cell
        if rest == cell:
            self._draw = self._random.standard_normal(n)
        span, draw = min(tick - self.now, rest), self._draw
        if span < rest:
            bridge = kernel.bridge(span, rest - span)
            fresh = self._bridges.standard_normal(2 * n)
            parts = fresh + (draw - bridge @ fresh) @ bridge
            draw, self._draw = parts[:n], parts[n:]
        super().glide(self.now + span)
        root, cost = kernel.spread(span)
        self.x, self.cost = tuple((self.x + root @ draw).tolist()), self.cost + cost


def make_motion(program: Program, limit: float | None, streams: Streams, name: str) -> Motion:
    model = program.model
    limit = limit or 1e9 * max(1.0, math.hypot(*model.x0), math.hypot(*model.equilibrium))
    if model.noise is None:
        return Motion(program, limit)
    noisy = ExactNoiseMotion if program.linear_flows else HeldNoiseMotion
    return noisy(program, limit, streams, name)
