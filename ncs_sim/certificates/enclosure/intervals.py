"""Interval arithmetic on arrays, so that thousands of cells are enclosed at once.

An interval is a pair (low, high). Every result is widened by more than the rounding error of
the operation. NaN marks a cell in which the function may be undefined. Callers silence numpy's
floating-point warnings.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

End = NDArray[np.floating] | np.floating | float
Mask = NDArray[np.bool_] | np.bool_ | bool
Interval = tuple[End, End]

# 32 units in the last place; numpy's elementary functions are good to 4.
_WIDER, _NARROWER = 1 + 2.0**-47, 1 - 2.0**-47
_LARGEST, _SMALLEST = float(np.finfo(float).max), 1e-300
_INCREASING = {
    "sinh": np.sinh,
    "tanh": np.tanh,
    "atan": np.arctan,
    "asin": np.arcsin,
    "sign": np.sign,
}


def outward(low: End, high: End) -> Interval:
    low, high = np.minimum(low, _LARGEST), np.maximum(high, -_LARGEST)
    return np.minimum(low * _WIDER, low * _NARROWER), np.maximum(high * _WIDER, high * _NARROWER)


def _signed(interval: Interval, negative: Mask, positive: Mask) -> Interval:
    """Undo an underflow to zero, which a later infinite factor would take for an exact zero."""
    return (
        np.minimum(interval[0], np.where(negative, -_SMALLEST, math.inf)),
        np.maximum(interval[1], np.where(positive, _SMALLEST, -math.inf)),
    )


def add(left: Interval, right: Interval) -> Interval:
    return outward(left[0] + right[0], left[1] + right[1])


def multiply(left: Interval, right: Interval) -> Interval:
    # An infinite end is a limit, never a value, so zero times it is zero.
    products = [a * b for a in left for b in right]
    if any(np.isinf(end).any() for end in (*left, *right)):
        undefined = np.isnan(left[0]) | np.isnan(left[1]) | np.isnan(right[0]) | np.isnan(right[1])
        products = [np.where(np.isnan(value) & ~undefined, 0.0, value) for value in products]
    a, b, c, d = products
    product = outward(
        np.minimum(np.minimum(a, b), np.minimum(c, d)),
        np.maximum(np.maximum(a, b), np.maximum(c, d)),
    )
    (below, above), (under, over) = ((low < 0, high > 0) for low, high in (left, right))
    return _signed(product, below & over | above & under, below & under | above & over)


def scale(interval: Interval, factor: float) -> Interval:
    low, high = interval if factor > 0 else (-interval[1], -interval[0])
    return _signed(outward(low * abs(factor), high * abs(factor)), low < 0, high > 0)


def _absolute(low: End, high: End) -> Interval:
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _undefined_where(mask: Mask, interval: Interval) -> Interval:
    return np.where(mask, np.nan, interval[0]), np.where(mask, np.nan, interval[1])


def power(base: Interval, exponent: float) -> Interval:
    low, high = _absolute(*base) if exponent % 2 == 0 else base
    ends = np.power(low, float(exponent)), np.power(high, float(exponent))
    pole = (exponent < 0) & (low <= 0) & (high >= 0)
    root = (exponent % 1 != 0) & (low < 0)
    result = _signed(outward(np.minimum(*ends), np.maximum(*ends)), low < 0, high > 0)
    return _undefined_where(pole | root, result)


def _meets(low: End, high: End, point: float, period: float) -> Mask:
    """Whether the interval may hold point + k·period for a whole k."""
    start, end = (low - point) / period, (high - point) / period
    slack = 1e-14 * (1 + np.abs(start) + np.abs(end))
    return np.floor(end + slack) >= np.ceil(start - slack)


def _wave(function: Callable[[End], End], crest: float, low: End, high: End) -> Interval:
    ends = function(low), function(high)
    lowest, highest = outward(np.minimum(*ends), np.maximum(*ends))
    return (
        np.where(_meets(low, high, crest + math.pi, math.tau), -1.0, lowest),
        np.where(_meets(low, high, crest, math.tau), 1.0, highest),
    )


def apply(operation: str, inner: Interval, constants: tuple[float, ...] = ()) -> Interval:
    """An enclosure of one of the algebra's atoms, given one of its argument."""
    low, high = inner
    match operation:
        case "group":
            return inner
        case "abs":
            return _absolute(low, high)
        case "inverse":
            return power(inner, -1)
        case "power":
            return power(inner, constants[0])
        case "exp":
            return _signed(outward(np.exp(low), np.exp(high)), False, True)
        case "log":
            return _undefined_where(low <= 0, outward(np.log(low), np.log(high)))
        case "sin":
            return _wave(np.sin, math.pi / 2, low, high)
        case "cos":
            return _wave(np.cos, 0.0, low, high)
        case "tan":
            pole = _meets(low, high, math.pi / 2, math.pi)
            return _undefined_where(pole, outward(np.tan(low), np.tan(high)))
        case "acos":
            return outward(np.arccos(high), np.arccos(low))
        case "cosh":
            return outward(*map(np.cosh, _absolute(low, high)))
        case "clip":
            return outward(*(np.clip(end, constants[0], constants[1]) for end in inner))
        case "between":
            floor, ceiling = constants
            always, ever = (low >= floor) & (high <= ceiling), (high >= floor) & (low <= ceiling)
            return _undefined_where(np.isnan(low) | np.isnan(high), (1.0 * always, 1.0 * ever))
    function = _INCREASING[operation]
    return outward(function(low), function(high))
