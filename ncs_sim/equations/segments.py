"""Signals from tables, as the straight segments of which they are made."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.equations.expressions import Expr, call
from ncs_sim.equations.simplify import simplify
from ncs_sim.equations.table import TabulatedSignal


@dataclass(frozen=True)
class Segments:
    """Gives a and b, where the table's value at t + shift is a + b·t. They jump at its rows."""

    table: TabulatedSignal
    shift: float

    def __call__(self, t: float) -> list[float]:
        table = self.table
        k = int(table.times.searchsorted(t + self.shift, "right")) - 1
        if k < 0:
            return [float(table.values[0]), 0.0]
        slope = float(table.slopes[k])
        return [float(table.values[k] - slope * (table.times[k] - self.shift)), slope]

    def ticks(self, end: int) -> NDArray[np.int64]:
        """Those of its rows up to `end`."""
        times = self.table.times - self.shift
        inside = times[(times > 0) & (times <= to_seconds(end))]
        return np.array([to_ticks(time) for time in inside.tolist()], np.int64)


def as_segments(node: Expr) -> Expr | None:
    """The node as a + b·t, if it reads a table at t, or at a fixed time before or after."""
    match node:
        case ("item", ("call", TabulatedSignal() as table, argument), _):
            match simplify([argument])[0]:
                case "t":
                    shift = 0.0
                case ("+", "t", float() as shift):
                    pass
                case _:
                    return None
            level, slope = call(Segments(table, shift), ["t"], 2)
            return ("+", level, ("*", slope, "t")) if table.slopes.any() else level
    return None


def is_slope(node: Expr) -> bool:
    match node:
        case ("item", ("call", Segments(), _), 1):
            return True
    return False
