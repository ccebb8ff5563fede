"""How densely a flow's packets can be released. Times are in ticks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core import limits
from ncs_sim.core.clock import to_ticks

Integers = NDArray[np.int64]

_WINDOW_BITS = 6  # a window is rounded up by 3 % at most, so that its result serves again
_CURVES_KEPT = 1024


class Rhythm(NamedTuple):
    """The usual time between releases, and whether nearly all of them keep to it."""

    period: int
    regular: bool


class Releases:
    """The releases of a log: at each of the rising `times`, one packet of that flow in `kinds`.

    Played again, it begins anew every `cycle`: its length and one mean gap, unless that is given.
    """

    def __init__(self, times: Integers, kinds: Integers, cycle: int = 0) -> None:
        self.times, self.kinds = times, kinds
        length = int(times[-1])
        self.cycle = max(cycle or length + length // max(len(times) - 1, 1), length + 1)
        self._curves: dict[tuple[bytes, bool], DensestWindows] = {}
        self._paces: dict[bool, list[Pace]] = {}

    @cached_property
    def by_kind(self) -> list[Integers]:
        order = np.argsort(self.kinds, kind="stable")
        return np.split(self.times[order], np.cumsum(np.bincount(self.kinds))[:-1])

    def paces(self, repeat: bool) -> list["Pace"]:
        if repeat not in self._paces:
            self._paces[repeat] = [self._pace(kind, repeat) for kind in range(len(self.by_kind))]
        return self._paces[repeat]

    def _pace(self, kind: int, repeat: bool) -> "Pace":
        own, cycle = self.by_kind[kind], self.cycle if self.cycle > 1 else to_ticks(limits.SECONDS)
        period = max(cycle // len(own), 1)
        jitter = int(np.ptp(own - period * np.arange(len(own))))
        return Pace(period, Recorded(self, kind, repeat, jitter))

    def densest(self, costs: Integers, repeat: bool) -> "DensestWindows":
        """The demand of these flows, when a packet of each costs that much."""
        key = costs.tobytes(), repeat
        if key not in self._curves:
            if len(self._curves) >= _CURVES_KEPT:
                self._curves.clear()
            self._curves[key] = DensestWindows(self, costs.copy(), repeat)
        return self._curves[key]


class DensestWindows:
    """The most work in any window of a log. It is at most `burst` + `rate` × the window."""

    def __init__(self, releases: Releases, costs: Integers, repeat: bool) -> None:
        self._releases, self._costs, self._repeat = releases, costs, repeat
        self._known: dict[int, int] = {}
        counts = np.bincount(releases.kinds, minlength=len(costs))
        self.burst = self._total = int(counts @ costs.astype(float) * (1 + 1e-12))
        self.rate = self._total / releases.cycle if repeat else 0.0

    def within(self, window: int) -> int:
        """The most work within a closed window of this length."""
        cycles, rest = divmod(window, self._releases.cycle)
        if not self._repeat and (cycles or self._total >= 1 << 62):  # which would overflow below
            return self._total
        spare = max(rest.bit_length() - _WINDOW_BITS, 0)
        rest = min(-(-rest >> spare) << spare, self._releases.cycle - 1)
        if rest not in self._known:
            self._known[rest] = self._search(rest)
        return cycles * self._total + self._known[rest]

    def _search(self, window: int) -> int:
        releases = self._releases
        costs = self._costs[releases.kinds]
        counted = costs > 0
        starts = times = releases.times[counted]
        costs = costs[counted]
        if self._repeat:
            again = np.searchsorted(times, window, "right")
            times = np.append(times, times[:again] + releases.cycle)
            costs = np.append(costs, costs[:again])
        before = np.append(0, np.cumsum(costs))
        work = before[np.searchsorted(times, starts + window, "right")] - before[: len(starts)]
        return int(work.max(initial=0))


class Recorded(NamedTuple):
    """Where a flow's releases stand in a log."""

    releases: Releases
    kind: int
    repeat: bool
    jitter: int  # their spread about the grid of the flow's mean period


class Pace(NamedTuple):
    """Releases are at least `period` apart. Of a flow that is `recorded`, that is only the mean."""

    period: int
    recorded: Recorded | None = None


def rhythm_of(times: Integers) -> Rhythm | None:
    """None for fewer than two different times. Pauses do not lengthen a regular flow's period."""
    gaps = np.diff(times)
    if not gaps.any():
        return None
    middle = np.median(gaps)
    usual = gaps[np.abs(gaps - middle) < middle / 2]
    regular = len(usual) >= 0.8 * len(gaps)
    return Rhythm(max(round((usual if regular else gaps).mean()), 1), regular)
