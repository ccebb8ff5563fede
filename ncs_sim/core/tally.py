"""Mean, 99th percentile and maximum of a stream of durations."""

import math
from array import array
from collections import Counter
from collections.abc import Callable

import numpy as np

from ncs_sim.core.clock import TICKS_PER_SECOND, to_seconds

_BUFFER = 64
_SIGNIFICANT_BITS = 8


class Tally:
    """Durations in ticks. Unless it `keep`s them, they are folded into a histogram whose bins
    are under 1 % wide, so that memory stays flat; only the percentile loses by that."""

    __slots__ = ("_bins", "_max", "_total", "_values", "add")

    def __init__(self, keep: bool = True) -> None:
        self._values = array("q")
        self._bins: Counter[int] | None = None if keep else Counter()
        self._total = self._max = 0
        self.add: Callable[[int], None] = self._values.append if keep else self._add_and_fold

    def _add_and_fold(self, ticks: int) -> None:
        self._values.append(ticks)
        if len(self._values) >= _BUFFER:
            self._fold()

    def _fold(self) -> None:
        assert self._bins is not None
        self._total += sum(self._values)
        self._max = max(self._max, max(self._values, default=0))
        self._bins.update(
            ticks | ((1 << ticks.bit_length()) - 1) >> _SIGNIFICANT_BITS for ticks in self._values
        )
        del self._values[:]

    @property
    def count(self) -> int:
        return len(self._values) + (self._bins.total() if self._bins else 0)

    def summary(self) -> dict[str, float | None]:
        """{mean, p99, max} in seconds. p99 is the least value that 99 % do not exceed."""
        count = self.count
        if not count:
            return {"mean": None, "p99": None, "max": None}
        rank = math.ceil(count * 99 / 100)
        if self._bins is None:
            ordered = np.sort(self._values)
            total, p99, largest = sum(self._values), int(ordered[rank - 1]), int(ordered[-1])
        else:
            self._fold()
            total, largest = self._total, self._max
            for p99 in sorted(self._bins):
                rank -= self._bins[p99]
                if rank <= 0:
                    break
        return {
            "mean": total / (count * TICKS_PER_SECOND),
            "p99": to_seconds(min(p99, largest)),
            "max": to_seconds(largest),
        }
