"""Expression trees to straight-line Python.

The source is made of our own variable names, operators and whole exponents alone. The numbers of
the equations reach it as data, so loops that differ only in their parameters share their code.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import OPERATIONS, Expr, variables
from ncs_sim.equations.simplify import simplify

Function: TypeAlias = Callable[..., Any]
"""Generated code, whose arguments and results depend on its trees."""

MATH_ERRORS = (ArithmeticError, ValueError)
_MAX_NESTING = 20  # Python's own parser gives up at 200


def _call_pointwise(function: Callable[..., list[float]], *operands: Any) -> Any:
    points = np.broadcast_arrays(*map(np.atleast_1d, operands))
    return np.array([function(*point) for point in np.transpose(points).tolist()]).T


_SCALAR: dict[str, Any] = {
    **OPERATIONS,
    "power": math.pow,
    "call": lambda function, *operands: function(*operands),
}
_VECTOR: dict[str, Any] = {
    **{name: getattr(np, name) for name in OPERATIONS if hasattr(np, name)},
    "min": np.minimum,
    "max": np.maximum,
    "step": lambda value: np.heaviside(value, 1.0),
    "power": np.power,
    "call": _call_pointwise,
}


class Code:
    """Statements that compute some trees, with repeats computed once.

    `setup` depends on the `fixed` variables alone, so a loop may run it once and `lines` often.
    `results` are the expressions of the trees after both. The trees' numbers and Python functions
    are named in `data`, so equations that differ only in their numbers give the same text.
    Every name that the code makes up begins with `tag`.
    """

    def __init__(self, trees: Sequence[Expr], fixed: Collection[str] = (), tag: str = "_") -> None:
        self.setup: list[str] = []
        self.lines: list[str] = []
        self.data: dict[float | Function, str] = {}
        self._fixed, self._tag = fixed, tag
        self._uses: Counter[int] = Counter()
        self._steady: dict[int, bool] = {}
        self._text: dict[int, str] = {}
        roots = simplify(trees, share_mirrors=True)
        for root in roots:
            self._survey(root)
        self.results = [self._write(root) for root in roots]

    def _survey(self, node: Expr) -> bool:
        """Count a use of the node. Returns whether it depends on fixed variables alone."""
        if not isinstance(node, tuple):
            return not isinstance(node, str) or node in self._fixed
        self._uses[id(node)] += 1
        if id(node) not in self._steady:
            self._steady[id(node)] = False not in [self._survey(part) for part in node[1:]]
        return self._steady[id(node)]

    def _leaf(self, node: float | str | Function) -> str:
        if isinstance(node, str):
            return node
        if isinstance(node, float) and node in (0.0, 1.0):
            return repr(abs(node))
        return self.data.setdefault(node, f"{self._tag}p{len(self.data)}")

    def _write(self, node: Expr, depth: int = 0, inside_steady: bool = False) -> str:
        if not isinstance(node, tuple):
            return self._leaf(node)
        if id(node) in self._text:
            return self._text[id(node)]
        operation, *operands = node
        steady = self._steady[id(node)]
        named = self._uses[id(node)] > 1 or depth > _MAX_NESTING or (steady and not inside_steady)
        last = operands[-1]
        if operation == "+" and isinstance(last, tuple) and last[0] == "neg":
            operation, operands[1] = "-", last[1]
        whole = operation in ("^", "item") and isinstance(last, float) and last.is_integer()
        parts = [
            self._write(operand, 0 if named else depth + 1, steady)
            for operand in operands[: 1 if whole else None]
        ]
        if operation in ("+", "-", "*", "/"):
            text = f"({parts[0]} {operation} {parts[1]})"
        elif operation == "neg":
            text = f"(-{parts[0]})"
        elif operation == "item":
            text = f"{parts[0]}[{int(last)}]"
        elif whole:
            text = f"({parts[0]} ** {last!r})"
        else:  # ** would give a complex number where this raises
            text = f"{'power' if operation == '^' else operation}({', '.join(parts)})"
        if not named:
            return text
        name = self._text[id(node)] = f"{self._tag}v{len(self._text)}"
        (self.setup if steady else self.lines).append(f"{name} = {text}")
        return name


@lru_cache(maxsize=512)
def define(source: str, vector: bool = False) -> Function:
    """The function `generated` that the source defines."""
    namespace = dict(_VECTOR if vector else _SCALAR)
    exec(compile(source, "<equations>", "exec"), namespace)
    return namespace["generated"]


def as_tuple(items: Sequence[str]) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"


def unpacked(targets: Sequence[str], source: str) -> list[str]:
    """The line that gives a name to each entry of `source`, if it has any."""
    return [f"{as_tuple(targets)} = {source}"] if targets else []


def indented(lines: Sequence[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line for line in lines]


def compile_trees(
    trees: Sequence[Expr], *arguments: str | Sequence[str], vector: bool = False
) -> Function:
    """A function that returns the trees' values as a tuple.

    Each argument is one variable or a sequence of them. With `vector` the variables may be
    arrays, and a point outside the domain gives NaN instead of raising.
    """
    code = Code(trees)
    heads = [name if isinstance(name, str) else f"group{k}" for k, name in enumerate(arguments)]
    body = []
    for head, group in zip(heads, arguments, strict=True):
        body += [] if isinstance(group, str) else unpacked(group, head)
    body += [*code.setup, *code.lines, f"return {as_tuple(code.results)}"]
    # The outer function binds the numbers, so that Python compiles each shape only once.
    source = [
        f"def generated({', '.join(code.data.values())}):",
        *indented([f"def values({', '.join(heads)}):", *indented(body), "return values"]),
    ]
    return define("\n".join(source), vector)(*code.data)


def stacked(values: Sequence[Any], count: int) -> Array:
    """Rows of `count` points, from a vector function's results, some of which may be scalars."""
    table = np.empty((len(values), count))
    for row, value in enumerate(values):
        table[row] = value
    return table


def values_at(trees: Sequence[Expr], point: Mapping[str, float]) -> Array:
    """The trees at `point`, where absent variables are zero; NaN outside their domain."""
    known = sorted(variables(*trees))
    try:
        return np.array(compile_trees(trees, known)([point.get(name, 0.0) for name in known]))
    except MATH_ERRORS:
        return np.full(len(trees), math.nan)


def jacobian(trees: Sequence[Expr], by: Sequence[str], point: Mapping[str, float]) -> Array:
    """Central differences at `point`, where absent variables are zero. For design, not proof."""
    known = sorted(variables(*trees) | set(by))
    values = np.array([[point.get(name, 0.0)] * 2 * len(by) for name in known])
    steps = np.array([2.0 ** round(math.log2(max(abs(point.get(n, 0.0)), 1)) - 20) for n in by])
    for column, (name, step) in enumerate(zip(by, steps, strict=True)):
        values[known.index(name), 2 * column : 2 * column + 2] += (step, -step)
    with np.errstate(all="ignore"):
        try:
            table = stacked(compile_trees(trees, known, vector=True)(values), 2 * len(by))
        except MATH_ERRORS:
            return np.full((len(trees), len(by)), math.nan)
        return (table[:, ::2] - table[:, 1::2]) / (2 * steps)
