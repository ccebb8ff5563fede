"""A faster Algorithm 2: of hundreds of parameter sets, try only those that can win.

The values that decide are put into bins, and each bin gets its shortlist when it is first met.
"""

from functools import lru_cache
from math import log
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.hybrid.parameters import Parameters
from ncs_sim.certificates.hybrid.rule import Alternative, OptionTable

_BINS = 6.0  # to a unit of a logarithm, and to the whole range of the old error's share
_MOST_SHORTLISTS = 200_000


class _Bin(NamedTuple):
    level: int
    ratio: int
    start: int
    share: int


class Shortlists(OptionTable):
    def __init__(self, proof: Parameters, decay: float) -> None:
        super().__init__(proof, decay)
        self._known: dict[tuple[int, int, int, int], list[Alternative]] = {}
        self._columns = np.array(self.all, dtype=float).reshape(-1, len(Alternative._fields)).T

    def candidates(self, level: int, value: float, start: float, bound: float) -> list[Alternative]:
        logarithm = log(start)
        key = (
            level,
            int((log(bound) - logarithm) * _BINS),
            int((logarithm + 700) * _BINS) if self.local else 0,
            int((1 - value / start) * _BINS) if self.storage else -1,
        )
        if (shortlist := self._known.get(key)) is None:
            if len(self._known) > _MOST_SHORTLISTS:
                self._known.clear()
            shortlist = self._known[key] = self._winners(_Bin(*key))
        return shortlist

    def _winners(self, place: _Bin) -> list[Alternative]:
        """The sets that give the longest interval somewhere in one bin."""
        _, own_weight, fallback, _ = self.levels[place.level]
        longest, weight, c, shift, lift, slope, _, level = self._columns
        allowed = level == place.level if self.one_level else level >= place.level
        # Row 0 is the corner of the bin that suits every set worst, and row 1 best.
        sides = np.array([[-0.001], [1.001]])
        with np.errstate(all="ignore"):
            starts = np.exp((place.start + sides) / _BINS - 700) if self.local else np.ones((2, 1))
            bounds = np.minimum(starts * np.exp((place.ratio + sides) / _BINS), c)
            shares = np.clip((place.share + sides) / _BINS, 0, 1)
            values = (starts * (1 + shares * (weight / own_weight - 1 if own_weight else 0)))[::-1]
            rooms = np.log((bounds + shift) / (values + lift))
            worst, best = np.where(allowed & (rooms >= 0), np.fmin(longest, rooms / slope), 0.0)
        winners = np.flatnonzero(best >= max(fallback, worst.max(initial=0.0)))
        return [self.all[number] for number in winners]


shortlists_for = lru_cache(maxsize=256)(Shortlists)
