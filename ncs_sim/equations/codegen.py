"""Expression trees to straight-line Python.

The source is made of our own variable names, operators and float literals alone.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import OPERATIONS, Expr, variables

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
    """Statements that compute some trees, with constants folded and repeats computed once.

    `setup` depends on the `fixed` variables alone, so a loop may run it once and `lines` often.
    `results` are the expressions of the trees after both.
    """

    def __init__(self, trees: Sequence[Expr], fixed: Collection[str] = ()) -> None:
        self.setup: list[str] = []
        self.lines: list[str] = []
        self.functions: dict[str, Any] = {}
        self._fixed = fixed
        self._nodes: list[tuple[Any, ...]] = []
        self._steady: list[bool] = []
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._seen: dict[int, int] = {}
        self._uses: Counter[int] = Counter()
        self._text: dict[int, str] = {}
        roots = [self._number(tree) for tree in trees]
        self._uses.update(roots)
        self.results = [self._write(root) for root in roots]

    def _number(self, tree: Any) -> int:
        """The index of the simplified node; equal subtrees get the same one."""
        if not isinstance(tree, tuple):
            kind = "name" if isinstance(tree, str) else "function" if callable(tree) else "number"
            return self._intern((kind, tree), kind != "name" or tree in self._fixed)
        if id(tree) not in self._seen:
            self._seen[id(tree)] = self._simplified(tree[0], [*map(self._number, tree[1:])])
        return self._seen[id(tree)]

    def _intern(self, node: tuple[Any, ...], steady: bool) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self._nodes)
            self._nodes.append(node)
            self._steady.append(steady)
            if node[0] not in ("name", "function", "number"):
                self._uses.update(node[1:])
        return self._numbers[node]

    def _value(self, index: int) -> Any:
        return self._nodes[index][1] if self._nodes[index][0] == "number" else None

    def _simplified(self, operation: str, operands: list[int]) -> int:
        values = [self._value(index) for index in operands]
        if None not in values:
            try:
                if math.isfinite(constant := OPERATIONS[operation](*values)):
                    return self._number(constant)
            except MATH_ERRORS:
                pass  # left for the run to meet and report
        neutral = {"+": 0.0, "*": 1.0}.get(operation, math.nan)
        if neutral in values:
            return operands[1 - values.index(neutral)]
        if operation == "*" and 0.0 in values:
            return self._number(0.0)
        if operation == "^" and values[1] == 2.0:
            return self._simplified("*", [operands[0]] * 2)
        return self._intern((operation, *operands), all(self._steady[k] for k in operands))

    def _write(self, index: int, depth: int = 0, inside_steady: bool = False) -> str:
        operation, *operands = self._nodes[index]
        if operation == "name":
            return operands[0]
        if operation == "number":
            return f"({float(operands[0])!r})"
        if operation == "function":
            self.functions[f"function{index}"] = operands[0]
            return f"function{index}"
        if index in self._text:
            return self._text[index]
        steady = self._steady[index]
        named = self._uses[index] > 1 or depth > _MAX_NESTING or (steady and not inside_steady)
        depth = 0 if named else depth + 1
        if operation == "+" and self._nodes[operands[1]][0] == "neg":
            operation, operands[1] = "-", self._nodes[operands[1]][1]
        parts = [self._write(operand, depth, steady) for operand in operands]
        exponent = self._value(operands[1]) if operation == "^" else None
        if operation in ("+", "-", "*", "/"):
            text = f"({parts[0]} {operation} {parts[1]})"
        elif operation == "neg":
            text = f"(-{parts[0]})"
        elif operation == "item":
            text = f"{parts[0]}[{int(self._value(operands[1]))}]"
        elif exponent is not None and float(exponent).is_integer():
            text = f"({parts[0]} ** {parts[1]})"
        else:  # ** would give a complex number where this raises
            text = f"{'power' if operation == '^' else operation}({', '.join(parts)})"
        if named:
            (self.setup if steady else self.lines).append(f"v{index} = {text}")
            text = self._text[index] = f"v{index}"
        return text

    def define(self, source: Sequence[str], vector: bool = False) -> Callable[..., Any]:
        """The function `generated` that the lines of `source` define."""
        namespace = {**(_VECTOR if vector else _SCALAR), **self.functions}
        exec(_compiled("\n".join(source)), namespace)
        return namespace["generated"]


@lru_cache(maxsize=512)
def _compiled(source: str) -> CodeType:
    return compile(source, "<equations>", "exec")


def as_tuple(items: Sequence[str]) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"


def indented(lines: Sequence[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line for line in lines]


def compile_trees(
    trees: Sequence[Expr], *arguments: str | Sequence[str], vector: bool = False
) -> Callable[..., Any]:
    """A function that returns the trees' values as a tuple.

    Each argument is one variable or a sequence of them. With `vector` the variables may be
    arrays, and a point outside the domain gives NaN instead of raising.
    """
    code = Code(trees)
    heads = [name if isinstance(name, str) else f"group{k}" for k, name in enumerate(arguments)]
    body = [
        f"{as_tuple(group)} = group{k}"
        for k, group in enumerate(arguments)
        if group and not isinstance(group, str)
    ]
    body += [*code.setup, *code.lines, f"return {as_tuple(code.results)}"]
    return code.define([f"def generated({', '.join(heads)}):", *indented(body)], vector)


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
