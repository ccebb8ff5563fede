"""A measured signal: values at given times, joined by lines or held."""

from bisect import bisect_right

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import Expr, call


class TabulatedSignal:
    """From times[k] on, the signal is values[k] + slopes[k]·(t − times[k]).

    It keeps its first value before the first time, and its last after the last. Of two rows with
    one time, the second takes over there, so the signal jumps.
    """

    def __init__(self, times: Array, values: Array, held: bool) -> None:
        slopes, gaps = np.zeros(len(times)), np.diff(times)
        if not held:
            np.divide(np.diff(values), gaps, out=slopes[:-1], where=gaps > 0)
        if times[0] > 0:
            times, values = np.append(0.0, times), np.append(values[0], values)
            slopes = np.append(0.0, slopes)
        last = np.append(np.diff(times) > 0, True)
        self.times, self.values, self.slopes = times[last], values[last], slopes[last]

    def __call__(self, t: float) -> list[float]:
        k = max(bisect_right(self.times.data, t) - 1, 0)
        return [float(self.values[k] + self.slopes[k] * max(t - self.times[k], 0.0))]

    def at(self, t: Array) -> Array:
        k = np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)
        return self.values[k] + self.slopes[k] * np.maximum(t - self.times[k], 0.0)

    def tree(self) -> Expr:
        return call(self, ["t"], 1)[0]


def table_of(node: Expr) -> TabulatedSignal | None:
    """The table that a node reads at the time t, if that is what it does."""
    match node:
        case ("item", ("call", TabulatedSignal() as table, "t"), _):
            return table
    return None
