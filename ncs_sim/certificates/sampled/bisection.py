"""Finding the last value at which a test holds. Values are rounded, so that they print exactly."""

import math
from collections.abc import Callable, Iterable

from ncs_sim.certificates.wording import rounded

Test = Callable[[float], bool]


def rounded_down(value: float) -> float:
    return rounded(value, 4, math.floor)


def bisected(holds: Test, good: float, bad: float, precision: float) -> float:
    """`good`, or a value nearer to `bad` at which the test was seen to hold."""
    for _ in range(24):
        middle = rounded_down((good + bad) / 2)
        if bad - good <= precision * bad or not good < middle < bad:
            break
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


def last_holding(holds: Test, good: float, values: Iterable[float], precision: float) -> float:
    """From `good` along rising `values`, up to just before the first failure."""
    for value in values:
        if not holds(value):
            return bisected(holds, good, value, precision)
        good = value
    return good
