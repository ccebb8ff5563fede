"""The simplifier of expression trees."""

import math
from collections.abc import Hashable, Iterable, Sequence

from ncs_sim.equations.expressions import OPERATIONS, Expr


def fold(operation: str, operands: Sequence[float]) -> float | None:
    """An operation on numbers; None where it is undefined or overflows."""
    if operation not in OPERATIONS:
        return None
    try:
        value = float(OPERATIONS[operation](*operands))
    except (ArithmeticError, ValueError):
        return None
    return value if math.isfinite(value) else None


def simplify(trees: Iterable[Expr]) -> tuple[Expr, ...]:
    """The trees with constants folded, and without sums with 0 or products with 0 and 1.

    Equal subtrees become one object, so that `id` finds what need only be computed once.
    An undefined constant, such as log(0), stays for the run to meet and report.
    """
    kept = list(trees)  # ids are only unique while their objects live
    return tuple(map(_Simplifier().visit, kept))


class _Simplifier:
    def __init__(self) -> None:
        self._visited: dict[int, Expr] = {}
        self._distinct: dict[Hashable, Expr] = {}

    def visit(self, tree: Expr) -> Expr:
        if not isinstance(tree, tuple):
            return float(tree) if isinstance(tree, int | float) else tree
        if id(tree) not in self._visited:
            self._visited[id(tree)] = self._node(tree[0], [*map(self.visit, tree[1:])])
        return self._visited[id(tree)]

    def _node(self, operation: str, operands: list[Expr]) -> Expr:
        numbers = [operand for operand in operands if isinstance(operand, float)]
        if len(numbers) == len(operands) and (value := fold(operation, numbers)) is not None:
            return value
        neutral = {"+": 0.0, "*": 1.0}.get(operation)
        if neutral is not None and neutral in numbers:
            return operands[1 - operands.index(neutral)]
        if operation == "*" and 0.0 in numbers:
            return 0.0
        if operation in ("/", "^") and operands[1] == 1.0:
            return operands[0]
        if operation == "^" and operands[1] == 2.0:
            operation, operands = "*", [operands[0]] * 2
        # Hashing a subtree would walk all of it, and its identity says as much.
        key = operation, *((id(part),) if isinstance(part, tuple) else part for part in operands)
        return self._distinct.setdefault(key, (operation, *operands))
