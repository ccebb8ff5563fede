"""Adaptive DOP853, in code that is generated once for each shape of equations.

A span far shorter than the natural step, such as a packet's delay, first tries Merson's pair,
with 5 stages for 12, unless such a span has just proved far too long for it.
"""

from functools import cached_property, lru_cache

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, as_tuple, define
from ncs_sim.equations.expressions import names, quadratic_form
from ncs_sim.integrators import stages, tableau
from ncs_sim.integrators.compiler import Compiler, Kernel, KernelSource
from ncs_sim.integrators.integrator import Interpolant, SolverState, costs_of
from ncs_sim.integrators.stages import CodeShape, Data, block, floats, listed
from ncs_sim.systems.ode import State, System

MOST_CELLS = 1024  # of noise, in one call
_NO_CELLS = np.zeros(0), 0, 0.0, 0.0
_POINTS_AT_ONCE = 4096  # keeps the stages in the processor's cache
_POWERS_OF_SHARE, _POWERS_OF_REST = np.array([[0, 1, 1, 2, 2, 3, 3, 4], [0, 0, 1, 1, 2, 2, 3, 3]])

# No name in these may hide a function of the equations, such as step or floor.
_ADVANCE = """\
def generated(now, x, costs, held, left, natural, too_long, least_size, limit, budget, mode, data{noise}, record):
{unpack}
    least, fresh, entered = left * 1e-15, True, 0
    while budget:
        budget -= 1
        h, error = left, 1e99
        if fresh and left < 0.02 * natural < longest:
            if left < too_long:
                try:
{short_attempt}
                except (ArithmeticError, ValueError):
                    pass
                if 1e3 < error < 1e99:
                    too_long = h * (1e2 / error) ** 0.2
            else:
                too_long *= 1.02  # so that it is tried again, as the motion may have calmed
        fresh = False
        if not error <= 1.0:
            if natural > longest:
                natural = longest
            # Equal steps, so that no sliver is left at the end.
            h = left if left <= natural else left / (left // natural + 1.0)
            try:
{attempt}
            except (ArithmeticError, ValueError):
                error = 1e99
            if not error <= 1.0:
                natural = h * (0.9 * error ** -0.125 if error < 1e5 else 0.2)
                if natural < least:
                    natural = 0.0
                    break
                continue
            proposal = h * 0.9 * error ** -0.125 if error > 1e-8 else h * 9.0
            # A step cut short says little about a longer one.
            if proposal > natural or h > 0.5 * natural:
                natural = proposal
        record([now, mode, {row}])
{accept}
        now += h
        left -= h
        if reach > limit:
            budget = 0
        elif left == 0.0:
{next_cell}
    return {start}, {costs}, natural, too_long, left, budget, entered
"""  # noqa: E501
_NEXT_CELL = """\
            room -= allowance - budget
            if entered == cells or room < 0:
                break
{take_noise}
            now = second_start + entered * cell
            entered += 1
            left = cell if entered < cells else last_cell
            fresh, budget = True, allowance"""
_REPLAY = """\
def generated(points, times, starts, helds, offsets, data, states):
{unpack}
    for point in points:
{step}
"""


@lru_cache(128)
def _advance_source(shape: CodeShape, shifted: bool, noises: int) -> KernelSource:
    """With `noises`, the last held values are noise, and the span goes on through its cells."""
    n, count = shape.states, len(shape.results)
    data = (*shape.data, "longest", *stages.scale_names(n, shifted))
    scales = stages.state_scales(n, shifted)
    least_cost = "least_size * least_size + " + ("rounding * rounding + " if shifted else "")
    for i in range(n, count):
        scales += [f"z{i} = cost{i - n} + h * m{i}", f"scale{i} = abs(z{i}) + {least_cost}1e-300"]
    unpack = [*stages.unpack_arguments(shape, data), f"{listed('cost', count - n)} = costs"]
    types = ["f8", floats(n), floats(count - n), floats(shape.held), *["f8"] * 5, "i8", "i8"]
    types.append(floats(len(data)))
    next_cell = block(["break"], 3)
    if noises:
        unpack.append(f"allowance, room, second_start = budget, {MOST_CELLS}, now + left")
        types += ["f8[::1]", "i8", "f8", "f8"]
        first = shape.held - noises
        takes = [f"held{first + k} = float(noise[{noises} * entered + {k}])" for k in range(noises)]
        next_cell = _NEXT_CELL.format(take_noise=block(takes, 3))
    kept = names("s", n) + names("cost", count - n)
    short = [*stages.step(shape, tableau.MERSON), *scales, *stages.merson_error(count)]
    full = [*stages.step(shape, tableau.DOP853), *scales, *stages.dop853_error(count)]
    text = _ADVANCE.format(
        noise=", noise, cells, cell, last_cell" if noises else "",
        unpack=block(unpack, 1),
        short_attempt=block(short, 5),
        attempt=block(full, 4),
        row=", ".join(names("s", n) + names("held", shape.held)),
        accept=block([f"{name} = z{i}" for i, name in enumerate(kept)], 2),
        next_cell=next_cell,
        start=listed("s", n),
        costs=listed("cost", count - n),
    )
    return KernelSource(text, (*types, "f8[::1]"), shape.calls_python, row_width=2 + n + shape.held)


@lru_cache(128)
def _replay_source(shape: CodeShape) -> KernelSource:
    """A point is one index when it is compiled, and otherwise a slice of many."""
    body = [
        "now, h = times[point], offsets[point]",
        *(f"s{i} = starts[{i}, point]" for i in range(shape.states)),
        *(f"held{i} = helds[{i}, point]" for i in range(shape.held)),
        *stages.step(shape, tableau.DOP853),
        *(f"states[{i}, point] = z{i}" for i in range(shape.states)),
    ]
    unpack = [f"{as_tuple(shape.data)} = data"] if shape.data else []
    text = _REPLAY.format(unpack=block(unpack, 1), step=block(body, 2))
    types = "i8[:]", "f8[:]", "f8[:, :]", "f8[:, :]", "f8[:]", floats(len(shape.data)), "f8[:, :]"
    return KernelSource(text, types, shape.calls_python, vector=True)


@lru_cache(128)
def _dense_source(shape: CodeShape) -> str:
    columns = range(shape.states)
    body = [
        *stages.unpack_arguments(shape, shape.data),
        *stages.step(shape, tableau.DOP853),
        *stages.dense_output(shape, columns),
        f"return {as_tuple([as_tuple(stages.coefficients(i)) for i in columns])}",
    ]
    return f"def generated(now, x, held, h, data):\n{block(body, 1)}"


class RungeKutta:
    """For a system whose last `noises` held values are noise."""

    def __init__(
        self, system: System, tolerance: float, max_step: float, noises: int, compiler: Compiler
    ) -> None:
        self._system, self._compiler, self._noises = system, compiler, noises
        costs = [quadratic_form(term.weights, term.errors) for term in costs_of(system)]
        shape, data = stages.shape_of([*system.rates, *costs], system.states, system.held)
        self._data = (*data, min(max_step, 1e9), *stages.scale_data(system.equilibrium, tolerance))
        self._kernel = compiler.kernel(_advance_source(shape, any(system.equilibrium), noises))

    def advance(self, state: SolverState, t: float, span: float) -> float:
        if self._noises:
            return self.advance_through(state, t, span, _NO_CELLS)[0]
        x, costs, held, step, mode = state.x, state.costs, state.held, state.step, state.mode
        floor, limit, budget, data = state.floor, state.limit, state.budget, self._data
        state.x, state.costs, state.step, state.too_long, left, state.budget, _ = (
            self._kernel.record(
                (t, x, costs, held, span, step, state.too_long, floor, limit, budget, mode, data),
                state.rows,
            )
        )
        return left

    def advance_through(
        self, state: SolverState, t: float, span: float, cells: tuple[Array | float, ...]
    ) -> tuple[float, int]:
        """Advance over `span`, and then through `cells` of noise: their values in a row, their
        count, their length and that of the last. Returns the seconds left of the cell in which it
        ends, and how many cells it has entered."""
        state.x, state.costs, state.step, state.too_long, left, state.budget, entered = (
            self._kernel.record(
                (
                    *(t, state.x, state.costs, state.held, span, state.step, state.too_long),
                    *(state.floor, state.limit, state.budget, state.mode, self._data, *cells),
                ),
                state.rows,
            )
        )
        return left, entered

    @cached_property
    def _rates(self) -> tuple[CodeShape, Data]:
        return stages.shape_of(self._system.rates, self._system.states, self._system.held)

    @cached_property
    def _replay(self) -> Kernel:
        return self._compiler.kernel(_replay_source(self._rates[0]))

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        # Part of an accepted step is at least as accurate as the whole, so one step will do.
        kernel, states = self._replay, np.empty(x.shape)
        arguments = t, x, held, offsets, self._rates[1], states
        # NumPy takes as long as 15 scalar steps to start, and as one more for every 30 points.
        kernel.count(15 + len(t) // 30)
        if kernel.compiled is not None:
            try:
                kernel.compiled(np.arange(len(t)), *arguments)
                return states
            except MATH_ERRORS:
                pass
        firsts = range(0, len(t), _POINTS_AT_ONCE)
        kernel.plain([slice(first, first + _POINTS_AT_ONCE) for first in firsts], *arguments)
        return states

    def interpolant(self, t: float, x: State, held: State, span: float) -> Interpolant:
        shape, data = self._rates
        series = np.array(define(_dense_source(shape))(t, x, held, span, data))

        def states(offsets: Array) -> Array:
            shares = offsets[:, None] / (span or 1.0)
            return series.dot((shares**_POWERS_OF_SHARE * (1 - shares) ** _POWERS_OF_REST).T)

        return states
