"""Where a smooth function first turns positive, however briefly.

The function is interpolated at Chebyshev points. The interpolant's last coefficients say how
far to trust it, and wherever it might reach zero the search looks closer. Every threshold is
relative, so the function's scale does not matter.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ncs_sim.core.clock import TICK
from ncs_sim.core.matrices import Array

Curve = Callable[[Array], Array]

_DEGREE, _CELLS = 14, 128
_MOST_SCANS = 150
_NOISY_BAND = 1e-5  # of the window; trouble that stays within it is rounding noise
_ORDERS = np.arange(_DEGREE + 1)
NODES = (1 - np.cos(np.pi * _ORDERS / _DEGREE)) / 2
_FINE = (1 - np.cos(np.pi * np.arange(_CELLS + 1) / _CELLS)) / 2
_SHARES: list[float] = _FINE.tolist()
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, _DEGREE))
_TO_FINE = chebyshev.chebvander(2 * _FINE - 1, _DEGREE)
_INTEGRAL = chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1, scl=0.5)
# From |coefficients|: their sum, the last few, the upper half, and a fine cell's overshoot.
_MEASURES = np.array(
    [
        _ORDERS >= 0,
        _ORDERS > _DEGREE - 3,
        _ORDERS >= _DEGREE / 2,
        (_ORDERS * math.pi / _CELLS) ** 2 / 8,
    ]
)


def _measures(coefficients: Array) -> tuple[float, float, float]:
    """An interpolant's size, its error, and how far it can overshoot between the fine points."""
    size, last, upper, overshoot = _MEASURES.dot(np.abs(coefficients)).tolist()
    # A kink's coefficients fall slowly, and its last ones can even cancel.
    return size, 4 * (upper if 1000 * last > upper else last), overshoot


def _value_and_slope(coefficients: list[float], share: float) -> tuple[float, float]:
    """Clenshaw's recurrence, and its derivative, at a share of the window."""
    x = 4 * share - 2
    b = b_next = d = d_next = 0.0
    for c in coefficients[:0:-1]:
        d, d_next = 2 * b + x * d - d_next, d
        b, b_next = c + x * b - b_next, b
    return coefficients[0] + x / 2 * b - b_next, 2 * (b + x / 2 * d - d_next)


class Search:
    """`first` is the least offset in [0, span] where `curve` is positive, or None.

    An undefined value counts as positive. `scans` tells how hard the window was. A curve that is
    known to be `smooth` can hide no kink between the points, so its roots need no second look.
    A curve of size s has a rounding noise of `grain`·√s, into which it is no use looking.
    If the search `gave_up`, the window holds too much detail, and a shorter one must be tried.
    """

    def __init__(self, curve: Curve, span: float, smooth: bool = False, grain: float = 0.0) -> None:
        self._curve, self._smooth, self._grain, self.scans = curve, smooth, grain, 0
        self._accuracy = max(TICK, 1e-10 * span)
        self._band, self._stuck_at, self.gave_up = _NOISY_BAND * span, 0.0, False
        self.first = self._scan(0.0, span)

    def _scan(self, low: float, high: float) -> float | None:
        width = high - low
        if self.scans > _MOST_SCANS and low - self._stuck_at > 10 * self._band:
            self.gave_up = True
            return None
        self.scans += 1
        if self.scans == _MOST_SCANS // 2:
            self._stuck_at = low
        values = self._curve(low + width * NODES if low else width * NODES)
        if not values[0] <= 0:
            return low
        if width <= TICK or (self.scans > _MOST_SCANS and width <= self._band):
            return self._by_signs(low, high, values)
        coefficients = _TO_COEFFICIENTS.dot(values)
        size, error, overshoot = _measures(coefficients)
        if size == 0:
            return None
        if noise := error < self._grain * math.sqrt(size) and error > 1e-11 * size:
            error = 0.0
        if not error < 0.1 * size:
            return self._halves(low, high)
        fine, slack = _TO_FINE.dot(coefficients), error + overshoot
        suspect = int((fine > -slack).argmax())
        if not fine[suspect] > -slack:
            return None
        start = max(suspect - 1, 0)
        stop = start + 1
        while stop < _CELLS and abs(fine[stop]) <= slack:
            stop += 1
        if fine[stop] > slack and fine[start] < -slack and stop - start <= 3:
            series = coefficients.tolist()
            while abs(series[-1]) < 1e-14 * size:
                series.pop()
            share, slope = _root(series, fine, start, stop)
            root, exact = low + width * share, error * width < self._accuracy * slope
            if (exact and (self._smooth or noise)) or self._crosses(root, low, high):
                return root
        left, right = low + width * _SHARES[start], low + width * _SHARES[stop]
        closer = self._halves if right - left > width / 2 else self._scan
        found = closer(left, right)
        if found is not None or stop == _CELLS:
            return found
        return self._scan(right, high)

    def _halves(self, low: float, high: float) -> float | None:
        middle = (low + high) / 2
        if not low < middle < high:
            return None
        found = self._scan(low, middle)
        return self._scan(middle, high) if found is None else found

    def _crosses(self, root: float, low: float, high: float) -> bool:
        if not low <= root - self._accuracy < root + self._accuracy <= high:
            return False
        before, after = self._curve(np.array([root - self._accuracy, root + self._accuracy]))
        return bool(before <= 0 < after)

    def _by_signs(self, low: float, high: float, values: Array) -> float | None:
        """Narrow down the first positive node, trusting no interpolant."""
        if np.all(values <= 0):
            return None
        while True:
            # Rounding may move the last node back over the crossing; it is the answer then.
            first = -1 if np.all(values <= 0) else int(np.argmin(values <= 0))
            points = low + (high - low) * NODES
            if first <= 0 or points[first] - points[first - 1] <= max(TICK, 1e-15 * high):
                return float(points[first])
            low, high = float(points[first - 1]), float(points[first])
            values = self._curve(low + (high - low) * NODES)


def _root(coefficients: list[float], fine: Array, start: int, stop: int) -> tuple[float, float]:
    """The interpolant's root and slope by Newton's method; NaN if it leaves the given cells."""
    low, high, (below, above) = (
        _SHARES[start],
        _SHARES[stop],
        fine[start : stop + 1 : stop - start].tolist(),
    )
    share = low + (high - low) * below / (below - above)
    for _ in range(6):
        value, slope = _value_and_slope(coefficients, share)
        if slope <= 0:
            break
        share -= value / slope
        if abs(value) < 1e-7 * slope and low <= share <= high:
            return share, slope
    return math.nan, math.nan


def antiderivative(values: Array, span: float, grain: float) -> tuple[Curve, bool]:
    """From a curve's values at span·NODES: its integral from 0, and whether that is accurate."""
    coefficients = _TO_COEFFICIENTS.dot(values)
    size, error, _ = _measures(coefficients)
    series = span * _INTEGRAL.dot(coefficients)
    orders = np.arange(len(series))[:, None]

    def integral(offsets: Array) -> Array:
        angles = np.arccos(np.clip(2 * offsets / span - 1, -1, 1))
        # Less its value at 0, term by term, so that it is exactly zero there.
        return series.dot(np.cos(orders * angles) - np.cos(orders * np.pi))

    return integral, not error > 1e-7 * size + grain * math.sqrt(size)
