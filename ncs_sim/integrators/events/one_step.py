"""The usual look ahead, as one generated function that numba can compile.

It takes one step of DOP853, and interpolates the rule's margin at nine Chebyshev points of the
step's dense output. It answers only where that polynomial, with a bound on its error, proves that
the margin stays negative or crosses zero once. Newton's method then finds the root on the margin
itself. Any other window is left to the search of `general`.
"""

from functools import lru_cache

import numpy as np

from ncs_sim.equations.codegen import as_tuple
from ncs_sim.equations.expressions import Expr, minus, names
from ncs_sim.integrators import stages, tableau
from ncs_sim.integrators.compiler import Kernel, KernelSource
from ncs_sim.integrators.events.bound_rule import BoundRule
from ncs_sim.integrators.program import Program
from ncs_sim.integrators.stages import CodeShape, Data, block, floats, listed

QUIET, UNDECIDED, TOO_LONG = -1.0, -2.0, -3.0
"""What a look gives in place of a root's offset. TOO_LONG: the step was not accurate enough."""

_POINTS = -np.cos(np.pi * np.arange(9) / 8)

_LOOK = """\
def generated(now, x, held, h, least_size, limit, grain, watch, data):
{unpack}
{step}
    natural = h * (9.0 if error < 1e-8 else 0.9 * error ** -0.125 if error < 1e5 else 0.2)
    if not error <= 0.01 or reach > limit:
        return {TOO_LONG}, natural, {end}, {no_memory}
{dense_output}
    if not watch:
        return {QUIET}, natural, {end}, {memory}
{margin_setup}
    values = []
    for share in {shares}:
{margin}
        values.append(value)
    g0, g1, g2, g3, g4, g5, g6, g7, g8 = values
    if g0 > 0.0:
        return 0.0, natural, {end}, {memory}

    # The interpolant is g4 + b1·s + ... + b8·s⁸ on [-1, 1], and c holds the sizes of b.
{powers}
    size = c1 + c2 + c3 + c4 + c5 + c6 + c7 + c8
    slack = 40.0 * (c7 / 64.0 + c8 / 128.0) + 1e-13 * (size + abs(g4))
    convex = 2.0 * b2 > {bend}
    monotone = c1 > {turn}
    found = {UNDECIDED}
    if slack < 1e-4 * (size + abs(g4)) and g0 < -slack:
        if g4 + size < -slack or (g8 < -slack and (convex or monotone)):
            found = {QUIET}
        elif g8 > slack and (convex or monotone):
            node = 1
            while values[node] <= 0.0:
                node += 1
            low, high = {shares}[node - 1], {shares}[node]
            share = low + (high - low) * values[node - 1] / (values[node - 1] - values[node])
            for _ in range(8):
{margin_again}
                s = 2.0 * share - 1.0
                slope = 2.0 * ({derivative})
                if not slope > 0.0:
                    break
                change = value / slope
                share -= change
                if not 0.0 <= share <= 1.0:
                    break
                # What is left is the square of the change, and the change times the slope's error.
                if {settled}:
                    found = share * h
                    break
    return found, natural, {end}, {memory}
"""


def _powers() -> list[str]:
    """The coefficients b, from the even and the odd part of the values g."""
    inverse = np.linalg.inv(np.vander(_POINTS, increasing=True)).tolist()
    lines = [f"even{j}, odd{j} = g{j} + g{8 - j} - 2.0 * g4, g{j} - g{8 - j}" for j in range(4)]
    for k in range(1, 9):
        terms = (
            f"{round(inverse[k][j], 13)!r} * {'odd' if k % 2 else 'even'}{j}" for j in range(4)
        )
        lines += [f"b{k} = {' + '.join(terms)}", f"c{k} = abs(b{k})"]
    return lines


def _derivative() -> str:
    text = "8.0 * b8"
    for k in range(7, 0, -1):
        text = f"{k}.0 * b{k} + s * ({text})"
    return text


@lru_cache(128)
def _source(
    shape: CodeShape, margin: CodeShape, own: int, shifted: bool, smooth: bool
) -> KernelSource:
    """The last `own` states are the rule's."""
    count, n = shape.states, shape.states - own
    data = (*shape.data, *margin.data, "own_slack", *stages.scale_names(n, shifted))
    scales = stages.state_scales(n, shifted)
    for i in range(n, count):
        rates = f"abs(k0_{i}) + abs(k11_{i})"
        scales.append(
            f"scale{i} = (abs(s{i}) + abs(z{i}) + h * ({rates})) * own_slack"
            f" + 100.0 * h * grain * sqrt({rates}) * per_tolerance + 1e-300"
        )
    seen = [i for i in range(count) if f"x{i}" in margin.needed]
    value = [
        "rest = 1.0 - share",
        *stages.clock(margin, "share * h"),
        *(f"x{i} = {stages.interpolated(i)}" for i in seen),
        *margin.lines,
        f"value = {margin.results[0]}",
    ]
    memory = [name for i in range(n, count) for name in stages.coefficients(i)]
    # At a kink the polynomial's slope may be far off, so there the change itself must vanish.
    leftover = "abs(change) * (abs(change) * size + slack) * 16.0 < 1e-12 * slope"
    text = _LOOK.format(
        unpack=block(stages.unpack_arguments(shape, data), 1),
        step=block([*stages.step(shape, tableau.DOP853), *scales, *stages.dop853_error(count)], 1),
        dense_output=block(stages.dense_output(shape, sorted({*seen, *range(n, count)})), 1),
        margin_setup=block(margin.setup, 1),
        margin=block(value, 2),
        margin_again=block(value, 4),
        shares=tuple(round((1 + point) / 2, 15) for point in _POINTS.tolist()),
        powers=block(_powers(), 1),
        bend=" + ".join(f"{k * (k - 1)}.0 * c{k}" for k in range(3, 9)),
        turn=" + ".join(f"{k}.0 * c{k}" for k in range(2, 9)),
        derivative=_derivative(),
        settled="abs(change) < 1e-11" + (f" or {leftover}" if smooth else ""),
        end=listed("z", n),
        memory=as_tuple(memory),
        no_memory=as_tuple(["0.0"] * len(memory)),
        QUIET=QUIET,
        UNDECIDED=UNDECIDED,
        TOO_LONG=TOO_LONG,
    )
    types = "f8", floats(count), floats(shape.held), *["f8"] * 4, "b1", floats(len(data))
    return KernelSource(text, types, shape.calls_python or margin.calls_python)


def make_look(bound: BoundRule, program: Program, tolerance: float) -> tuple[Kernel, Data]:
    """The function, and its last argument.

    It gives the root's offset or one of the three other answers, the natural step, the plant's
    state at the end, and the dense output of the rule's own states.
    """
    system, rule = bound.system, bound.rule
    own = zip(bound.rates, rule.states, names("eta", len(rule.states)), strict=True)
    rates: list[Expr] = [minus(rate, ("*", state.decay, name)) for rate, state, name in own]
    shape, data = stages.shape_of([*system.rates, *rates], bound.states, bound.held)
    margin, more = stages.shape_of([bound.margin], bound.states, bound.held, "_m")
    source = _source(shape, margin, len(rates), any(system.equilibrium), bound.smooth)
    scales = program.tolerance / tolerance, *stages.scale_data(system.equilibrium, tolerance)
    return program.compiler.kernel(source), (*data, *more, *scales)
