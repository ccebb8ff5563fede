"""Proofs from x0 by a Lyapunov function: the region is chosen, and the start is covered."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ncs_sim.admission.flows import books_slots
from ncs_sim.admission.premises import caveat_of, disturbance_problem
from ncs_sim.admission.regions import regions_holding
from ncs_sim.admission.subject import Subject, listed
from ncs_sim.admission.timing import Timing
from ncs_sim.certificates.certificate import Certificate, Outcome
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.enclosure.reach import Start, Wait
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.search import find_certificate, tight_family
from ncs_sim.certificates.start import starts_at_rest
from ncs_sim.core.errors import under
from ncs_sim.core.units import show_time
from ncs_sim.triggers.dynamic_stc import DynamicStc


@dataclass(frozen=True)
class Attempt:
    """A trigger can run on a `certificate` that has a `problem`, but nothing is then proved."""

    certificate: Certificate | None
    problem: str = ""
    choices: tuple[str, ...] = ()
    question: Question | None = None
    needs_region: bool = False


def first_method(subject: Subject) -> str:
    """Under "auto" it is "best", which however knows no observer."""
    if (method := subject.settings.method) != "auto":
        return method
    return "best" if subject.loop.sensor.observer is None else "tight"


class Prover:
    """The certificates of one loop by one `certificate.method`."""

    def __init__(self, subject: Subject, method: str, nonlinear: bool = False) -> None:
        """With `nonlinear`, a region is tried whenever the proof for all states falls short."""
        self.subject, self.is_tight, self._nonlinear = subject, method == "tight", nonlinear
        self._attempts: dict[Timing, Attempt] = {}
        self._outcomes: dict[object, Outcome] = {}
        trigger, settings = subject.loop.trigger, subject.settings
        if settings.file is None and settings.method != method:
            settings = settings.model_copy(update={"method": method})
        self._question = Question(
            subject.centred,
            settings,
            observer=subject.loop.sensor.observer,
            sensor_noise=subject.loop.sensor.noise or (),
            early_samples=books_slots(subject.scenario, subject.loop),
        )
        if isinstance(trigger, DynamicStc):
            self._question = replace(self._question, decay=trigger.decay, fallback=trigger.fallback)

    def prove(self, timing: Timing) -> Attempt:
        """A certificate for this timing. Its rule may lack the longer intervals; see `complete`."""
        if timing not in self._attempts:
            self._attempts[timing] = self._search(timing)
        return self._attempts[timing]

    def again(self, attempt: Attempt, timing: Timing) -> Attempt:
        """For another timing. A tight search is slow, so it keeps the region of `attempt`."""
        if not self.is_tight:
            return self.prove(timing)
        assert attempt.question is not None
        question, method = attempt.question, self._question.settings.method
        if question.settings.method != method:
            changes = {"method": method, "levels": self._question.settings.levels}
            settings = question.settings.model_copy(update=changes)
            question = replace(question, settings=settings, fallback_only=True)
        return self._ask(question, timing)

    def complete(self, attempt: Attempt) -> Attempt:
        """With all the intervals that a trigger can choose from."""
        question = attempt.question
        if question is None or attempt.certificate is None or not question.fallback_only:
            return attempt
        whole = self._find(replace(question, fallback_only=False)).certificate
        return replace(attempt, certificate=whole or attempt.certificate)

    def _find(self, question: Question) -> Outcome:
        key = (
            question.max_delay,
            question.intervals,
            question.fallback_only,
            question.settings.c_max,
        )
        if key not in self._outcomes:
            family = tight_family(question) if self.is_tight else "hybrid"
            with under(f"loops.{self.subject.loop.name}.certificate"):
                self._outcomes[key] = find_certificate(question, family)
        return self._outcomes[key]

    def _search(self, timing: Timing) -> Attempt:
        settings = self._question.settings
        cheap = self.is_tight or (timing.intervals and self.subject.loop.certificate is None)
        first = self._ask(replace(self._question, fallback_only=bool(cheap)), timing)
        is_given = settings.c_max or settings.file or settings.sets or settings.polytope
        falls_short = self._nonlinear and first.certificate is None
        if is_given or not (first.needs_region or falls_short):
            return first
        failures = []
        try:
            local = replace(self._question, model=self.subject.bounded)
            for question in regions_holding(local, self.subject.x0):
                attempt = self._ask(question, timing)
                attempt = replace(attempt, choices=(self._region_note(question), *attempt.choices))
                if not attempt.problem:
                    return attempt
                failures.append(attempt)
        except Unprovable as error:
            return Attempt(None, str(error))
        nearest = next((attempt for attempt in failures if attempt.certificate), failures[0])
        # The families' advice is about a c_max that the user has not given.
        cause = nearest.problem.partition("; ")[0]
        if nearest.certificate is None or self._broken_premise(nearest.certificate):
            return replace(nearest, problem=f"{cause} (with the region chosen to hold x0)")
        advice = "start nearer to the equilibrium, with plant.u0 the input that holds it there"
        return replace(nearest, problem=f"{cause}; no larger region was found, so {advice}")

    def _region_note(self, question: Question) -> str:
        note = f"The region was chosen as certificate.c_max = {question.settings.c_max:g}"
        if question.model is not self.subject.centred:
            note += f", with disturbance.bound = {question.model.disturbance.bound:g}"
        return f"{note}."

    def _ask(self, question: Question, timing: Timing) -> Attempt:
        intervals, delay = timing.intervals, timing.delays.high
        question = replace(question, max_delay=delay, intervals=intervals)
        if intervals is not None and intervals.low < delay:
            return Attempt(
                None,
                f"this proof needs each sample to act before the next, but the delay of "
                f"{show_time(delay)} is longer than the interval of {show_time(intervals.low)}",
                question=question,
            )
        outcome = self._find(question)
        if (certificate := outcome.certificate) is None:
            failed = outcome.status == "solver-failed"
            problem = f"the solver failed: {outcome.reason}" if failed else outcome.reason
            return Attempt(None, problem, (), question, outcome.needs_region)
        if problem := self._broken_premise(certificate):
            return Attempt(certificate, problem, (), question)
        try:
            return Attempt(certificate, "", self._start(certificate, question, timing), question)
        except Unprovable as error:
            return Attempt(certificate, str(error), (), question)

    def _broken_premise(self, certificate: Certificate) -> str:
        subject = self.subject
        return caveat_of(subject, certificate) or disturbance_problem(subject, certificate)

    def _start(
        self, certificate: Certificate, question: Question, timing: Timing
    ) -> tuple[str, ...]:
        """How the way from x0 into the proof is covered, if that is news. Raises Unprovable."""
        subject, proof = self.subject, certificate.proof
        model, is_global = subject.model, certificate.c_max is None
        at_rest = starts_at_rest(model, proof.claim)
        # A family's own check knows one x0, and takes the held sample to be the equilibrium.
        problem = "the way from every x0 into the region could not be enclosed"
        if is_global or (np.array_equal(*subject.x0) and (at_rest or not model.controller_order)):
            problem = proof.start_problem(question, timing.first.high)
            if not problem:
                return ()
        with suppress(Unprovable):
            if not model.is_sampled_data and self._enters(certificate, timing, at_rest):
                u0 = listed(model.plant.inputs, model.plant.u0)
                return (f"The wait for the first command, under {u0}, was enclosed from x0.",)
        raise Unprovable(problem)

    def _enters(self, certificate: Certificate, timing: Timing, at_rest: bool) -> bool:
        """Whether every way from x0 is proved to lead into the certificate's start set."""
        subject, flaw = self.subject, certificate.proof.start_flaw
        shortest, longest = timing.intervals or (certificate.fallback_interval,) * 2
        wait = Wait(*timing.first, certificate.max_delay, shortest, longest)
        push = certificate.disturbance_bound
        push = subject.disturbance_peak()[1] if push is None else push
        start = Start(subject.model, subject.x0, wait, push)
        sampled, _ = start.first_command()
        if certificate.c_max is None or not certificate.max_delay:
            return not flaw(sampled, sampled)
        if at_rest:
            if not flaw(sampled, Box.at(certificate.equilibrium)):
                return True
            if timing.intervals is None or subject.loop.certificate is not None:
                return False  # the trigger and the audit begin at the first sample
        return not flaw(*start.second_sample())
