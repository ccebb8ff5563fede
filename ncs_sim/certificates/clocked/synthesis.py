"""From a loop to a clock-dependent proof: the outermost fall-back, then levels and longer sets.

The paper's family goes first. What it needs under continuous feedback is needed here too, so it
explains most refusals, and it supplies the region, θ, c_w and the scales.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ncs_sim.certificates.clocked.checks import failure
from ncs_sim.certificates.clocked.fallback import FallbackSearch, interval_at, rounded_up, rung_of
from ncs_sim.certificates.clocked.parameters import IntervalSet
from ncs_sim.certificates.clocked.phases import Phase, error_channels, phases_on
from ncs_sim.certificates.clocked.proof import ClockedProof
from ncs_sim.certificates.clocked.scaling import Scaling
from ncs_sim.certificates.clocked.solver import SetRequest, Shape, SplineSolver
from ncs_sim.certificates.enclosure.polytope import whitener
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.family import NeedsRegion, SolverFailed, Unprovable
from ncs_sim.certificates.hybrid.proof import HybridProof
from ncs_sim.certificates.hybrid.search import find_proof
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.certificates.wording import rounded
from ncs_sim.core import progress
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time
from ncs_sim.systems.closed_loop import ClosedLoop

_TASK = "certifying"
_LEVELS, _LONGER_SETS = 5, 12
_BUDGET = 12.0  # estimated seconds for the inner levels and the longer sets
_MOST_SIZE = 13  # of z; one solve then takes several seconds
# The solver may shrink a free region by this factor in V, for a longer fall-back.
_SHRINKING = 2.0


@dataclass(frozen=True)
class Goal:
    """Times are in seconds."""

    span: float
    """The delay."""
    period: float | None
    cap: float | None
    decay: float | None
    discrete: bool = False


def outermost(loop: ClosedLoop, settings: CertificateSettings, goal: Goal) -> ClockedProof:
    """A proof with one set. Raises Unprovable."""
    progress.report(_TASK, 0, 1)
    try:
        first = find_proof(loop, settings, fallback_only=True)
        _check_size(first, goal)
        decay = float(f"{first.decay:.3g}")
        for epsilon in _rates(settings, goal, decay, first.sets[0].epsilon):
            guide = _guide(loop, settings, first, epsilon)
            if guide and (proof := _with_rate(loop, settings, goal, guide, epsilon)):
                return replace(proof, decay=max(decay, epsilon))
        raise _refusal(goal, first)
    except (np.linalg.LinAlgError, ArithmeticError, ValueError):
        raise SolverFailed(
            "the solver failed on this loop's numbers; choose units in which the states are of "
            "similar size"
        ) from None
    finally:
        progress.report(_TASK, 1, 1)


def _check_size(guide: HybridProof, goal: Goal) -> None:
    errors = len(error_channels(guide.model, goal.span, goal.discrete)) * (2 if goal.span else 1)
    if (size := guide.model.size + errors) > _MOST_SIZE:
        raise Unprovable(
            f"a clock-dependent proof would have {size} variables, past the limit of "
            f'{_MOST_SIZE}; use method = "best"'
        )


def _rates(settings: CertificateSettings, goal: Goal, decay: float, modest: float) -> list[float]:
    """The fall-back's ε, in the order of preference. `modest` is that of the paper's family."""
    if settings.epsilons:
        return [modest]
    # At the edge of stability a fall-back controls badly, so it keeps the decay if it can.
    wishes = [] if goal.period else [goal.decay or decay, decay]
    modest = modest if settings.theta and settings.c_w else float(f"{modest:.3g}")
    return [*dict.fromkeys(rate for rate in wishes if rate > modest * 1.01), modest]


def _guide(
    loop: ClosedLoop, settings: CertificateSettings, first: HybridProof, epsilon: float
) -> HybridProof | None:
    """A region that suits a slow decay may be too large for a faster one."""
    if first.c_max is None or math.isclose(epsilon, first.sets[0].epsilon, rel_tol=0.01):
        return first
    try:
        return find_proof(loop, settings.model_copy(update={"epsilons": (epsilon,)}), True)
    except Unprovable:
        return None


def _refusal(goal: Goal, guide: HybridProof) -> Unprovable:
    delay = f" with a delay of {show_time(goal.span)}" if goal.span else ""
    if goal.period is not None:
        return Unprovable(
            f"the period of {show_time(goal.period)} is longer than can be proved{delay}; "
            "shorten it"
        )
    if goal.span:
        return Unprovable(
            f"{delay.strip()} no fall-back interval is as long as the delay; shorten the delay, or "
            "use a gentler controller"
        )
    kind = NeedsRegion if guide.c_max is None else Unprovable
    return kind('no clock-dependent proof was found; try method = "best"')


def _with_rate(
    loop: ClosedLoop, settings: CertificateSettings, goal: Goal, guide: HybridProof, epsilon: float
) -> ClockedProof | None:
    model, c_max, bound = guide.model, guide.c_max, guide.disturbance_bound
    K, states = error_channels(model, goal.span, goal.discrete), model.size
    theta, c_w = _theta_and_rest(settings, guide, epsilon)
    guess = 1.3 * guide.fallback_interval
    shortest, wanted = goal.period or goal.span, goal.period or goal.cap

    def phases(P: Array) -> list[Phase]:
        region = Region() if c_max is None else Region(P, [c_max], bound or 0.0)
        return phases_on(model, region, goal.span, goal.discrete)[0]

    outer = phases(guide.P)
    scaling = Scaling(guide.P, outer[-1], min(guess, wanted or guess), goal.span, guide.theta)
    search = FallbackSearch(SplineSolver(goal.span), scaling, epsilon, theta, wanted, shortest)
    for shape in _shapes(loop, settings, guide, scaling, K if goal.span else K[:0]):
        if (found := search.floor(outer, shape, guess)) is None:
            continue
        floor = scaling.users_form(found[0])
        floor[:states, states:] = floor[states:, :states] = 0.0
        if settings.P is not None:
            floor[:states, :states] = guide.P
        entry = search.fallback(phases(floor[:states, :states]), floor, found[1])
        if entry is not None and entry.interval >= shortest:
            sets = (replace(entry, level=c_max),)
            return ClockedProof(
                model,
                K,
                floor,
                sets,
                epsilon,
                goal.span,
                goal.span,
                c_w,
                c_max,
                bound,
                discrete=goal.discrete,
            )
    return None


def _theta_and_rest(
    settings: CertificateSettings, guide: HybridProof, epsilon: float
) -> tuple[float | None, float | None]:
    """θ, or None where any will do; and c_w."""
    bound = guide.disturbance_bound
    if not bound or guide.c_w is None or guide.c_max is None:
        return settings.theta, guide.c_w
    if settings.c_w is not None:
        return settings.theta or math.sqrt(settings.c_w * epsilon) / bound, settings.c_w
    largest = math.sqrt(guide.c_max * epsilon) / bound
    theta = settings.theta or min(rounded(guide.theta, 2, math.ceil), largest)
    return theta, min((theta * bound) ** 2 / epsilon, guide.c_max)


def _shapes(
    loop: ClosedLoop, settings: CertificateSettings, guide: HybridProof, scaling: Scaling, K: Array
) -> list[Shape]:
    """What to ask of Ṽ: first that its region holds x0, and failing that only that it exists."""
    P = scaling.form(guide.P)
    if settings.P is not None:
        shape = Shape(P, is_fixed=True)
    elif guide.c_max is None:
        shape = Shape(scaling.form(np.eye(len(P))))
    else:
        shape = Shape(P, _SHRINKING * P)  # within the region on which the slopes were bounded
    state = np.subtract(loop.initial_state, loop.equilibrium)
    value = float(state @ guide.P @ state)
    if guide.c_max is None or not 0 < value < guide.c_max or (shape.is_fixed and not len(K)):
        return [shape]
    # Some of the region is kept for the drift before the first sample.
    target = max(0.8 * guide.c_max, (value + 3 * guide.c_max) / 4 * (value > 0.6 * guide.c_max))
    start = np.concatenate([state, -K @ state]) / math.sqrt(target)
    return [shape._replace(start=np.linalg.inv(scaling.floor_units) @ start), shape]


class Completion:
    """Adds the inner levels and the longer intervals to a proof with one set."""

    def __init__(self, proof: ClockedProof, settings: CertificateSettings, goal: Goal) -> None:
        self._proof, self._settings, self._goal = proof, settings, goal
        (self._outer,) = proof.sets
        self._solver = SplineSolver(proof.span)

    def complete(self) -> ClockedProof:
        proof, levels = self._proof, self._levels()
        enclosures = proof.phases(levels)
        # The fall-backs come first, in case the budget runs out.
        fallbacks = [(self._outer, enclosures[-1])]
        for level, phases in reversed([*zip(levels[:-1], enclosures, strict=False)]):
            if self._settings.levels or self._solver.work < _BUDGET / 2:
                entry = self._inner_fallback(phases, fallbacks[-1][0])
                if entry is not None:
                    fallbacks.append((replace(entry, level=level), phases))
            progress.report(_TASK, len(fallbacks), 2 * len(levels) + 1)
        sets: list[IntervalSet] = []
        for done, (entry, phases) in enumerate(reversed(fallbacks)):
            allowance = max(_BUDGET - self._solver.work, _BUDGET / 4) / (len(fallbacks) - done)
            sets += [entry, *self._longer_sets(phases, entry, allowance)]
            progress.report(_TASK, len(levels) + done + 1, 2 * len(levels) + 1)
        progress.report(_TASK, 1, 1)
        return replace(proof, sets=tuple(sets))

    def _levels(self) -> list[float]:
        proof = self._proof
        if proof.c_max is None:
            return [math.inf]
        count = self._settings.levels or _LEVELS
        if len(proof.phases(proof.levels)[0][0].rates) == 1:
            count = self._settings.levels or 1
        lowest = max(proof.c_w or 0.0, proof.c_max / 300)
        inner = [rounded(level, 3, math.ceil) for level in np.geomspace(lowest, proof.c_max, count)]
        return [
            *sorted({level for level in inner[:-1] if lowest <= level < proof.c_max}),
            proof.c_max,
        ]

    def _scaling(self, phases: list[Phase], like: IntervalSet) -> Scaling:
        return Scaling(self._proof.P, phases[-1], like.interval, self._proof.span, like.theta)

    def _inner_fallback(self, phases: list[Phase], outer: IntervalSet) -> IntervalSet | None:
        search = FallbackSearch(
            self._solver,
            self._scaling(phases, outer),
            outer.epsilon,
            outer.theta,
            self._goal.cap,
            outer.interval,
        )
        return search.fallback(phases, self._proof.floor, 1.25 * outer.interval, coarse=True)

    def _longer_sets(
        self, phases: list[Phase], fallback: IntervalSet, allowance: float
    ) -> list[IntervalSet]:
        """Up to four times the fall-back, in as many steps as the allowance of work pays for."""
        proof, scaling, solver = self._proof, self._scaling(phases, fallback), self._solver
        scaled, floor = scaling.phases(phases), scaling.form(proof.floor)
        epsilon = self._goal.decay or proof.decay
        given = self._settings.theta
        reach = 16.0 if fallback.interval == self._goal.cap else 4.0
        cost = solver.cost(scaled, fallback.interval)
        count = min(max(int(allowance / cost), 3), _LONGER_SETS)
        whiten, last = whitener(floor), floor
        found: list[IntervalSet] = []
        for step in range(1, count + 1):
            interval = interval_at(rung_of(fallback.interval * reach ** ((step / count) ** 1.2)))
            task = SetRequest(
                interval,
                epsilon,
                given and given * scaling.disturbance,
                floor,
                margin=2e-3,
                # Against the last M, every direction of the state counts alike.
                weights=2 * np.linalg.inv(last + floor) / len(last),
                theta_cost=self._theta_cost(fallback, interval, epsilon) / scaling.disturbance**2,
            )
            if (proposal := solver.solve(scaled, task)) is None:
                break
            relative = rounded_up(whiten.T @ proposal.entry.M @ whiten, 0.004)
            last = np.linalg.solve(whiten.T, np.linalg.solve(whiten.T, relative).T)
            entry = scaling.users_set(replace(proposal.entry, M=last), phases)
            theta = given or rounded(entry.theta, 2, math.ceil)
            entry = replace(entry, level=fallback.level, theta=theta)
            if not failure(entry, phases, proof.floor):
                found.append(entry)
        return found

    def _theta_cost(self, fallback: IntervalSet, interval: float, epsilon: float) -> float:
        """The price of θ², beside a cost of about 1 for M."""
        if bound := self._proof.disturbance_bound:
            # The trigger pays for the disturbance out of its bound, as it does for M.
            typical = (fallback.level or 0.0) * interval / fallback.interval
            return bound**2 * math.expm1(min(epsilon * interval, 50)) / epsilon / typical
        return 0.002 / (fallback.theta**2 or 1.0) * (fallback.interval / interval) ** 2
