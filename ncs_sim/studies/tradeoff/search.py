"""Finds the range of a parameter over which a trigger's curve is worth drawing.

From its start the parameter is doubled, and halved, until the loops fail, the load leaves the
range of interest, or nothing changes any more. The widest gaps in the curve are then filled.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

from ncs_sim.studies.metrics import Row

_MOST_STEPS = 6
_TOO_COSTLY = 8.0  # times the curve's lowest cost
_HEAVIEST, _LIGHTEST = 4.0, 0.1  # times the sample rate of the periodic reference
_FULL = 0.85  # of the channel
_FLAT = 1.03
_NARROWEST_GAP = 1.08
_CURVE = ("sample_rate", "cost")


@dataclass(frozen=True)
class _Point:
    factor: float
    row: Row


class RangeSearch:
    """`wanted` gives the factors on the starting value to run next, and `add` takes their rows."""

    def __init__(self, points: int) -> None:
        self._points = points
        self._rows: dict[float, Row] = {}
        self._fillings = 0

    def add(self, factor: float, row: Row) -> None:
        self._rows[factor] = row

    def wanted(self, reference_rate: float | None) -> list[float]:
        if not self._rows:
            return [1.0]
        rate = reference_rate or self._rows[1.0]["sample_rate"] or 1.0
        outward = [factor for step in (0.5, 2.0) if (factor := self._step_out(step, rate))]
        return outward or self._fill()

    def _is_good(self, row: Row) -> bool:
        costs = [each["cost"] for each in self._rows.values() if each["cost"] is not None]
        return row["cost"] is not None and row["cost"] <= _TOO_COSTLY * min(costs)

    def _step_out(self, step: float, reference_rate: float) -> float | None:
        side: list[Row] = []
        while (factor := step ** len(side)) in self._rows:
            side.append(self._rows[factor])
        if len(side) == 1:
            return factor
        if self._fillings or len(side) > _MOST_STEPS or side[-1]["error"]:
            return None
        if not self._is_good(side[-1]) and any(map(self._is_good, self._rows.values())):
            return None
        rates = [row["sample_rate"] for row in side if not row["error"]]
        if len(rates) > 1:
            heavy = rates[-1] > _HEAVIEST * reference_rate or side[-1]["utilization"] > _FULL
            light = rates[-1] < _LIGHTEST * reference_rate
            if heavy if rates[-1] > rates[-2] else light:
                return None
        if len(rates) > 3 and max(rates[-3:]) <= _FLAT * min(rates[-3:]):
            return None
        return factor

    def _fill(self) -> list[float]:
        """The edge of failure is approached twice, even if the curve has enough points."""
        points = [_Point(*pair) for pair in sorted(self._rows.items())]
        enough = sum(self._is_good(point.row) for point in points) >= self._points
        if self._fillings >= (2 if enough else self._points):
            return []
        gaps = [
            (width, math.sqrt(low.factor * high.factor))
            for low, high in pairwise(points)
            if high.factor > _NARROWEST_GAP * low.factor
            and (width := self._width(low, high)) > math.log(_FLAT)
        ]
        chosen = sorted(gaps, reverse=True)[: 1 if enough else 2]
        self._fillings += len(chosen)
        return [factor for _, factor in chosen]

    def _width(self, low: _Point, high: _Point) -> float:
        good = [self._is_good(point.row) for point in (low, high)]
        if not all(good):
            return 2 * math.log(high.factor / low.factor) if any(good) else 0.0
        ratios = ((high.row[key] or 1e-300) / (low.row[key] or 1e-300) for key in _CURVE)
        return math.hypot(*map(math.log, ratios))
