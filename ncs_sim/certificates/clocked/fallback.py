"""Finding the outermost fall-back, and with it the Ṽ that all sets share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ncs_sim.certificates.clocked.checks import failure
from ncs_sim.certificates.clocked.parameters import IntervalSet
from ncs_sim.certificates.clocked.phases import Phase
from ncs_sim.certificates.clocked.scaling import Scaling
from ncs_sim.certificates.clocked.solver import Proposal, SetRequest, Shape, SplineSolver
from ncs_sim.certificates.wording import rounded
from ncs_sim.core import limits
from ncs_sim.core.matrices import Array

# Intervals come from one ladder, with steps of 1 %, so that rounding cannot move them.
RUNGS_A_DECADE = 240
_LEAST_MARGIN = 1e-6
_DEAR = 0.3  # estimated seconds of one solve, from which the search is coarser


def interval_at(rung: int) -> float:
    return float(f"{10 ** (rung / RUNGS_A_DECADE):.3g}")


def rung_of(seconds: float) -> int:
    """The highest rung whose interval is not longer."""
    rung = math.ceil(RUNGS_A_DECADE * math.log10(seconds)) + 1
    while interval_at(rung) > seconds:
        rung -= 1
    return rung


def highest(works: Callable[[int], bool], rungs: range, guess: int, step: int) -> int | None:
    """The last of `rungs` that works, if all before it do: gallop from `guess`, then bisect."""
    low, high, failures = -1, len(rungs), 0
    place = min(max((guess - rungs.start) // rungs.step, 0), high - 1)
    while high - low > 1:
        low, high = (place, high) if works(rungs[place]) else (low, place)
        failures += high == place
        if high == len(rungs):
            place = min(low + step, high - 1)
        elif low < 0:
            # After two failures it is likely that none works, which the first rung settles.
            place = 0 if failures > 1 else max(high - step, 0)
        else:
            place = (low + high) // 2
        step *= 2
    return None if low < 0 else rungs[low]


@dataclass
class FallbackSearch:
    """For one decay rate and one θ. Times are in seconds."""

    solver: SplineSolver
    scaling: Scaling
    epsilon: float
    theta: float | None
    """None leaves it to be found, once the interval has been found without a disturbance."""
    wanted: float | None = None
    """An interval to be taken if it can be proved, and never to be passed."""
    shortest: float = 0.0

    def floor(
        self, phases: Sequence[Phase], shape: Shape, guess: float
    ) -> tuple[Array, float] | None:
        """The Ṽ with the longest fall-back, rounded, in the solver's units; and that fall-back."""
        scaled = self._scaled(phases)
        found = self._longest(scaled, shape, guess, 1, 12)
        if found is None:
            return None
        floor = found.floor
        if self.solver.cost(scaled, guess) < _DEAR:
            # The least Ṽ has the largest region, and the most room for longer intervals.
            task = replace(self._task(found.entry.interval, shape), margin=0.7 * found.margin)
            floor = (self.solver.solve(scaled, task) or found).floor
        states = len(shape.least)
        digits = min(max(2 - math.floor(math.log10(found.margin)), 3), 6)
        grid = 10.0**-digits * _decade(floor[:states, :states])
        floor[:states, :states] = np.round(floor[:states, :states] / grid) * grid
        if len(Q := floor[states:, states:]):
            floor[states:, states:] = rounded_up(Q, 10.0**-digits * _decade(Q))
        return floor, found.entry.interval

    def fallback(
        self, phases: Sequence[Phase], floor: Array, guess: float, coarse: bool = False
    ) -> IntervalSet | None:
        """The longest rechecked set that starts from `floor`, which is in the user's units."""
        scaled_floor = self.scaling.form(floor)
        found = self._longest(
            self._scaled(phases), scaled_floor, guess, *((3, 4) if coarse else (1, 1))
        )
        if found is None:
            return None
        edge = found.entry.interval
        needs_theta = self.theta is None and phases[0].disturbances > 0
        # At the very edge θ would be huge, and rounding may spoil the proof.
        first = 1 if needs_theta and edge != self.wanted else 0
        for back in (first, first + 1, first + 3, first + 8):
            interval = max(interval_at(rung_of(edge) - back), self.shortest) if back else edge
            proposal: Proposal | None = found
            if back or needs_theta:
                task = self._task(interval, scaled_floor)
                proposal = self._with_theta(self.scaling.phases(phases), task)
            if proposal is not None:
                entry = self._in_users_units(proposal.entry, phases, floor)
                if not failure(entry, list(phases), floor):
                    return entry
            if interval == self.shortest:
                break
        return None

    def _with_theta(self, scaled: Sequence[Phase], task: SetRequest) -> Proposal | None:
        """A free θ is taken half as large again as the least, which leaves a margin."""
        if self.theta is None and scaled[0].disturbances:
            least = self.solver.solve(scaled, replace(task, theta=None, margin=_LEAST_MARGIN))
            if least is None:
                return None
            theta = rounded(1.5 * least.entry.theta / self.scaling.disturbance, 2, math.ceil)
            task = replace(task, theta=theta * self.scaling.disturbance)
        return self.solver.solve(scaled, task)

    def _scaled(self, phases: Sequence[Phase]) -> list[Phase]:
        scaled = self.scaling.phases(phases)
        return [phase.undisturbed() for phase in scaled] if self.theta is None else scaled

    def _task(self, interval: float, floor: Array | Shape) -> SetRequest:
        return SetRequest(
            interval, self.epsilon, (self.theta or 0.0) * self.scaling.disturbance, floor
        )

    def _longest(
        self, scaled: Sequence[Phase], floor: Array | Shape, guess: float, step: int, stride: int
    ) -> Proposal | None:
        """It tries every `step`-th rung, and at first moves by `stride` of those."""

        @cache
        def attempt(interval: float) -> Proposal | None:
            found = self.solver.solve(scaled, self._task(interval, floor))
            return found if found and found.margin > _LEAST_MARGIN else None

        def at(rung: int) -> Proposal | None:
            return attempt(max(interval_at(rung), self.shortest))

        if self.wanted is not None and (attempt(self.wanted) or self.wanted <= self.shortest):
            return attempt(self.wanted)
        if self.solver.cost(scaled, guess) >= _DEAR:
            step, stride = 5, max(stride * step // 5, 1)
        first = rung_of(self.shortest or guess / 30) // step * step
        last = rung_of(min(self.wanted or 1000 * guess, limits.SECONDS))
        rungs = range(first, max(last, first) + 1, step)
        rung = highest(lambda rung: at(rung) is not None, rungs, rung_of(guess), stride)
        return None if rung is None else at(rung)

    def _in_users_units(
        self, entry: IntervalSet, phases: Sequence[Phase], floor: Array
    ) -> IntervalSet:
        entry = self.scaling.users_set(entry, phases)
        states = phases[0].rates.shape[1]
        for spline in entry.splines:  # a change of units must not blur what has to be exact
            spline[0, :states, :] = spline[0, :, :states] = 0.0
            spline[0, :states, :states] = floor[:states, :states]
        return replace(entry, M=floor, theta=self.theta or float(f"{entry.theta:.6g}"))


def _decade(matrix: Array) -> float:
    """The power of ten below the least eigenvalue, which a value of 1 does not sit on."""
    return float(10.0 ** math.floor(math.log10(1.3 * np.linalg.eigvalsh(matrix)[0])))


def rounded_up(matrix: Array, grid: float) -> Array:
    """A larger form, whose entries lie on a grid."""
    return (
        np.asarray(np.round(matrix / grid) + np.eye(len(matrix)) * (len(matrix) / 2 + 0.25)) * grid
    )
