"""Equations that forgive a state which integration errors carry just outside their domain."""

from collections.abc import Mapping, Sequence

from ncs_sim.equations.expressions import Expr, minus, substitute, total, variables, walk
from ncs_sim.equations.simplify import simplify

_LARGEST_ARGUMENT = 2000  # nodes; each root within a root would multiply them


def forgiving(trees: Sequence[Expr], errors: Mapping[str, Expr]) -> tuple[Expr, ...]:
    """The trees, with the argument of each root, asin and acos moved onto the edge of its domain
    if the states' `errors` could explain its distance from there. Further out it stays undefined.
    """
    done: dict[int, Expr] = {}

    def inside(value: Expr) -> Expr:
        """The value, or 0 if it is only slightly negative."""
        if sum(1 for _ in walk(value)) > _LARGEST_ARGUMENT:
            return value
        used = variables(value)
        moved = (substitute([value], {x: ("+", x, e)})[0] for x, e in errors.items() if x in used)
        slack = total([("abs", minus(other, value)) for other in moved])
        return ("max", value, ("min", 0.0, ("+", value, slack)))

    def visit(node: Expr) -> Expr:
        if not isinstance(node, tuple):
            return node
        if id(node) not in done:
            operation, first, *others = node[0], *map(visit, node[1:])
            if operation == "sqrt" or (operation == "^" and _is_fraction(others[0])):
                first = inside(first)
            elif operation in ("asin", "acos"):
                beyond = minus(1.0, ("abs", first))
                reach = minus(1.0, ("min", 0.0, inside(beyond)))
                first = ("clip", first, ("neg", reach), reach)
            done[id(node)] = (operation, first, *others)
        return done[id(node)]

    return tuple(map(visit, trees))


def _is_fraction(exponent: Expr) -> bool:
    (value,) = simplify([exponent])
    return isinstance(value, float) and value > 0 and not value.is_integer()
