"""The equations' functions for compiled code. Importing this file imports numba.

Outside its domain a compiled function gives NaN or infinity, which a later min or tanh could hide.
These raise an error there, as Python's do.
"""

import math

import numpy as np
from numba.extending import register_jitable

from ncs_sim.equations.codegen import Function
from ncs_sim.equations.expressions import OPERATIONS


@register_jitable
def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ArithmeticError
    return value


def _strict(name: str, function: Function) -> Function:
    def strict(value: float) -> float:
        return _finite(function(value))

    strict.__qualname__ = f"strict_{name}"  # numba names its symbols by this
    return register_jitable(strict)


@register_jitable
def _power(base: float, exponent: float) -> float:
    return _finite(math.pow(base, exponent))


_PARTIAL = ("sin", "cos", "tan", "asin", "acos", "sinh", "cosh", "exp", "log", "sqrt")
FUNCTIONS: dict[str, Function] = {
    **OPERATIONS,
    **{name: _strict(name, OPERATIONS[name]) for name in _PARTIAL},
    **{name: register_jitable(OPERATIONS[name]) for name in ("clip", "sign", "step")},
    "floor": _strict("floor", np.floor),
    "power": _power,
}
