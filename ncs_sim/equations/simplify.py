"""The simplifier of expression trees."""

import math
from collections.abc import Hashable, Iterable, Sequence

from ncs_sim.equations.expressions import OPERATIONS, Expr

_ODD = ("sin", "tan", "tanh", "atan")


def fold(operation: str, operands: Sequence[float]) -> float | None:
    """An operation on numbers; None where it is undefined or overflows."""
    if operation not in OPERATIONS:
        return None
    try:
        value = float(OPERATIONS[operation](*operands))
    except (ArithmeticError, ValueError):
        return None
    return value if math.isfinite(value) else None


def simplify(trees: Iterable[Expr], share_mirrors: bool = False) -> tuple[Expr, ...]:
    """The trees with constants folded, and without sums with 0 or products with 0 and 1.

    Equal subtrees become one object, so that `id` finds what need only be computed once.
    An undefined constant, such as log(0), stays for the run to meet and report.
    With `share_mirrors`, sin(a − b) beside sin(b − a) becomes its negative, as springs call for.
    """
    kept = list(trees)  # ids are only unique while their objects live
    return tuple(map(_Simplifier(share_mirrors).visit, kept))


class _Simplifier:
    def __init__(self, share_mirrors: bool) -> None:
        self._share_mirrors = share_mirrors
        self._of_differences: dict[tuple[str, str, str], Expr] = {}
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
        node = self._distinct.setdefault(key, (operation, *operands))
        match node:
            case (odd, ("+", str(a), ("neg", str(b)))) if self._share_mirrors and odd in _ODD:
                if a != b and (mirror := self._of_differences.get((odd, b, a))):
                    return self._node("neg", [mirror])
                self._of_differences[odd, a, b] = node
        return node
