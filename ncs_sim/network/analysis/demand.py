"""The most work that a set of flows can bring within a window. Times are in ticks."""

from bisect import bisect_left, insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Stream(NamedTuple):
    """Brings at most `cost` × (1 + (w + jitter) // period) within a closed window of length w."""

    cost: int
    period: int
    jitter: int

    def within(self, window: int) -> int:
        return self.cost * (1 + (window + self.jitter) // self.period)


@dataclass(frozen=True)
class Server:
    """What serves the flows of one queue.

    `start(k)` is the longest time until k units of work are done and the next can start, and is
    at most `pace` × k + `lag`. A unit is a tick on a bus, and a turn where stations take turns.
    """

    start: Callable[[int], int] = int
    pace: float = 1.0
    lag: int = 0
    grace: int = 0  # a release this long after a start can still go first
    booked: Sequence[Stream] = ()  # what reservations take away
    in_order: bool = False  # first come, first served


class Demand:
    """Streams of equal timing are merged, and those that cannot recur in a window are one sum."""

    def __init__(self, server: Server, effort: int) -> None:
        """A solution gets `effort` steps; after that, it is the sound but looser linear one."""
        self._server, self._effort = server, effort
        self._costs: dict[tuple[int, int], int] = {}
        self._timings: list[tuple[int, int]] = []  # (period - jitter, period), rising
        self.total = 0
        self._rate = self._bunching = 0.0
        for stream in server.booked:
            self.add(stream)

    @property
    def load(self) -> float:
        return self._rate * self._server.pace

    @property
    def burst(self) -> int:
        """The work within a window w is at most this, plus the streams' mean rate times w."""
        return self.total + int(max(self._bunching, 0) * (1 + 1e-9))

    def add(self, stream: Stream, sign: int = 1) -> None:
        cost, period, jitter = stream
        if not cost:
            return
        cost *= sign
        timing = period - jitter, period
        if timing not in self._costs:
            insort(self._timings, timing)
        self._costs[timing] = merged = self._costs.get(timing, 0) + cost
        if not merged:
            del self._costs[timing], self._timings[bisect_left(self._timings, timing)]
        self.total += cost
        self._rate += cost / period
        self._bunching += cost * jitter / period

    def solve(self, work: int, without: Sequence[Stream] = ()) -> int:
        """The least w = start(work + what all streams but `without` bring within w).

        The load must be below 1.
        """
        server, costs, effort = self._server, self._costs, self._effort
        window = server.start(work + self.total - sum([stream.cost for stream in without]))
        while effort > 0:
            reach, brought = window + server.grace, self.total
            for timing in self._timings:
                effort -= 1
                if timing[0] > reach or effort < 0:
                    break
                brought += costs[timing] * ((reach - timing[0]) // timing[1] + 1)
            for stream in without:
                brought -= stream.within(reach)
            following = server.start(work + brought)
            if following <= window and effort >= 0:
                return window
            window, effort = following, effort - 1
        longest = server.pace * (work + self.burst + 1) + server.lag + server.grace
        return int(longest / (1 - self.load) * (1 + 1e-6))
