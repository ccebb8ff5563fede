"""The text of Runge-Kutta steps, written out as straight-line Python for one shape of equations.

On a small system this is some thirty times quicker than array arithmetic, and numba can compile
it as it stands. A step of length h goes from s0, s1, ... at the time `now` to z0, z1, ..., and
k3_1 is the rate of the state 1 at the stage 3.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ncs_sim.equations.codegen import Code, Function, as_tuple, indented, unpacked
from ncs_sim.equations.expressions import Expr, names, substitute, variables
from ncs_sim.integrators import tableau
from ncs_sim.systems.ode import State

Data = tuple[float | Function, ...]
"""The numbers of one system, and the users' functions that it calls."""


@dataclass(frozen=True)
class CodeShape:
    """Equations without their numbers, in t, offset (t − now), x0, x1, ... and held0, held1, ..."""

    states: int
    held: int
    data: tuple[str, ...]
    setup: tuple[str, ...]
    lines: tuple[str, ...]
    results: tuple[str, ...]
    needed: frozenset[str]
    calls_python: bool


def shape_of(
    trees: Sequence[Expr], states: Sequence[str], held: Sequence[str], tag: str = "_"
) -> tuple[CodeShape, Data]:
    own_held = names("held", len(held))
    trees = substitute(
        trees, dict(zip((*states, *held), names("x", len(states)) + own_held, strict=True))
    )
    code = Code(trees, own_held, tag)
    shape = CodeShape(
        len(states),
        len(held),
        tuple(code.data.values()),
        tuple(code.setup),
        tuple(code.lines),
        tuple(code.results),
        frozenset(variables(*trees)),
        any(map(callable, code.data)),
    )
    return shape, tuple(code.data)


def block(lines: Sequence[str], levels: int) -> str:
    return "\n".join(indented(lines, levels))


def listed(letter: str, count: int) -> str:
    return as_tuple(names(letter, count))


def floats(count: int) -> str:
    """Numba's type for a tuple of so many."""
    return f"UniTuple(f8, {count})" if count else "Tuple(())"


def unpack_arguments(shape: CodeShape, data: Sequence[str]) -> list[str]:
    """Names for the entries of the arguments x, held and data."""
    return [
        *unpacked(names("s", shape.states), "x"),
        *unpacked(names("held", shape.held), "held"),
        *unpacked(data, "data"),
    ]


def mix(weights: Sequence[float], column: int) -> str:
    return " + ".join(f"{w!r} * k{stage}_{column}" for stage, w in enumerate(weights) if w)


def clock(shape: CodeShape, offset: str) -> list[str]:
    """The time at `offset` into the step, if the equations use it."""
    lines = [f"t = now + {offset}"] if "t" in shape.needed else []
    return [*lines, f"offset = {offset}"] if "offset" in shape.needed else lines


def _stage(
    shape: CodeShape, stage: int, node: float, weights: Sequence[float], results: int
) -> list[str]:
    lines = clock(shape, f"{node!r} * h")
    lines += [
        f"x{i} = s{i}" + (f" + h * ({mix(weights, i)})" if stage else "")
        for i in range(shape.states)
        if f"x{i}" in shape.needed
    ]
    rates = enumerate(shape.results[:results])
    return [*lines, *shape.lines, *(f"k{stage}_{i} = {text}" for i, text in rates)]


def step(shape: CodeShape, method: tableau.Method) -> list[str]:
    """One step. Results past the states' rates are integrands, and m is each one's mean."""
    lines = list(shape.setup)
    for stage, weights in enumerate(method.stages):
        # No stage depends on an integral, so only the weighted ones compute it.
        weighted = method.weights[stage] or method.error[stage]
        results = len(shape.results) if weighted else shape.states
        lines += _stage(shape, stage, method.nodes[stage], weights, results)
    lines += [f"m{i} = {mix(method.weights, i)}" for i in range(len(shape.results))]
    return lines + [f"z{i} = s{i} + h * m{i}" for i in range(shape.states)]


def state_scales(count: int, shifted: bool) -> list[str]:
    """What the first states' errors are relative to, and `reach`, the sum of their sizes."""
    shifts = [f" - centre{i}" if shifted else "" for i in range(count)]
    return [
        *(f"a{i} = abs(z{i}{shift})" for i, shift in enumerate(shifts)),
        f"size = {' + '.join(names('a', count))}",
        "reach = " + (" + ".join(f"abs(z{i})" for i in range(count)) if shifted else "size"),
        "base = least_size + 1e-4 * size" + (" + rounding" if shifted else ""),
        *(f"scale{i} = 0.5 * (abs(s{i}{shift}) + a{i}) + base" for i, shift in enumerate(shifts)),
    ]


def scale_names(count: int, shifted: bool) -> tuple[str, ...]:
    """The data that the scales and errors need."""
    return ("per_tolerance", *(("rounding", *names("centre", count)) if shifted else ()))


def scale_data(equilibrium: State, tolerance: float) -> State:
    rounding = 1e-14 / tolerance * sum(map(abs, equilibrium))
    return (1 / tolerance, *((rounding, *equilibrium) if any(equilibrium) else ()))


def _squares(letter: str, count: int) -> str:
    return " + ".join(f"{name} * {name}" for name in names(letter, count))


def _estimates(method: tableau.Method, count: int) -> list[str]:
    return [f"e{i} = ({mix(method.error, i)}) / scale{i}" for i in range(count)]


def merson_error(count: int) -> list[str]:
    """The `error` of a step, in tolerances. It is NaN if the state has overflowed."""
    error = f"error = h * sqrt({_squares('e', count)}) * 10.0 * per_tolerance + 0.0 * size"
    return [*_estimates(tableau.MERSON, count), error]


def dop853_error(count: int) -> list[str]:
    """The same, by Hairer's blend of the estimates of order 5 and 3."""
    lower = [w - e for w, e in zip(tableau.WEIGHTS, tableau.ERROR_3, strict=True)]
    lower = [w if abs(w) > 1e-12 else 0.0 for w in lower]
    return [
        *_estimates(tableau.DOP853, count),
        *(f"f{i} = (m{i} - ({mix(lower, i)})) / scale{i}" for i in range(count)),
        f"fifth = {_squares('e', count)}",
        f"blend = fifth / (sqrt(fifth + 0.01 * ({_squares('f', count)})) + 1e-300)",
        "error = h * blend * per_tolerance + 0.0 * size",
    ]


def dense_output(shape: CodeShape, columns: Iterable[int]) -> list[str]:
    """After a step of DOP853: the coefficients of these states' interpolants."""
    lines = []
    extra = zip(tableau.DENSE_NODES, tableau.DENSE_STAGES, strict=True)
    for stage, (node, weights) in enumerate(extra, len(tableau.NODES)):
        lines += _stage(shape, stage, node, weights, shape.states)
    for i in columns:
        lines += [
            f"d0_{i} = h * m{i}",
            f"d1_{i} = h * (k0_{i} - m{i})",
            f"d2_{i} = h * (2.0 * m{i} - k0_{i} - k12_{i})",
            *(f"d{k}_{i} = h * ({mix(row, i)})" for k, row in enumerate(tableau.DENSE_WEIGHTS, 3)),
        ]
    return lines


def coefficients(column: int) -> list[str]:
    """Those of one state's interpolant, in the order that `interpolate` takes."""
    return [f"s{column}", *(f"d{k}_{column}" for k in range(7))]


def interpolated(column: int) -> str:
    """A state at a `share` of the step, where `rest` is 1 − share."""
    *outer, text = coefficients(column)
    for k, name in reversed(list(enumerate(outer))):
        text = f"{name} + {'rest' if k % 2 else 'share'} * ({text})"
    return text


def interpolate(d: Sequence[float], share: float) -> float:
    """The same, from the coefficients' values."""
    rest = 1 - share
    inner = d[4] + share * (d[5] + rest * (d[6] + share * d[7]))
    return d[0] + share * (d[1] + rest * (d[2] + share * (d[3] + rest * inner)))
