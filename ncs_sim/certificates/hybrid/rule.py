"""The paper's Algorithms 2 and 3: from a state and a bound C to the longest proved interval.

This runs at every sample, so it works on plain floats, and tries only the sets that can win.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import log, nan
from typing import Any

import numpy as np

from ncs_sim.certificates.hybrid.certificate import Certificate, inflow, timetable
from ncs_sim.core.matrices import Array

# V is kept between these, so that neither underflow nor overflow reaches a logarithm.
TINY, HUGE = 1e-290, 1e290
_BINS = 6.0  # to a unit of a logarithm, and to the whole range of the old error's share
_MOST_SHORTLISTS = 200_000

Promise = tuple[float, float, float]
Form = Callable[[Sequence[float], Sequence[float]], float]


def _quadratic(matrix: Array) -> Form:
    """(a − b)'M(a − b), as a sum of squares, so that it is never negative."""
    size = len(matrix)
    factor = np.linalg.cholesky(matrix).T
    if size > 12:

        def form(a: Sequence[float], b: Sequence[float]) -> float:
            with np.errstate(all="ignore"):
                image = factor @ np.subtract(a, b)
                return float(image @ image)

        return form
    # Straight-line code is several times faster than numpy here. It holds only our own numbers.
    lines = [f"d{i} = a[{i}] - b[{i}]" for i in range(size)]
    for i, row in enumerate(factor.tolist()):
        lines.append(f"s{i} = " + " + ".join(f"{k!r} * d{j}" for j, k in enumerate(row) if k))
    lines.append("return " + " + ".join(f"s{i} * s{i}" for i in range(size)))
    namespace: dict[str, Any] = {}
    exec("def form(a, b):\n    " + "\n    ".join(lines), namespace)
    return namespace["form"]


class Rule:
    """One certificate's tables for one decay rate. All copies of a loop share them."""

    def __init__(self, certificate: Certificate, decay: float) -> None:
        table = timetable(certificate)
        self.lyapunov = _quadratic(certificate.P)
        self.storage = _quadratic(table.Q) if certificate.max_delay else None
        self.levels = [tuple(level) for level in table.levels]
        self.edges = [level.c for level in table.levels]
        self._local = certificate.c_max is not None
        self._one_level = certificate.method == "paper" and self._local
        self._shortlists: dict[tuple[int, int, int, int], list[Any]] = {}

        # With a = θ²w̄², a set's bound is e^(−εt)·(V + a·(e^(εt) − 1)/ε). It stays below
        # e^(−decay·t)·C while (decay − ε)·t ≤ log((C + shift)/(V + shift + rise)).
        self._level, epsilon, longest, weight = table.options
        rate, growing = inflow(certificate), epsilon < 0
        with np.errstate(all="ignore"):
            shift = np.where(growing, -rate / epsilon, 0.0)
            span = np.where(epsilon > 0, np.expm1(epsilon * longest) / epsilon, longest)
        rise = np.where(growing, 0.0, rate * span)
        c = np.array(self.edges)[self._level]
        slope = np.maximum(decay - epsilon, 0.0)
        self._columns = np.array([longest, weight, c, shift, shift + rise, slope, epsilon])

    def choose(self, level: int, value: float, error: float, bound: float) -> tuple[float, Promise]:
        """The interval in seconds, and its promise, for V = `value`, e'Qe = `error` and C.

        `level` is the lowest that holds Ṽ and the sample still held.
        """
        c, weight, best, epsilon = self.levels[level]
        start = value + weight * error
        if start > bound:
            return best, (start, epsilon, c)
        if self._one_level:
            # Under delay Ṽ is larger on a higher level, and must not be raised above C.
            higher = bisect_left(self.edges, bound, level, len(self.edges) - 1)
            if value + self.levels[higher][1] * error <= bound:
                level = higher
                c, weight, best, epsilon = self.levels[level]
                start = value + weight * error
        promise = start, epsilon, c
        logarithm = log(start)
        key = (
            level,
            int((log(bound) - logarithm) * _BINS),
            int((logarithm + 700) * _BINS) if self._local else 0,
            int((1 - value / start) * _BINS) if error else -1,
        )
        shortlist = self._shortlists.get(key)
        if shortlist is None:
            shortlist = self._shortlist(key)
        for longest, weight, c, shift, lift, slope, epsilon in shortlist:
            if longest <= best:
                break
            start = value + weight * error
            ratio = ((bound if bound < c else c) + shift) / (start + lift)
            if ratio >= 1:
                room = log(ratio)
                interval = longest if room >= slope * longest else room / slope
                if interval > best:
                    best, promise = interval, (start, epsilon, c)
        return best, promise

    def _shortlist(self, key: tuple[int, int, int, int]) -> list[Any]:
        """The sets that give the longest interval somewhere in one bin, longest limit first."""
        level, ratio_bin, start_bin, share_bin = key
        _, own_weight, fallback, _ = self.levels[level]
        allowed = self._level == level if self._one_level else self._level >= level
        columns = self._columns[:, allowed]
        longest, weight, c, shift, lift, slope, _ = columns
        # Row 0 is the corner of the bin that suits every set worst, and row 1 best.
        sides = np.array([[-0.001], [1.001]])
        with np.errstate(all="ignore"):
            starts = np.exp((start_bin + sides) / _BINS - 700) if self._local else np.ones((2, 1))
            bounds = np.minimum(starts * np.exp((ratio_bin + sides) / _BINS), c)
            shares = np.clip((share_bin + sides) / _BINS, 0, 1)
            values = (starts * (1 + shares * (weight / own_weight - 1 if own_weight else 0)))[::-1]
            rooms = np.log((bounds + shift) / (values + lift))
            worst, best = np.where(rooms >= 0, np.fmin(longest, rooms / slope), 0.0)
        winners = columns[:, best >= max(fallback, worst.max(initial=0.0))]
        if len(self._shortlists) > _MOST_SHORTLISTS:
            self._shortlists.clear()
        shortlist = self._shortlists[key] = sorted(map(tuple, winners.T.tolist()), reverse=True)
        return shortlist

    def locate(self, value: float, held: float, error: float) -> int:
        """The lowest level that holds Ṽ and the held sample's V; −1 if there is none."""
        for level in range(bisect_left(self.edges, max(value, held)), len(self.edges)):
            if value + self.levels[level][1] * error <= self.edges[level]:
                return level
        return -1

    def outside(self, value: float, error: float) -> tuple[float, Promise]:
        """Nothing is proved outside the region; the outermost fall-back is the best guess."""
        _, weight, interval, epsilon = self.levels[-1]
        return interval, (value + weight * error, epsilon, nan)


@lru_cache(maxsize=256)
def rule_for(certificate: Certificate, decay: float) -> Rule:
    return Rule(certificate, decay)
