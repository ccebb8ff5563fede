"""Recognises linear systems, however they were typed.

Constants, ramps, sinusoids and exponentials of t solve linear equations themselves, so they
join the state, and a plant that they drive is still advanced exactly. So does a table's segment.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.equations.expressions import Expr
from ncs_sim.equations.jumps import SLOPE
from ncs_sim.equations.simplify import fold

Form = dict[Expr, float]
"""A weighted sum. Its terms are variables, the constant 1.0, and trees such as sin(2t)."""


class _NotLinearError(Exception):
    pass


def _constant(form: Form) -> float | None:
    return form.get(1.0, 0.0) if form.keys() <= {1.0} else None


def _scaled(form: Form, factor: float) -> Form:
    return {term: k * factor for term, k in form.items() if k * factor}


def _of_time(operation: str, argument: Form) -> Form:
    if not argument.keys() <= {"t", 1.0}:
        raise _NotLinearError
    phase, angle = argument.get(1.0, 0.0), ("*", argument["t"], "t")
    if operation == "sin":
        return {("sin", angle): math.cos(phase), ("cos", angle): math.sin(phase)}
    if operation == "cos":
        return {("cos", angle): math.cos(phase), ("sin", angle): -math.sin(phase)}
    if operation == "exp":  # e^phase alone could overflow
        return {("exp", ("+", angle, phase)): 1.0}
    raise _NotLinearError


def _form(tree: Expr, known: dict[int, Form]) -> Form:
    if not isinstance(tree, tuple):
        return {tree: 1.0} if isinstance(tree, str) else _scaled({1.0: 1.0}, tree)
    if tree[0] == "item":
        raise _NotLinearError
    if tree[0] == "*" and tree[2] == "t" and isinstance(tree[1], str) and SLOPE in tree[1]:
        return {tree: 1.0}
    if id(tree) not in known:
        known[id(tree)] = _combine(tree[0], [_form(part, known) for part in tree[1:]])
    return known[id(tree)]


def _combine(operation: str, parts: list[Form]) -> Form:
    values = [_constant(part) for part in parts]
    first, last = values[0], values[-1]
    if len(numbers := [value for value in values if value is not None]) == len(values):
        if (value := fold(operation, numbers)) is None:
            raise _NotLinearError
        return _scaled({1.0: 1.0}, value)
    if operation == "+":
        terms = parts[0] | parts[1]
        return _scaled({k: parts[0].get(k, 0.0) + parts[1].get(k, 0.0) for k in terms}, 1.0)
    if operation == "neg":
        return _scaled(parts[0], -1.0)
    if operation == "*" and first is not None:
        return _scaled(parts[1], first)
    if operation in ("*", "/") and last is not None:
        return _scaled(parts[0], last if operation == "*" else 1 / last)
    if operation == "^" and last == 1:
        return parts[0]
    if len(parts) == 1:
        return _of_time(operation, parts[0])
    raise _NotLinearError


def _derivative(term: Expr) -> Form:
    if not isinstance(term, tuple):
        return {1.0: 1.0} if term == "t" else {}
    if term[0] == "*":
        return {term[1]: 1.0}
    operation, angle = term
    if operation == "exp":
        return {term: angle[1][1]}
    return {("cos", angle): angle[1]} if operation == "sin" else {("sin", angle): -angle[1]}


@dataclass(frozen=True)
class Linear:
    """z' = dynamics · z, with z = (states, held values, sources); outputs · z are the outputs."""

    dynamics: Array
    outputs: Array
    sources: tuple[Expr, ...]


def as_linear(
    rates: Sequence[Expr], outputs: Sequence[Expr], states: Sequence[str], held: Sequence[str]
) -> Linear | None:
    known: dict[int, Form] = {}
    try:
        forms = [_form(tree, known) for tree in (*rates, *outputs)]
    except (_NotLinearError, *MATH_ERRORS):
        return None
    terms: dict[Expr, None] = dict.fromkeys((*states, *held))
    for term in [term for form in forms for term in form]:
        terms.update(dict.fromkeys((term, *_derivative(term))))
    rows = [*forms[: len(rates)], *map(_derivative, list(terms)[len(rates) :])]
    matrix = np.array(
        [[row.get(term, 0.0) for term in terms] for row in rows + forms[len(rates) :]]
    )
    if not np.abs(matrix).max() < 1e100:
        return None
    return Linear(
        matrix[: len(terms)], matrix[len(terms) :], tuple(terms)[len(states) + len(held) :]
    )
