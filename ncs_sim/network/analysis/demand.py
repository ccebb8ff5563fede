"""The most work that a set of flows can bring within a window. Times are in ticks."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from ncs_sim.core import limits
from ncs_sim.core.clock import TICKS_PER_SECOND
from ncs_sim.network.analysis.stages import Stage
from ncs_sim.network.pace import DensestWindows, Recorded

STEPS = 100  # towards a fixed point; after them, the sound but looser linear bound stands in
LONGEST = limits.SECONDS * TICKS_PER_SECOND
FULL = 1 - 1e-8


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


class _LogDemand:
    """Some flows of one log. They are bounded together, by the log's densest windows."""

    def __init__(self, recorded: Recorded) -> None:
        self._releases, self._repeat = recorded.releases, recorded.repeat
        self._costs = np.zeros(len(self._releases.by_kind), np.int64)
        self._windows: DensestWindows | None = None
        self.jitter = 0

    def add(self, kind: int, cost: int, jitter: int) -> None:
        self._costs[kind] += cost
        self.jitter, self._windows = max(self.jitter, jitter), None

    @property
    def windows(self) -> DensestWindows:
        if self._windows is None:
            self._windows = self._releases.densest(self._costs, self._repeat)
        return self._windows


class Demand:
    """The streams that can go first, as a table to which rows are only added."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._total = 0
        self._soonest: float = inf  # no stream comes twice within a shorter window
        self._rate = self._bunching = 0.0
        self._columns = array("q"), array("q"), array("q")
        self._unlisted: list[Stream] = []  # under overload, costs need not fit into 64 bits
        self._logs: dict[str, _LogDemand] = {}  # by source, as two may play one log at any offsets
        self._solved: dict[tuple[int, tuple[Stream, ...]], int] = {}
        for stream in server.booked:
            self.add(stream)

    @property
    def load(self) -> float:
        logged = sum(log.windows.rate for log in self._logs.values())
        return (self._rate + logged) * self._server.pace

    @property
    def burst(self) -> int:
        """The work within a window w is at most this, plus the streams' mean rate times w."""
        logged = sum(
            log.windows.burst + log.windows.rate * log.jitter for log in self._logs.values()
        )
        return self._total + int((max(self._bunching, 0) + logged) * (1 + 1e-9))

    def add(self, stream: Stream) -> None:
        """A negative cost takes back an earlier stream."""
        cost, period, jitter = stream
        self._unlisted.append(stream)
        self._solved.clear()
        self._soonest = min(self._soonest, period - jitter)
        self._total += cost
        self._rate += cost / period
        self._bunching += cost * jitter / period

    def add_stage(self, stage: Stage, cost: int, held: int = 0) -> None:
        """Each of its packets brings `cost`, and may have been queued `held` before the window."""
        assert isinstance(stage.period, int)
        if stage.recorded is None:
            self.add(Stream(cost, stage.period, stage.jitter + held))
            return
        assert stage.flow is not None
        if stage.flow.owner not in self._logs:
            self._logs[stage.flow.owner] = _LogDemand(stage.recorded)
        self._logs[stage.flow.owner].add(stage.recorded.kind, cost, stage.jitter + held)
        self._solved.clear()
        self._soonest = -inf

    def solve(self, work: int, without: tuple[Stream, ...] = ()) -> int:
        """The least w = start(work + what all streams but `without` bring within w).

        At a full load there may be none, and the result is then above LONGEST.
        """
        if (work, without) not in self._solved:
            self._solved[work, without] = self._iterate(work, without)
        return self._solved[work, without]

    def _iterate(self, work: int, without: tuple[Stream, ...]) -> int:
        server = self._server
        window = server.start(work + self._total - sum([stream.cost for stream in without]))
        for _ in range(STEPS):
            reach = window + server.grace
            if reach < self._soonest:
                return window
            if reach > LONGEST:
                break
            brought = self.within(reach) - sum([stream.within(reach) for stream in without])
            following = server.start(work + brought)
            if following <= window:
                return window
            window = following
        if self.load >= FULL:
            return LONGEST + 1
        longest = server.pace * (work + self.burst + 1) + server.lag + max(server.grace, 0)
        return int(longest / (1 - self.load) * (1 + 1e-6))

    def within(self, window: int) -> int:
        for column, values in zip(self._columns, zip(*self._unlisted, strict=True), strict=False):
            column.extend(values)
        self._unlisted.clear()
        costs, periods, jitters = map(np.asarray, self._columns)
        logged = sum(log.windows.within(window + log.jitter) for log in self._logs.values())
        return self._total + int(costs @ ((jitters + window) // periods)) + logged


def most_waiting(stages: Sequence[Stage], before: int = 0) -> int | None:
    """The most of their packets that can be held at once, each from `before` it is queued until it
    starts. None if that has no bound."""
    demand = Demand(Server())
    for stage in stages:
        if isinstance(stage.response, str) or isinstance(stage.period, str):
            return None
        if stage.response > LONGEST:
            return None
        demand.add_stage(stage, 1, before + stage.response - stage.fastest)
    return demand.within(0)
