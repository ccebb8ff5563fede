"""The paper's Algorithms 2 and 3: from a state and a bound C to the longest proved interval."""

from bisect import bisect_left
from collections.abc import Sequence
from math import expm1, log, nan
from typing import NamedTuple

from ncs_sim.certificates.family import Promise
from ncs_sim.certificates.forms import HUGE, TINY, quadratic
from ncs_sim.certificates.hybrid.parameters import Parameters


class Alternative(NamedTuple):
    """A parameter set other than the fall-back. It starts from U = V + weight·e'Qe.

    Its bound stays under e^(−decay·t)·C for as long as slope·t ≤ log((C + shift)/(U + lift)).
    """

    longest: float
    weight: float
    c: float
    shift: float
    lift: float
    slope: float
    epsilon: float
    level: int


class OptionTable:
    """One proof's parameter sets, for one decay rate. All copies of a loop share them."""

    def __init__(self, proof: Parameters, decay: float) -> None:
        table = proof.timetable
        self.equilibrium, self.levels = proof.equilibrium, table.levels
        self.edges = [level.c for level in table.levels]
        self.lyapunov = quadratic(proof.P)
        self.storage = quadratic(table.Q) if proof.max_delay else None
        self.local = proof.c_max is not None
        self.one_level = proof.method == "paper" and self.local
        self.all: list[Alternative] = []
        columns = (column.tolist() for column in table.options)
        for level, epsilon, longest, weight in zip(*columns, strict=True):
            # With a = θ²w̄², a set's bound is e^(−εt)·(U + a·(e^(εt) − 1)/ε).
            if epsilon < 0:
                shift = lift = -proof.inflow / epsilon
            else:
                span = expm1(min(epsilon * longest, 700)) / epsilon if epsilon else longest
                shift, lift = 0.0, proof.inflow * span
            slope = max(decay - epsilon, 0.0)
            c = self.edges[level]
            self.all.append(Alternative(longest, weight, c, shift, lift, slope, epsilon, level))
        self.all.sort(reverse=True)

    def on_level(self, level: int) -> list[Alternative]:
        """The sets that hold on a level, longest first. The paper tries only the level's own."""
        if self.one_level:
            return [option for option in self.all if option.level == level]
        return [option for option in self.all if option.level >= level]

    def candidates(self, level: int, value: float, start: float, bound: float) -> list[Alternative]:
        """The sets to try for V = `value`, Ṽ = `start` and C = `bound`."""
        return self.on_level(level)


class HybridRule:
    """The rule of one copy of a loop."""

    __slots__ = ("_V", "_error", "_held", "_held_value", "_level", "_options", "_promise")

    def __init__(self, options: OptionTable) -> None:
        self._options = options
        # The input before the first sample stands for a sample of the equilibrium.
        self._held: Sequence[float] = options.equilibrium
        self._held_value = self._V = self._error = 0.0
        self._level: int | None = None
        self._promise = nan, nan, nan

    def measure(self, time: float, reading: Sequence[float]) -> float:
        options = self._options
        value = self._V = options.lyapunov(reading, options.equilibrium) + TINY
        held_value = 0.0
        if options.storage is not None:
            self._error, held_value = options.storage(reading, self._held), self._held_value
            self._held, self._held_value = reading, value
        level = self._lowest_level(max(value, held_value)) if options.local else 0
        total = self._start_on(-1 if level is None else level)
        self._level = level if total < HUGE else None
        return total if total < HUGE else HUGE

    def choose(self, bound: float) -> float:
        options, level = self._options, self._level
        if level is None:
            # Nothing is proved outside the region; the outermost fall-back is the best guess.
            self._promise = self._start_on(-1), options.levels[-1].epsilon, nan
            return options.levels[-1].fallback
        if options.one_level:
            # The paper's level holds C too. Under delay Ṽ is larger there, and must not pass C.
            higher = bisect_left(options.edges, bound, level, len(options.edges) - 1)
            if self._start_on(level) <= bound and self._start_on(higher) <= bound:
                level = higher
        value, start = self._V, self._start_on(level)
        c, _, best, epsilon = options.levels[level]
        self._promise = start, epsilon, c
        if start > bound:
            return best
        for option in options.candidates(level, value, start, bound):
            longest, weight, c, shift, lift, slope, epsilon, _ = option
            if longest <= best:
                break
            start = value + weight * self._error
            ratio = ((bound if bound < c else c) + shift) / (start + lift)
            if ratio >= 1:
                room = log(ratio)
                interval = longest if room >= slope * longest else room / slope
                if interval > best:
                    best, self._promise = interval, (start, epsilon, c)
        return best

    def promise(self, state: Sequence[float]) -> Promise:
        return Promise(*self._promise)

    def _start_on(self, level: int) -> float:
        """Ṽ, whose weight on the held sample's error depends on the level."""
        return self._V + self._options.levels[level].weight * self._error

    def _lowest_level(self, least: float) -> int | None:
        """The lowest level from `least` up that holds Ṽ."""
        edges = self._options.edges
        for level in range(bisect_left(edges, least), len(edges)):
            if self._start_on(level) <= edges[level]:
                return level
        return None
