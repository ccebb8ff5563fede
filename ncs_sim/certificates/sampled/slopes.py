"""The slopes of equations: exact where they are linear, and otherwise at one point."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.enclosure.ranges import slope_ranges
from ncs_sim.certificates.family import Unprovable
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import Expr, uses, variables
from ncs_sim.equations.simplify import simplify


class AffineMap(NamedTuple):
    """slopes·variables, plus a part that depends on none of them."""

    slopes: Array
    has_offset: bool


def _affine(
    tree: Expr, units: Mapping[str, Array], known: dict[int, AffineMap | None]
) -> AffineMap | None:
    nothing = 0 * next(iter(units.values()))
    if not isinstance(tree, tuple):
        if isinstance(tree, str) and tree in units:
            return AffineMap(units[tree], False)
        return AffineMap(nothing, tree != 0.0)
    if id(tree) not in known:
        operation, *operands = tree
        parts = [_affine(operand, units, known) for operand in operands]
        found = [part for part in parts if part is not None]
        numbers = [operand for operand in operands if isinstance(operand, float)]
        result = None
        if len(found) < len(parts):
            pass
        elif operation == "+":
            result = AffineMap(found[0].slopes + found[1].slopes, any(f.has_offset for f in found))
        elif operation == "neg":
            result = AffineMap(-found[0].slopes, found[0].has_offset)
        elif not any(part.slopes.any() for part in found):
            result = AffineMap(nothing, True)
        elif operation == "*" and numbers:
            other = found[isinstance(operands[0], float)]
            result = AffineMap(numbers[0] * other.slopes, other.has_offset)
        elif operation == "/" and isinstance(operands[1], float) and operands[1]:
            result = AffineMap(found[0].slopes / operands[1], found[0].has_offset)
        elif operation == "^" and operands[1] == 1.0:
            result = found[0]
        known[id(tree)] = result
    return known[id(tree)]


def affine(trees: Sequence[Expr], by: Sequence[str]) -> AffineMap | None:
    """The trees as one matrix, if each is linear in these variables, with constant slopes."""
    units, simple = dict(zip(by, np.eye(len(by)), strict=True)), simplify(trees)
    known: dict[int, AffineMap | None] = {}
    rows = [row for tree in simple if (row := _affine(tree, units, known)) is not None]
    if len(rows) < len(trees):
        return None
    slopes = np.reshape([row.slopes for row in rows], (len(rows), len(by)))
    return AffineMap(slopes, any(row.has_offset for row in rows))


def slopes_at(trees: Sequence[Expr], by: Sequence[str], point: Mapping[str, float]) -> Array:
    """The Jacobian. Raises Unprovable unless it is continuous at the point."""
    if uses(["call"], *trees):
        raise Unprovable("a Python callable cannot be differentiated; type the equations")
    trees = simplify(trees)
    if "t" in variables(*trees):
        raise Unprovable("the equations change with t, so the sampled loop has no fixed matrix")

    def enclosed(radius: float) -> tuple[Array, Array]:
        reach = {name: radius * max(abs(value), 1e-3) for name, value in point.items()}
        box = {name: (value - reach[name], value + reach[name]) for name, value in point.items()}
        low, high = slope_ranges(trees, by, box)
        return (low + high) / 2, high - low

    # Across a kink the range of slopes stays wide, however small the box.
    (slopes, _), (_, narrow), (_, wide) = map(enclosed, (0.0, 1e-12, 1e-9))
    rounding = 1e-11 * np.abs(slopes).max(axis=1, keepdims=True, initial=0.0) + 1e-290
    if not (np.isfinite(wide).all() and np.all(narrow <= wide / 10 + rounding)):
        raise Unprovable(
            "the equations have a kink or a jump at the equilibrium, so their linearisation "
            "says nothing"
        )
    # What cannot be told from zero is zero, or a loop with no linear part would seem to have one.
    return np.where(np.abs(slopes) <= narrow, 0.0, slopes)
