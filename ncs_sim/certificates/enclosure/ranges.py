"""The ranges of expression trees, and of their slopes, while each variable stays in an interval.

The ends of an interval may be arrays, so that many boxes are enclosed at once. NaN marks a box in
which a tree may be undefined, or holds a Python function.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from ncs_sim.certificates.enclosure import intervals
from ncs_sim.certificates.enclosure.intervals import End, Interval
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import JUMPING, OPERATIONS, Expr, minus
from ncs_sim.equations.table import TabulatedSignal, table_of

_UNKNOWN = (np.float64(math.nan), np.float64(math.nan))
_OPERANDS = "abc"
_ABOVE, _BELOW = ("step", minus("a", "b")), ("step", minus("c", "a"))
_ROOT = ("^", minus(1.0, ("^", "a", 2.0)), -0.5)
_RADIUS = ("+", ("^", "a", 2.0), ("^", "b", 2.0))
# Each operation's derivatives by its operands a, b and c. Across a kink, a step is enclosed by
# [0, 1], which holds every slope between the two sides.
_PARTIALS: dict[str, tuple[Expr, ...]] = {
    "+": (1.0, 1.0),
    "neg": (-1.0,),
    "*": ("b", "a"),
    "/": (("/", 1.0, "b"), ("neg", ("/", "a", ("^", "b", 2.0)))),
    "^": (("*", "b", ("^", "a", "c")), ("*", ("^", "a", "b"), ("log", "a"))),
    "abs": (("sign", "a"),),
    "max": (_ABOVE, minus(1.0, _ABOVE)),
    "min": (minus(1.0, _ABOVE), _ABOVE),
    "clip": (("*", _ABOVE, _BELOW), minus(1.0, _ABOVE), ("*", _ABOVE, minus(1.0, _BELOW))),
    "sin": (("cos", "a"),),
    "cos": (("neg", ("sin", "a")),),
    "tan": (("^", ("cos", "a"), -2.0),),
    "asin": (_ROOT,),
    "acos": (("neg", _ROOT),),
    "atan": (("/", 1.0, ("+", 1.0, ("^", "a", 2.0))),),
    "atan2": (("/", "b", _RADIUS), ("neg", ("/", "a", _RADIUS))),
    "sinh": (("cosh", "a"),),
    "cosh": (("sinh", "a"),),
    "tanh": (("^", ("cosh", "a"), -2.0),),
    "exp": (("exp", "a"),),
    "log": (("/", 1.0, "a"),),
    "sqrt": (("*", 0.5, ("^", "a", -0.5)),),
}


class Box(NamedTuple):
    """All points between two corners. Axis 0 counts the coordinates."""

    low: Array
    high: Array

    @classmethod
    def at(cls, point: Sequence[float] | Array) -> Self:
        return cls(np.array(point, dtype=float), np.array(point, dtype=float))

    def hull(self, other: "Box") -> "Box":
        return Box(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def named(self, names: Sequence[str]) -> dict[str, Interval]:
        """The first coordinates, as the intervals of these variables."""
        return dict(zip(names, zip(self.low, self.high, strict=True), strict=False))


def _is_number(interval: Interval) -> bool:
    return np.ndim(interval[0]) == 0 and bool(interval[0] == interval[1])


def _apply(operation: str, operands: Sequence[Interval]) -> Interval:
    first, last = operands[0], operands[-1]
    match operation:
        case "+":
            return intervals.add(first, last)
        case "neg":
            return -first[1], -first[0]
        case "*":
            return intervals.multiply(first, last)
        case "/":
            return intervals.multiply(first, intervals.power(last, -1))
        case "^" if _is_number(last):
            return intervals.power(first, float(last[0])) if last[0] else (1.0, 1.0)
        case "^":
            return _apply("exp", [intervals.multiply(last, _apply("log", [first]))])
        case "sqrt":
            return intervals.power(first, 0.5)
        case "min" | "max":
            pick = np.minimum if operation == "min" else np.maximum
            return pick(first[0], last[0]), pick(first[1], last[1])
        case "clip":
            # With crossed limits the value is one of them, so it may be as high as the lower limit.
            low, high = _apply("min", [_apply("max", operands[:2]), last])
            return low, np.maximum(high, operands[1][1])
        case "step":
            return np.heaviside(first[0], 1.0), np.heaviside(first[1], 1.0)
        case "floor" | "sign":
            stairs = np.floor if operation == "floor" else np.sign
            return stairs(first[0]), stairs(first[1])
        case "atan2":
            low, high = _apply("atan", [_apply("/", operands)])
            right = last[0] > 0
            return np.where(right, low, -3.1415927), np.where(right, high, 3.1415927)
    return intervals.apply(operation, first)


def _table_range(table: TabulatedSignal, early: End, late: End) -> Interval:
    """A measured signal takes its extremes at its rows, or at the ends of the span."""
    first, last = (np.ravel(np.searchsorted(table.times, t, "right")) for t in (early, late))
    ends = table.at(np.asarray(early)), table.at(np.minimum(late, table.times[-1]))
    # Just before a row the signal may have another value than at it.
    before = table.values + table.slopes * np.diff(table.times, append=table.times[-1])
    bounds = []
    for pick in (np.minimum, np.maximum):
        rows = np.append(pick(table.values, np.roll(before, 1)), 0.0)
        within = pick.reduceat(rows, np.column_stack([first, last]).ravel())[::2]
        at_ends = np.ravel(pick(*ends))
        bounds.append(np.where(first < last, pick(at_ends, within), at_ends))
    return intervals.outward(*(bound.reshape(np.shape(early)) for bound in bounds))


class _Enclosure:
    """One pass over some trees, in which each shared subtree is enclosed once."""

    def __init__(self, values: Mapping[str, Interval]) -> None:
        self._values = values
        self._ranges: dict[int, Interval] = {}
        self._gradients: dict[int, Interval | None] = {}

    def range(self, tree: Expr) -> Interval:
        if isinstance(tree, str):
            return self._values.get(tree, _UNKNOWN)
        if not isinstance(tree, tuple):
            return np.float64(tree), np.float64(tree)
        if (table := table_of(tree)) is not None:
            return _table_range(table, *self.range("t"))
        if tree[0] not in OPERATIONS:
            return _UNKNOWN
        if id(tree) not in self._ranges:
            self._ranges[id(tree)] = _apply(tree[0], [self.range(part) for part in tree[1:]])
        return self._ranges[id(tree)]

    def gradient(self, tree: Expr, units: Mapping[str, Array]) -> Interval | None:
        """The slopes by the variables of `units`; None if the tree holds none of them."""
        if not isinstance(tree, tuple):
            return (units[tree], units[tree]) if isinstance(tree, str) and tree in units else None
        if tree[0] not in OPERATIONS:
            return _UNKNOWN
        if id(tree) not in self._gradients:
            total = None
            for place, part in enumerate(tree[1:]):
                if (inner := self.gradient(part, units)) is not None:
                    term = intervals.multiply(self._partial(tree, place), inner)
                    total = term if total is None else intervals.add(total, term)
            self._gradients[id(tree)] = total
        return self._gradients[id(tree)]

    def _partial(self, tree: tuple[Expr, ...], place: int) -> Interval:
        operation = str(tree[0])
        if operation in JUMPING:
            return (0.0, 0.0) if _is_number(self.range(tree)) else _UNKNOWN
        operands = dict(zip(_OPERANDS, map(self.range, tree[1:]), strict=False))
        if operation == "atan2" and not (operands["b"][0] > 0 or math.prod(operands["a"]) > 0):
            return _UNKNOWN  # the box may reach across the cut
        if operation == "^":
            # A whole exponent must stay exactly whole, or a negative base would be undefined.
            operands["c"] = operands["b"][0] - 1, operands["b"][1] - 1
        return _Enclosure(operands).range(_PARTIALS[operation][place])


@np.errstate(all="ignore")
def ranges(trees: Sequence[Expr], values: Mapping[str, Interval]) -> Box:
    """The least and the largest value of each tree."""
    enclosure = _Enclosure(values)
    shape = np.broadcast_shapes(*(np.shape(low) for low, _ in values.values()))
    box = Box(np.empty((len(trees), *shape)), np.empty((len(trees), *shape)))
    for row, tree in enumerate(trees):
        box.low[row], box.high[row] = enclosure.range(tree)
    return box


@np.errstate(all="ignore")
def slope_ranges(trees: Sequence[Expr], by: Sequence[str], values: Mapping[str, Interval]) -> Box:
    """Bounds on the Jacobian over one box, with a row for each tree."""
    enclosure, units = _Enclosure(values), dict(zip(by, np.eye(len(by)), strict=True))
    box = Box(np.zeros((len(trees), len(by))), np.zeros((len(trees), len(by))))
    for row, tree in enumerate(trees):
        box.low[row], box.high[row] = enclosure.gradient(tree, units) or (0.0, 0.0)
    return box


def largest_norm(
    trees: Sequence[Expr], start: float, stop: float, enough: float, given: Mapping[str, Interval]
) -> Interval:
    """Bounds on the largest Euclidean norm of a signal of t in [start, stop].

    They are refined until they show on which side of `enough` it lies, or a budget is spent.
    Other variables lie anywhere in their `given` intervals.
    """
    edges = np.linspace(start, stop, 1025)
    early, late, seen, proved = edges[:-1], edges[1:], 0.0, 0.0
    for _ in range(12):
        middle = (early + late) / 2
        low, high = ranges(trees, {**given, "t": (middle, middle)})
        seen = np.fmax.reduce(_norms(np.maximum(np.maximum(low, -high), 0.0)), initial=seen)
        peaks = _norms(np.abs(ranges(trees, {**given, "t": (early, late)})).max(axis=0))
        # Once `enough` is passed, only cells that may beat the highest point so far still matter.
        doubtful = ~(peaks <= (enough if seen <= enough else seen * 1.0001))
        proved = peaks[~doubtful].max(initial=proved)
        if not 0 < doubtful.sum() <= 50_000:
            break
        cuts = np.linspace(early[doubtful], late[doubtful], 9)
        early, late = cuts[:-1].ravel(), cuts[1:].ravel()
    return float(seen), float(peaks[doubtful].max(initial=proved))


@np.errstate(all="ignore")
def _norms(columns: Array) -> Array:
    return np.linalg.norm(columns, axis=0)
