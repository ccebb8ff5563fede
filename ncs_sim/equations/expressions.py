"""Expression trees: the one form in which typed equations are stored, compiled and proved.

A tree is a float, a variable's name, or a tuple (operation, *operands). Variables have names of
our own, such as "x0", so nothing that a user typed ever reaches generated code.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

Expr: TypeAlias = float | str | tuple[Any, ...]
"""Plain tuples, since they hash, pickle and match patterns as they are."""

OPERATIONS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "neg": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
    "clip": lambda value, low, high: low if value < low else high if value > high else value,
    "sign": lambda value: 1.0 if value > 0 else -1.0 if value < 0 else 0.0,
    "step": lambda value: 1.0 if value >= 0 else 0.0,
    "floor": lambda value: float(math.floor(value)),
    **{
        name: getattr(math, name)
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
            *("sinh", "cosh", "tanh", "exp", "log", "sqrt"),
        )
    },
}
JUMPING = ("sign", "step", "floor")
"""The operations that are constant between jumps."""
UNSMOOTH = (*JUMPING, "abs", "min", "max", "clip", "sqrt", "atan2", "call")

# Two more operations carry a user's Python function, which nothing can look inside:
# ("call", function, *operands) gives a sequence, and ("item", call, index) one entry of it.


@lru_cache(256)
def names(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{index}" for index in range(count))


def bound(prefix: str, trees: Sequence[Expr]) -> dict[str, Expr]:
    """For `substitute`: the variables prefix0, prefix1, ... stand for these trees."""
    return dict(zip(names(prefix, len(trees)), trees, strict=True))


def walk(*trees: Expr) -> Iterator[Expr]:
    """Every node, each shared subtree once."""
    seen, stack = set(), list(trees)
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            if isinstance(node, tuple):
                stack.extend(node[1:])


def variables(*trees: Expr) -> set[str]:
    return {node for node in walk(*trees) if isinstance(node, str)}


def uses(operations: Iterable[str], *trees: Expr) -> bool:
    wanted = set(operations)
    return any(isinstance(node, tuple) and node[0] in wanted for node in walk(*trees))


def substitute(trees: Iterable[Expr], values: Mapping[str, Expr]) -> tuple[Expr, ...]:
    """The trees with variables replaced, all at once."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if isinstance(node, str):
            return values.get(node, node)
        if not isinstance(node, tuple):
            return node
        if id(node) not in done:
            done[id(node)] = (node[0], *map(visit, node[1:]))
        return done[id(node)]

    kept = list(trees)  # ids are only unique while their objects live
    return tuple(map(visit, kept))


def evaluate(tree: Expr, values: Mapping[str, float]) -> float:
    """The value at one point. Raises ArithmeticError or ValueError outside the domain."""
    if isinstance(tree, str):
        return values[tree]
    if isinstance(tree, tuple):
        return OPERATIONS[tree[0]](*(evaluate(operand, values) for operand in tree[1:]))
    return tree


def total(terms: Sequence[Expr]) -> Expr:
    """A sum, balanced so that long ones stay shallow."""
    if len(terms) <= 1:
        return terms[0] if terms else 0.0
    half = (len(terms) + 1) // 2
    return ("+", total(terms[:half]), total(terms[half:]))


def minus(left: Expr, right: Expr) -> Expr:
    return left if right == 0.0 else ("+", left, ("neg", right))


def combination(weights: Iterable[float], terms: Iterable[Expr]) -> Expr:
    """The sum of weight × term, without the zeros."""
    pairs = zip(map(float, weights), terms, strict=True)
    return total([term if k == 1 else ("*", k, term) for k, term in pairs if k])


def quadratic_form(matrix: Iterable[Sequence[float]], terms: Sequence[Expr]) -> Expr:
    rows = zip(matrix, terms, strict=True)
    return total([("*", term, combination(row, terms)) for row, term in rows if any(row)])


def call(
    function: Callable[..., Sequence[float]], operands: Sequence[Expr], count: int
) -> tuple[Expr, ...]:
    """The `count` results of function(*operands)."""
    node = ("call", function, *operands)
    return tuple(("item", node, index) for index in range(count))
