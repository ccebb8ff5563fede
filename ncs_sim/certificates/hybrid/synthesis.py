"""From a model to a certificate: the region, the fall-back, then every level's sets."""

import math
from dataclasses import replace

import numpy as np

from ncs_sim.certificates.enclosure.model import LoopEquations, Unprovable
from ncs_sim.certificates.enclosure.polytope import Candidate, Polytope
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import Unbounded, polytopes
from ncs_sim.certificates.family import NeedsRegion, SolverFailed
from ncs_sim.certificates.hybrid.design import Design, Designer, Infeasible, slowest_rate
from ncs_sim.certificates.hybrid.proof import HybridProof
from ncs_sim.certificates.hybrid.timing import ParameterSet, undelayed_interval
from ncs_sim.certificates.hybrid.tuning import Tuner, least_eigenvalue, start_multipliers
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core import progress
from ncs_sim.core.matrices import Array, weight

_TASK = "certifying"
_LEVELS, _SETS = 40, 20
# Each set's N stays above this share of its fall-back's, so that sets can alternate under delay.
_ANCHOR = 0.3


class Synthesis:
    """One search. With `state`, a free P is chosen so that the region holds that state."""

    def __init__(
        self,
        model: LoopEquations,
        settings: CertificateSettings,
        bound: float,
        state: Array | None = None,
    ) -> None:
        self.model, self.settings, self.bound = model, settings, bound
        self.tuner = Tuner(free_N=settings.method != "paper")
        self.state = None
        if state is not None and settings.c_max is not None:
            # A fifth of the region is kept for the drift before the first sample acts.
            self.state = state / math.sqrt(
                max(0.8 * settings.c_max, (float(state @ state) + settings.c_max) / 2)
            )

    def solve(self, fallback_only: bool = False) -> HybridProof:
        """Raises Unprovable."""
        try:
            if self.settings.sets is not None:
                return self.given()
            return self.complete(self.design(), fallback_only)
        except (Unprovable, np.linalg.LinAlgError, ArithmeticError) as error:
            progress.report(_TASK, 1, 1)
            if isinstance(error, Unprovable) and (self.tuner.answers or not self.tuner.failures):
                raise
        raise SolverFailed(
            "the solver failed on this loop's numbers; choose units in which the states are of "
            "similar size, or give P"
        )

    def design(self) -> Design:
        """The outermost fall-back. Raises Unprovable or LinAlgError."""
        progress.report(_TASK, 0, 1)
        settings, size = self.settings, self.model.size
        P = None if settings.P is None else weight(settings.P, size, "P", definite=True)
        if settings.c_max is not None and P is None:
            return self._design_with_region()
        try:
            return self._design_on(self._enclose(P), P, float(self.tuner.free_N))
        except (Infeasible, Unbounded) as error:
            if self.model.vertices:
                remedy = "tighten the polytope, or change the controller"
            elif settings.c_max is None:
                remedy = "give c_max for a local certificate"
            else:
                remedy = f"lower c_max = {settings.c_max:g}"
            if self._is_linear():
                remedy = ""
            remedy = ", or ".join(filter(None, (remedy, "" if P is None else "leave P out")))
            local_may_do = settings.c_max is None and self.model.rates and not self._is_linear()
            refusal = NeedsRegion if local_may_do else Unprovable
            raise refusal("; ".join(filter(None, (str(error), remedy)))) from None

    def _is_linear(self) -> bool:
        try:
            polytope = polytopes(self.model, Region())[0]
        except Unprovable:
            return False
        return len(polytope.vertices) == 1 and not polytope.remainders

    def _region(self, P: Array | None, levels: list[float]) -> Region:
        return Region() if self.settings.c_max is None else Region(P, levels, self.bound)

    def _enclose(self, P: Array | None) -> Polytope:
        return polytopes(self.model, self._region(P, [self.settings.c_max or math.inf]))[0]

    def _design_on(self, polytope: Polytope, P: Array | None, floor: float = 0.0) -> Design:
        designer = Designer(polytope, self.settings, self.tuner, self.bound, P, floor, self.state)
        return designer.design()

    def _design_with_region(self) -> Design:
        """P shapes the region and the region bounds the slopes, so the two are found in turn.

        The region starts as large as P ⪰ I lets it be, and shrinks until it can be proved.
        """
        P = self._design_on(linearisation(self.model, self.bound), None, 1.0).fallback.P
        floor, c_max = 1.0, self.settings.c_max or math.inf
        largest = math.inf if self.state is None else 1 / (self.state @ self.state)
        problem: Unprovable | None = None
        for _ in range(40):
            P = P * max(1.0, floor / least_eigenvalue(P))
            try:
                return self._settle(P, floor)
            except (Infeasible, Unbounded) as error:
                problem = error
            except Unprovable:
                if problem is None:
                    raise
                break
            if floor * 1.2 > largest:
                break
            floor = min(floor * 3, math.sqrt(floor * largest))
        raise Unprovable(
            f"{problem}, in every region within c_max = {c_max:g} that was tried; start closer to "
            "the equilibrium, lower the disturbance bound, or give P"
        )

    def _settle(self, P: Array, floor: float) -> Design:
        """Fit P to the polytope of its own region, until that costs little over the last one."""
        polytope = self._enclose(P)
        found: list[Design] = []
        for _ in range(4):
            try:
                design = self._design_on(polytope, None, floor)
                polytope = self._enclose(design.fallback.P)
            except Unprovable:
                if not found:
                    raise
                break
            multipliers = start_multipliers(polytope, design.fallback.P)
            point = replace(design.fallback, multipliers=multipliers)
            point = self.tuner.feasible(polytope, point, None, essential=True)
            if point.gamma < math.inf:
                found.append(replace(design, fallback=self.tuner.improve(polytope, point)))
                if found[-1].fallback.gamma < 1.3 * design.fallback.gamma:
                    break
        if not found:
            raise Infeasible("no quadratic V was found that decays for all slopes in their bounds")
        return min(found, key=lambda design: design.fallback.gamma)

    def complete(self, design: Design, fallback_only: bool) -> HybridProof:
        """Add the inner levels and the other sets, and recheck the whole."""
        settings, tuner, fallback = self.settings, self.tuner, design.fallback
        outermost = self._enclose(fallback.P)
        level_count, set_count = (1, 0) if fallback_only else self._counts(outermost)
        levels = [math.inf]
        if settings.c_max is not None:
            lowest = design.c_w or settings.c_max * 1e-3
            levels = sorted(
                {settings.c_max, *np.geomspace(lowest, settings.c_max, level_count)[:-1].tolist()}
            )
            levels = [level for level in levels if level <= settings.c_max]
        enclosures = polytopes(self.model, self._region(fallback.P, levels))

        # The fall-backs come first, in case the solver's budget runs out.
        fallbacks: list[tuple[float, Polytope, Candidate]] = []
        point = fallback
        for level, polytope in reversed([*zip(levels, enclosures, strict=True)]):
            if fallbacks:
                point = tuner.improve(polytope, tuner.assess(polytope, point)[0], None, 3e-3, 6)
            if proved := tuner.proved(polytope, point):
                fallbacks.append((level, polytope, proved))
            elif not fallbacks:
                raise np.linalg.LinAlgError
            point = fallbacks[-1][2]
            progress.report(_TASK, len(fallbacks), len(levels) * (set_count + 1) + 1)

        sets: list[ParameterSet] = []
        for level, polytope, first in reversed(fallbacks):
            others = self._other_sets(polytope, first, set_count)
            sets += [_as_set(level, point) for point in (first, *others)]
            done = min(len(levels) + len(sets), len(levels) * (set_count + 1))
            progress.report(_TASK, done, len(levels) * (set_count + 1) + 1)
        proof = self._checked(fallback.P, fallback.theta, sets, design.c_w, design.rate)
        progress.report(_TASK, 1, 1)
        return proof

    def _counts(self, polytope: Polytope) -> tuple[int, int]:
        """How many levels and further sets, by default as many as take about ten seconds."""
        settings = self.settings
        cost = 2e-7 * polytope.vertices.size * polytope.vertices.shape[2] ** 0.5 * 20
        if self.tuner.affords(polytope, False):
            cost += 3 * self.tuner.cost(polytope, False)
        affordable = 15 / cost
        levels = 1 if settings.c_max is None or self._is_linear() else _LEVELS
        levels = settings.levels or min(levels, max(3, int(math.sqrt(2 * affordable))))
        if settings.epsilons:
            return levels, len(settings.epsilons) - 1
        return levels, min(_SETS, max(6, int(affordable / levels)))

    def _other_sets(self, polytope: Polytope, fallback: Candidate, count: int) -> list[Candidate]:
        if not count:
            return []
        if self.settings.epsilons:
            epsilons = sorted(set(self.settings.epsilons[1:]), reverse=True)
        else:
            # Over one fall-back interval, these let V grow by 3 % to a factor of 50.
            interval = undelayed_interval(fallback.epsilon, fallback.gamma)
            epsilons = (-np.geomspace(0.03, 4, count) / interval).tolist()
        tuner, point, found = self.tuner, fallback, []
        tuner.anchor = _ANCHOR * fallback.N
        for epsilon in epsilons:
            start = tuner.assess(polytope, replace(point, epsilon=epsilon))[0]
            if start.gamma == math.inf:
                start = tuner.feasible(polytope, start, None)
            if proved := tuner.proved(polytope, tuner.improve(polytope, start, None, 0.03, 5)):
                found.append(point := proved)
        tuner.anchor = None
        return found

    def given(self) -> HybridProof:
        """The user's own sets, checked if there is anything to check them against."""
        settings, size = self.settings, self.model.size
        P, theta = weight(settings.P or (), size, "P"), settings.theta or 0.0
        levels = sorted(
            {entry.level or settings.c_max or math.inf for entry in settings.sets or ()}
        )
        enclosures = {}
        if self.model.rates or self.model.vertices:
            enclosures = dict(
                zip(levels, polytopes(self.model, self._region(P, levels)), strict=True)
            )
        sets = []
        for entry in settings.sets or ():
            level = entry.level or settings.c_max or math.inf
            point = Candidate(P, weight(entry.N, size, "N"), entry.epsilon, theta, np.zeros(0))
            if (polytope := enclosures.get(level)) and polytope.remainders:
                tuner = Tuner(free_N=False, spent=self.tuner.spent)
                point = replace(point, multipliers=start_multipliers(polytope, P))
                point = tuner.improve(polytope, tuner.feasible(polytope, point, None))
                self.tuner.spent = tuner.spent
            sets.append(_as_set(level, replace(point, gamma=entry.gamma)))
        epsilon = min({entry.level: entry.epsilon for entry in reversed(sets)}.values())
        c_w = settings.c_w
        if settings.c_max is not None and c_w is None:
            c_w = (theta * self.bound) ** 2 / epsilon
        rate = slowest_rate(enclosures[levels[-1]]) if enclosures else 0.0
        return self._checked(P, theta, sets, c_w, rate)

    def _checked(
        self, P: Array, theta: float, sets: list[ParameterSet], c_w: float | None, rate: float
    ) -> HybridProof:
        c_max = self.settings.c_max
        decay = max(rate / 5, sets[0].epsilon)
        bound = None if c_max is None else self.bound
        method = "best" if self.tuner.free_N else "paper"
        proof = HybridProof(
            P, float(theta), method, tuple(sets), decay, self.model, c_w, c_max, bound
        )
        if problem := proof.flaw():
            raise Unprovable(problem)
        # What a cache hit would give, to the last bit, and with read-only arrays.
        return HybridProof.decode(proof.encode())


def linearisation(model: LoopEquations, bound: float) -> Polytope:
    """The slopes at the equilibrium; both sides, where it sits on a kink."""
    return polytopes(model, Region(np.eye(model.size), (1e-60,), bound, cells=256))[0]


def _as_set(level: float, point: Candidate) -> ParameterSet:
    return ParameterSet(
        None if level == math.inf else level,
        float(point.epsilon),
        float(point.gamma),
        point.N,
        tuple(point.multipliers.tolist()),
    )
