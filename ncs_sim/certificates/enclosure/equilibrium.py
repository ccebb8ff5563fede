"""The first premise: the loop is at rest where V is zero."""

import math
from collections.abc import Sequence

import numpy as np

from ncs_sim.certificates.enclosure.model import LoopEquations, Unprovable
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import OPERATIONS

_ROUNDING = 1e-14


def _rates(model: LoopEquations, state: Sequence[float]) -> tuple[Array, Array]:
    """F(state, state, 0), and how far rounding of the state and the constants can move it."""
    values: list[float] = []
    errors: list[float] = []
    for node in model.nodes:
        error = 0.0
        if isinstance(node, tuple):
            function, operands = OPERATIONS[node[0]], [values[place] for place in node[1:]]
            value = function(*operands)
            for position, place in enumerate(node[1:]):
                if errors[place] and (node[0], position) != ("^", 1):
                    moved = [*operands]
                    moved[position] += errors[place]
                    try:
                        error += abs(function(*moved) - value)
                    except ValueError:  # at the edge of a domain
                        continue
        elif isinstance(node, str):
            value = float(state[int(node[1:])]) if node[0] in "xh" else 0.0
        else:
            value = node
        values.append(value)
        errors.append(error + _ROUNDING * abs(value))
    return np.array(values)[list(model.rates)], np.array(errors)[list(model.rates)]


def _nearby_rest(model: LoopEquations) -> list[float] | None:
    """An equilibrium near the stated one, by Newton's method."""
    state = np.array(model.equilibrium)
    try:
        for _ in range(30 if model.size * len(model.nodes) < 20_000 else 0):
            for guess in ([float(f"{value:.10g}") for value in state], state.tolist()):
                rates, errors = _rates(model, guess)
                if (np.abs(rates) <= errors / 8).all():
                    return guess
            steps = np.diag(1e-7 * (np.abs(state) + 1e-3))
            slopes = [(_rates(model, state + step)[0] - rates) / step.sum() for step in steps]
            state = state - np.linalg.solve(np.transpose(slopes), rates)
            state[np.abs(state) < 1e-14 * np.abs(state).max()] = 0.0
    except (ArithmeticError, ValueError):
        pass
    return None


def check_equilibrium(model: LoopEquations, names: Sequence[str]) -> None:
    where = f"the stated equilibrium {list(model.equilibrium)}"
    where = where if any(model.equilibrium) else "the origin"
    try:
        rates, errors = _rates(model, model.equilibrium)
    except (ArithmeticError, ValueError):
        raise Unprovable(
            f"the equations are undefined at {where}; state the loop's equilibrium"
        ) from None
    for name, rate, error in zip(names, rates, errors, strict=True):
        if not (math.isfinite(rate) and abs(rate) <= error):
            with np.errstate(all="ignore"):
                rest = _nearby_rest(model)
            hint = f" (the loop rests at {rest})" if rest else ""
            raise Unprovable(
                f"{where} is no equilibrium: the rate of {name} is {rate:.3g} there; state the "
                f"equilibrium{hint}, or change the control law"
            )
