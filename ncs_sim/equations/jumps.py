"""Finds where functions of time jump, so that no integration step crosses a jump.

A part of an equation that is constant between jumps, such as step(t − 1), becomes a held value
that changes only between steps. So do the level and the slope of a table's present segment.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core import limits
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees, stacked
from ncs_sim.equations.expressions import JUMPING, Expr, uses, walk
from ncs_sim.equations.segments import Segments, as_segments, is_slope

Ticks = NDArray[np.int64]
SLOPE = "slope"
"""What the name of a held value begins with if it is the slope of a table."""
_GRID = 1 << 15
_CONSTANT, _STEPWISE, _SMOOTH, _STATEFUL = range(4)


class TimeParts:
    """Rewrites trees, and collects their parts that depend on time alone."""

    def __init__(self) -> None:
        self.stepwise: dict[Expr, str] = {}
        self.smooth: dict[Expr, None] = {}
        self._kinds: dict[int, int] = {}
        self._frozen: dict[int, Expr] = {}
        self._expanded: dict[int, Expr] = {}
        self._alive: list[Expr] = []  # ids are only unique while their objects live

    def _kind(self, node: Expr) -> int:
        if not isinstance(node, tuple):
            return _SMOOTH if node == "t" else _STATEFUL if isinstance(node, str) else _CONSTANT
        if id(node) not in self._kinds:
            kind = max(map(self._kind, node[1:]))
            if kind == _SMOOTH and (node[0] in JUMPING or isinstance(node[1], Segments)):
                kind = _STEPWISE
            self._kinds[id(node)] = kind
        return self._kinds[id(node)]

    def _with_segments(self, node: Expr) -> Expr:
        if not isinstance(node, tuple):
            return node
        if id(node) not in self._expanded:
            segments = as_segments(node)
            self._expanded[id(node)] = segments or (node[0], *map(self._with_segments, node[1:]))
        return self._expanded[id(node)]

    def freeze(self, tree: Expr) -> Expr:
        """The tree with a name in place of each part that is constant between jumps."""
        self._alive.append(tree)
        return self._freeze(self._with_segments(tree), outermost=True)

    def _freeze(self, node: Expr, outermost: bool) -> Expr:
        kind = self._kind(node)
        if kind == _CONSTANT or not isinstance(node, tuple):
            return node
        if kind == _STEPWISE:
            letter = SLOPE if is_slope(node) else "d"
            return self.stepwise.setdefault(node, f"{letter}{len(self.stepwise)}")
        if kind == _SMOOTH and outermost:
            self.smooth[node] = None
        if id(node) not in self._frozen:
            parts = [self._freeze(part, kind == _STATEFUL) for part in node[1:]]
            if node[0] == "*" and kind == _SMOOTH and uses(JUMPING, node):
                parts = [_defined_everywhere(part) for part in parts]
            self._frozen[id(node)] = (node[0], *parts)
        return self._frozen[id(node)]


def _defined_everywhere(node: Expr) -> Expr:
    """In step(t − 10)·exp(−100(t − 10)), the factor must not overflow while it is switched off."""
    if not isinstance(node, tuple) or node[0] == "call":
        return node
    parts = [_defined_everywhere(part) for part in node[1:]]
    if node[0] == "exp" and not (isinstance(parts[0], tuple) and parts[0][0] == "min"):
        parts = [("min", parts[0], 500.0)]
    return (node[0], *parts)


def over_time(trees: Sequence[Expr]) -> Callable[[Ticks], Array]:
    """The trees as a function of ticks, giving 0 where they are undefined."""
    function = compile_trees(trees, "t", vector=True)

    def values(ticks: Ticks) -> Array:
        with np.errstate(all="ignore"):
            try:
                table = stacked(function(to_seconds(ticks)), len(ticks))
            except MATH_ERRORS:
                return np.zeros((len(trees), len(ticks)))
        return np.where(np.isfinite(table), table, 0.0)

    return values


def _grid(end: int, count: int) -> Ticks:
    # Uneven, so that no period can hide between the points.
    index = np.arange(count)
    points = (index + index**2 * 0.6180339887498949 % 1 * 0.5) * (end / count)
    return np.unique(np.append(points.astype(np.int64), end))


def _too_many() -> ScenarioError:
    return ScenarioError(
        f"a signal jumps or turns more often than the limit of {limits.SIGNAL_JUMPS:,} times; "
        "slow it down, or shorten the duration"
    )


def _monotone_grid(argument: Callable[[Ticks], Array], end: int) -> Ticks:
    """Points between which the argument only rises or falls: a grid, and its turning points."""
    for count in (_GRID, _GRID << 3, _GRID << 6):
        grid = _grid(end, count)
        slope = np.sign(np.diff(argument(grid)[0]))
        turns = np.flatnonzero((slope[:-1] != slope[1:]) & (slope[:-1] != 0))
        if len(turns) < count / 8:
            break
    else:
        raise _too_many()
    low, high, sign = grid[turns], grid[turns + 2], slope[turns]
    while np.any(high - low > 2):
        third = (high - low) // 3
        rising = sign * (argument(high - third)[0] - argument(low + third)[0]) > 0
        low, high = np.where(rising, low + third, low), np.where(rising, high, high - third)
    return np.union1d(grid, (low + high) // 2)


def _changes(value: Callable[[Ticks], Array], grid: Ticks) -> Ticks:
    """The first tick of each new value, by bisection."""
    found, low, high = [grid[:0]], grid[:-1], grid[1:]
    while len(low):
        differs = value(low)[0] != value(high)[0]
        low, high = low[differs], high[differs]
        if len(low) + sum(map(len, found)) > limits.SIGNAL_JUMPS:
            raise _too_many()
        adjacent = high - low == 1
        found.append(high[adjacent])
        low, high = low[~adjacent], high[~adjacent]
        middle = (low + high) // 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return np.concatenate(found)


def jump_ticks(trees: Sequence[Expr], end: int) -> Ticks:
    """Every tick in (0, end] at which one of the stepwise trees may change."""
    jumps = np.zeros(0, np.int64)
    for table in {node for node in walk(*trees) if isinstance(node, Segments)}:
        jumps = np.union1d(jumps, table.ticks(end))
    if len(jumps) > limits.SIGNAL_JUMPS:
        raise _too_many()
    nodes = {node: None for node in walk(*trees) if isinstance(node, tuple) and node[0] in JUMPING}
    for node in sorted(nodes, key=lambda node: sum(1 for _ in walk(node))):  # inner ones first
        grid = _monotone_grid(over_time([node[1]]), end)
        if uses((*JUMPING, "call"), node[1]):
            grid = np.union1d(grid, np.concatenate([jumps, jumps - 1]))
        jumps = np.union1d(jumps, _changes(over_time([node]), grid))
    return jumps


@lru_cache(16)
def longest_safe_step(trees: tuple[Expr, ...], jumps: tuple[int, ...], end: int) -> float:
    """Seconds within which a smooth signal shows itself; a plant at rest could skip a pulse."""
    if not trees:
        return math.inf
    grid = _grid(end, _GRID >> 2)
    values = over_time(trees)(grid)
    unbroken = np.diff(np.searchsorted(jumps, grid, "right")) == 0
    with np.errstate(all="ignore"):
        slopes = np.max(np.abs(np.diff(values)) / np.diff(grid) * unbroken, axis=1)
        scales = np.ptp(values, axis=1) / slopes
    return 2 * to_seconds(float(np.min(scales, initial=math.inf, where=np.isfinite(scales))))
