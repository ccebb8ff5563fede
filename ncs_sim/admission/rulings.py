"""One of the four answers for each copy of a loop, from whichever family has the most to say."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

from ncs_sim.admission.cohort import Cohort
from ncs_sim.admission.conditions import conditions_of, uncovered
from ncs_sim.admission.coverage import unproved_feature
from ncs_sim.admission.premises import uncovered_signal
from ncs_sim.admission.prover import Attempt, Prover, first_method
from ncs_sim.admission.settling import Settlement, past_max_delay
from ncs_sim.admission.timing import Timing, timing_of
from ncs_sim.admission.verdict import Counterexample, LoopVerdict, Stability
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.conditions import Conditions
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.sampled.judge import Finding, is_linear, judge
from ncs_sim.certificates.search import find_certificate
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import under
from ncs_sim.core.settings import Settings
from ncs_sim.network.analysis import Bound
from ncs_sim.network.medium import Medium
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.kinds import kind_of

_NEEDS_EVERY_SAMPLE = "this proof needs every sample to arrive, and random loss can take any packet"


@dataclass(frozen=True)
class Ruling:
    stability: Stability
    reason: str = ""
    sense: str | None = None
    certificate: Certificate | None = None
    witness: Counterexample | None = None
    prover: Prover | None = None
    attempt: Attempt | None = None
    """With `prover`, the search for a proof from x0 that got furthest."""

    def on_copy(self, name: str, bound: Bound, period: float | None) -> LoopVerdict:
        return LoopVerdict(
            name,
            self.stability,
            "" if self.stability == "proved" else self.reason,
            self.sense,
            worst_delay=None if bound.delay is None else to_seconds(bound.delay),
            period=period,
            witness=self.witness,
            certificate=self.certificate,
        )


def ruling_of(finding: Finding) -> Ruling:
    certificate = None if finding.proof is None else Certificate(finding.proof)
    witness = finding.witness
    pattern = witness and Counterexample(list(witness.delays), witness.growth, witness.certain)
    return Ruling(finding.stability, finding.reason, finding.sense, certificate, pattern)


def _end_to_end(media: Sequence[Medium]) -> Medium:
    """One medium with the random loss of all these. Raises Unprovable."""
    lossy = [medium for medium in media if _loses_at_random(medium)]
    if len(lossy) < 2:
        return (lossy or media)[0]
    if any(medium.burst for medium in lossy):
        raise Unprovable("no proof covers burst loss beside the loss of a second network")
    return lossy[0].model_copy(update={"loss": 1 - math.prod(1 - m.loss for m in lossy)})


def _loses_at_random(medium: Medium) -> bool:
    """Every other kind of loss leaves the delay without a bound."""
    return medium.loss > 0 or bool(medium.burst and medium.burst.to_bad and medium.burst.loss)


class Judge:
    """Rules on the copies of one cohort. Without `tight`, that slow method is left untried."""

    def __init__(
        self, scenario: Scenario, cohort: Cohort, settlement: Settlement, tight: bool = True
    ) -> None:
        self.cohort, self.subject, self._tight = cohort, cohort.subject, tight
        self._media = scenario.internetwork.crossed(cohort.loop.via)
        self._is_lossy = any(map(_loses_at_random, self._media))
        self.bounds = [settlement.bounds[name] for name in cohort.names]
        self.choices = [settlement.choices.get(name) for name in cohort.names]
        followed = [choice.attempt.certificate if choice else None for choice in self.choices]
        self.periods = [cohort.period(certificate) for certificate in followed]
        self.timings = [
            timing_of(cohort.loop, index, bound, cohort.intervals(certificate))
            for index, bound, certificate in zip(cohort.indices, self.bounds, followed, strict=True)
        ]

    @cached_property
    def is_linear(self) -> bool:
        return is_linear(self.subject.model)

    @cached_property
    def provers(self) -> list[Prover]:
        """The methods for a proof from x0, the quickest first."""
        settings = self.subject.settings
        methods = [first_method(self.subject)]
        is_given = settings.file or settings.sets or settings.polytope
        if self._tight and not (self.is_linear or is_given or settings.method == "tight"):
            methods.append("tight")
        return [Prover(self.subject, method, not self.is_linear) for method in methods]

    def conditions(self, timing: Timing) -> Conditions:
        """For the exact sampled loop. Raises Unprovable if that does not apply."""
        loop = self.cohort.loop
        if obstacle := unproved_feature(loop) or uncovered(loop):
            raise Unprovable(obstacle)
        try:
            point = self.subject.operating_point()
        except Unprovable:
            if not self.is_linear:
                raise
            point = None
        assert timing.intervals is not None
        return conditions_of(
            loop, _end_to_end(self._media), timing.intervals, timing.delays, timing.arrivals, point
        )

    def is_certified(self) -> bool:
        """A quick answer, which may miss a yes where the copies' delays overlap only in part."""
        if self.subject.limitation or any(bound.delay is None for bound in self.bounds):
            return False
        if self.cohort.follows_certificate:
            return all(ruling.stability == "proved" for ruling in self.rulings)
        return self._rule(reduce(Timing.hull, self.timings), True).stability == "proved"

    def on_the_sampled_loop(self) -> Ruling:
        """For all copies at once, and by no other family."""
        obstacles = filter(None, map(self._without_search, range(len(self.timings))))
        return next(obstacles, None) or self._sampled(reduce(Timing.hull, self.timings))

    @cached_property
    def rulings(self) -> list[Ruling]:
        known = [self._without_search(index) for index in range(len(self.timings))]
        timings = {t for t, ruling in zip(self.timings, known, strict=True) if ruling is None}
        found = _rule_on_all(timings, self._rule) if timings else {}
        return [ruling or found[t] for t, ruling in zip(self.timings, known, strict=True)]

    def _without_search(self, index: int) -> Ruling | None:
        """The answer for a copy that follows a certificate, or that no family can judge."""
        choice, bound, loop = self.choices[index], self.bounds[index], self.cohort.loop
        if choice is not None:
            attempt = choice.attempt
            problem = attempt.problem or (_NEEDS_EVERY_SAMPLE if self._is_lossy else "")
            if not problem or self.periods[index] is None or bound.delay is None:
                ruling = Ruling("unknown", problem) if problem else Ruling("proved", "", "sure")
                return _resting_on(ruling, choice.prover, attempt)
        if feature := unproved_feature(loop):
            return Ruling("unknown", feature)
        if self.timings[index].intervals is None:
            return Ruling("unknown", _without_range(loop.trigger))
        if bound.delay is None:
            return Ruling("unknown", f"the delay has no bound: {bound.reason}")
        return None

    def _rule(self, timing: Timing, for_all_copies: bool) -> Ruling:
        settings, provers = self.subject.settings, self.provers
        # A table asks for its own kind of proof, so that is tried first.
        if self.cohort.loop.certificate is not None:
            ruling = self._from_x0(timing, provers[:1])
            if ruling.stability == "proved":
                return ruling
            if settings.file is not None:
                return self._saved_sampled(timing) or ruling
        sampled = self._sampled(timing)
        if sampled.stability != "refuted" and (late := past_max_delay(timing, settings.max_delay)):
            return Ruling("unknown", late)
        if sampled.stability in ("proved", "refuted"):
            return sampled
        # A tight search is slow, and stands little chance where not even the linearisation holds.
        # Over a range of parameters the linearisation says nothing.
        is_open = sampled.stability == "proved-locally" or bool(self.subject.model.symbols)
        is_hopeful = for_all_copies and is_open
        ruling = self._from_x0(timing, provers if is_hopeful else provers[:1])
        if ruling.stability == "proved":
            return ruling
        if sampled.stability == "proved-locally":
            reason = f"it is proved near its equilibrium, but not from x0: {ruling.reason}"
            return replace(sampled, reason=reason, prover=ruling.prover, attempt=ruling.attempt)
        return ruling if ruling.certificate is not None else sampled

    def _sampled(self, timing: Timing) -> Ruling:
        try:
            finding = judge(self.subject.model, self.conditions(timing))
        except Unprovable as error:
            return Ruling("unknown", str(error))
        if finding.witness and self.subject.reference_swings and not self.is_linear:
            return Ruling("unknown", f"in the middle of the reference's swing, {finding.reason}")
        return ruling_of(finding)

    def _saved_sampled(self, timing: Timing) -> Ruling | None:
        """By `certificate.file`, if that holds a proof on the sampled loop that fits."""
        try:
            conditions = self.conditions(timing)
        except Unprovable:
            return None
        question = Question(self.subject.model, self.subject.settings, conditions=conditions)
        with under(f"loops.{self.cohort.loop.name}.certificate"):
            outcome = find_certificate(question, "sampled")
        if (certificate := outcome.certificate) is None:
            return Ruling("unknown", outcome.reason)
        if certificate.family != "sampled":
            return None
        if late := past_max_delay(timing, self.subject.settings.max_delay):
            return Ruling("unknown", late)
        stability: Stability = "proved" if self.is_linear else "proved-locally"
        reason = "the certificate in the file holds near the equilibrium only"
        return Ruling(stability, reason, certificate.proof.claim.sense, certificate)

    def _from_x0(self, timing: Timing, provers: Sequence[Prover]) -> Ruling:
        """By a Lyapunov function of the nonlinear loop itself."""
        max_delay = self.subject.settings.max_delay
        problem = unproved_feature(self.cohort.loop) or uncovered_signal(self.subject)
        problem = problem or past_max_delay(timing, max_delay)
        if max_delay != "auto":
            timing = timing.with_delay(float(max_delay))
        if problem := problem or (_NEEDS_EVERY_SAMPLE if self._is_lossy else ""):
            return Ruling("unknown", problem)
        for prover in provers:
            if not (attempt := prover.prove(timing)).problem:
                return _resting_on(Ruling("proved", "", "sure"), prover, attempt)
        # The strongest method says best what stands in the way, unless the first came nearer.
        first = provers[0].prove(timing)
        problem = first.problem if first.certificate else attempt.problem
        return _resting_on(Ruling("unknown", problem), provers[0], first)


def judges_of(
    scenario: Scenario, cohorts: Sequence[Cohort], settlement: Settlement, tight: bool = True
) -> list[Judge]:
    """For one entry. Where no proof covers a range of parameters, each copy is judged alone."""
    judges = [Judge(scenario, cohort, settlement, tight) for cohort in cohorts]
    whole = judges[0]
    if not whole.subject.model.symbols or whole.cohort.follows_certificate:
        return judges
    failures = [ruling for ruling in whole.rulings if ruling.stability != "proved"]
    if not failures:
        return judges
    copies = whole.cohort.one_by_one()
    # A local proof for all seeds says more than any proof for one of them.
    if copies[0].subject.limitation and all(r.stability == "proved-locally" for r in failures):
        return judges
    return [Judge(scenario, cohort, settlement, tight and len(copies) <= 3) for cohort in copies]


def _without_range(trigger: object) -> str:
    remedy = "give it a min_interval and a max_interval"
    if isinstance(trigger, Settings) and "min_interval" not in type(trigger).model_fields:
        remedy = "it has no shortest interval, so use dynamic STC, such as 'stc-fir'"
    return (
        f"the trigger {kind_of(trigger)!r} has no certificate of its own, and a proof needs the "
        f"range of its intervals; {remedy}"
    )


def _resting_on(ruling: Ruling, prover: Prover, attempt: Attempt) -> Ruling:
    return replace(ruling, certificate=attempt.certificate, prover=prover, attempt=attempt)


def _rule_on_all(
    timings: set[Timing], rule: Callable[[Timing, bool], Ruling]
) -> dict[Timing, Ruling]:
    """With few searches: a proof holds for every narrower timing, and a failure for every wider."""
    widest = reduce(Timing.hull, timings)
    found = {widest: rule(widest, True)}
    if found[widest].stability == "proved":
        return dict.fromkeys(timings, found[widest])
    order = sorted(timings, key=lambda timing: (timing.delays.high, timing.first.high))

    def at(place: int) -> Ruling:
        if order[place] not in found:
            found[order[place]] = rule(order[place], False)
        return found[order[place]]

    def fill(low: int, high: int) -> None:
        narrow, wide, between = at(low), at(high), order[low + 1 : high]
        is_nested = all(order[high].allows(t) and t.allows(order[low]) for t in between)
        is_special = narrow.witness is not None and narrow.witness.certain
        if narrow.stability == wide.stability and is_nested and not is_special:
            found.update(dict.fromkeys(between, wide if "proved" in wide.stability else narrow))
        elif between:
            fill(low, (low + high) // 2)
            fill((low + high) // 2, high)

    fill(0, len(order) - 1)
    return found
