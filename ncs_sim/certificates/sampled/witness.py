"""Refutation: delays within the network's bounds under which the loop grows without limit."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from ncs_sim.certificates.conditions import Conditions, Range
from ncs_sim.certificates.sampled.loop import SampledLoop
from ncs_sim.certificates.sampled.modes import jump_system, turns_of
from ncs_sim.certificates.sampled.moments import Jump, lyapunov, mean_square_growth
from ncs_sim.certificates.sampled.steps import StepMatrices
from ncs_sim.core.matrices import Array

_LONGEST_PATTERN = 6
_CONSTANTS = 9
_HUGE = 1e100

Pattern = tuple[float, ...]
"""Each sample's delay, as a share of the way from the least to the most."""


class Witness(NamedTuple):
    delays: tuple[float, ...]
    """Seconds from each sample to its actuation, repeated for ever."""
    growth: float
    """The factor by which the state, or under loss its mean square, grows in a period."""
    certain: bool
    """Whether the network can produce no other delays."""


@cache
def _patterns(longest: int) -> list[Pattern]:
    """Those of both ends, without rotations and repetitions of others."""
    found = []
    for length in range(2, longest + 1):
        for pattern in product((1.0, 0.0), repeat=length):
            if all(pattern > pattern[k:] + pattern[:k] for k in range(1, length)):
                found.append(pattern)
    return found


def surely_grows(matrix: Array) -> bool:
    """Whether an eigenvalue is outside the unit circle by more than rounding can explain."""
    balanced = scipy.linalg.matrix_balance(matrix)[0]
    values, left, right = scipy.linalg.eig(balanced, left=True)
    errors = 1e-13 * np.linalg.norm(balanced) / np.abs(np.sum(left.conj() * right, axis=0))
    return bool(np.any(np.abs(values) - 1 > 1e-10 + np.minimum(errors, 0.02)))


class _Products:
    def __init__(self, loop: SampledLoop) -> None:
        self.steps, self._turns = StepMatrices(loop), turns_of(loop)
        self._known: dict[tuple[float, int], Array] = {}

    def _matrix(self, share: float, turn: int) -> Array:
        if (share, turn) not in self._known:
            steps, all_conditions = self.steps, [f.conditions for f in self.steps.loop.feedbacks]
            events = [
                steps.event_at(number, conditions.delays.at(share), conditions.arrivals.at(share))
                for number, conditions in enumerate(all_conditions)
            ]
            self._known[share, turn] = steps.matrix(steps.loop.intervals, events, turn).constant
        return self._known[share, turn]

    def growth(self, pattern: Pattern) -> float:
        """The growth in a period if the loop surely grows, and otherwise 0."""
        length, whole = math.lcm(len(pattern), self._turns), np.eye(self.steps.size)
        for step in range(length):
            whole = self._matrix(pattern[step % len(pattern)], step % self._turns) @ whole
        if not np.abs(whole).max() < _HUGE:
            return 0.0
        radius = float(np.abs(np.linalg.eigvals(whole)).max())
        return radius ** (1 / length) if radius > 1 and surely_grows(whole) else 0.0

    def patterns(self) -> list[Pattern]:
        # A step with a queue holds one sample's arrival and another's actuation.
        pairs = zip(self.steps.loop.feedbacks, self.steps.windows, strict=True)
        if any(one.is_continuous and at.queue and at.arrivals.spread for one, at in pairs):
            return []
        return _patterns(_LONGEST_PATTERN if self.steps.size <= 80 else 3)


def at_share(loop: SampledLoop, share: float) -> SampledLoop:
    """The loop under one constant delay."""

    def fix(conditions: Conditions) -> Conditions:
        delay, arrival = conditions.delays.at(share), conditions.arrivals.at(share)
        return replace(conditions, delays=Range(delay, delay), arrivals=Range(arrival, arrival))

    return loop.changed(fix)


def _mean_square_growth(loop: SampledLoop) -> float:
    """Leaving out the branches that are not known exactly can only lower it."""
    system = jump_system(loop)
    jumps = [
        Jump(branch.source, branch.target, math.sqrt(branch.chance) * branch.pieces[0].constant)
        for branch in system.branches
        if branch.is_fixed
    ]
    if not jumps or not all(np.abs(jump.matrix).max() < _HUGE for jump in jumps):
        return 0.0
    if len(system.branches) > 1 and len(jumps) == 1:
        jumps.append(jumps[0]._replace(matrix=0 * jumps[0].matrix))  # its modes may differ
    if lyapunov(system.modes, jumps) is not None:
        return 0.0
    growth = mean_square_growth(system.modes, jumps)
    return growth if growth > 1 + 1e-6 else 0.0


def _candidates(loop: SampledLoop, varies: bool, thorough: bool) -> Iterator[dict[Pattern, float]]:
    """Growths by pattern, the simplest patterns first."""
    count = _CONSTANTS if thorough and not loop.is_lossy else 2
    constants = np.linspace(1.0, 0.0, count if varies else 1).tolist()
    if loop.is_lossy:
        yield {(share,): _mean_square_growth(at_share(loop, share)) for share in constants}
        return
    yield {(share,): _Products(at_share(loop, share)).growth((0.0,)) for share in constants}
    if varies and thorough:
        products = _Products(loop)
        yield {pattern: products.growth(pattern) for pattern in products.patterns()}


@np.errstate(all="ignore")
def find_witness(loop: SampledLoop, thorough: bool = True) -> Witness | None:
    """A witness for a periodic loop. Unless `thorough`, only the two extreme delays are tried.

    Its delays are those of the first feedback; the others' move in step with them.
    """
    if loop.intervals.spread:
        return None
    varies = any(
        one.conditions.delays.spread or (one.is_continuous and one.conditions.arrivals.spread)
        for one in loop.feedbacks
    )
    for growths in _candidates(loop, varies, thorough):
        if any(growths.values()):
            pattern = max(growths, key=growths.__getitem__)
            delays = tuple(map(loop.feedbacks[0].conditions.delays.at, pattern))
            return Witness(delays, growths[pattern], certain=not varies)
    return None
