"""What a run gets from admission: for each copy of a loop, the certificate that it runs on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ncs_sim.admission.cohort import Cohort, cohorts_of
from ncs_sim.admission.flows import books_slots
from ncs_sim.admission.premises import caveat_of, why_no_search
from ncs_sim.admission.prover import Attempt
from ncs_sim.admission.rulings import Judge, Ruling, judges_of
from ncs_sim.admission.settling import Choice, Settlement, settle
from ncs_sim.admission.timing import Timing
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError, under, warn
from ncs_sim.core.units import show_time
from ncs_sim.integrators.program import Program
from ncs_sim.scenario.loop import Loop, copy_names, model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.context import LoopContext
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import kind_of
from ncs_sim.triggers.periodic import Periodic


@dataclass(frozen=True)
class Admitted:
    """What one copy of a loop runs on."""

    context: LoopContext
    """The copy's trigger is started with this."""
    refusal: str = ""
    """Why it has no certificate, or none for its delay."""
    caveat: str = ""
    """A premise of its certificate that the loop breaks by design."""
    delay_free: bool = False
    """Whether its intervals come from a certificate that ignores delays, for want of another."""

    @property
    def certificate(self) -> Certificate | None:
        return self.context.certificate

    @property
    def family(self) -> str | None:
        return None if self.certificate is None else self.certificate.family


class Group:
    """The copies of one [[loops]] entry."""

    def __init__(self, loop: Loop, scenario: Scenario) -> None:
        self.loop, self.names, self.key = loop, copy_names(loop), f"loops.{loop.name}"
        self.books_slots = books_slots(scenario, loop)
        self._scenario = scenario
        with under(self.key):
            end = to_ticks(scenario.duration)
            program = Program(model_of(loop), end, scenario.tolerance, scenario.max_events)
        self.context = LoopContext(program)
        """Once the run is planned, it has the certificate of the last copy."""
        self.planned = False
        self._admitted = [Admitted(self.context, why_no_search(loop))] * loop.count

    @cached_property
    def cohorts(self) -> Sequence[Cohort]:
        with under(self.key):
            return cohorts_of(self._scenario, self.loop, self.context.program)

    @property
    def certificate(self) -> Certificate | None:
        return self.context.certificate

    def admitted(self, index: int) -> Admitted:
        """For the copy with this place in the entry, from 0."""
        return self._admitted[index]

    def take_certificates(self, settlement: Settlement) -> None:
        self._admitted = []
        if self.cohorts[0].follows_certificate:
            for cohort in self.cohorts:
                self._admitted += [_followed(cohort, settlement.choices[n]) for n in cohort.names]
        else:
            for judge in judges_of(self._scenario, self.cohorts, settlement):
                if isinstance(self.loop.trigger, Periodic):
                    self._admitted += [_audited(judge, ruling) for ruling in judge.rulings]
                else:
                    self._admitted += [_in_range(judge)] * len(judge.timings)
        self.context = self._admitted[-1].context


@dataclass
class Plan:
    scenario: Scenario
    groups: list[Group]

    def check_runnable(self) -> None:
        """Refuse a trigger that lacks its certificate, and warn of one that makes do."""
        for group in self.groups:
            _check(group)


def make_groups(scenario: Scenario) -> list[Group]:
    return [Group(loop, scenario) for loop in scenario.loops]


def make_plan(scenario: Scenario, groups: list[Group]) -> Plan:
    """Search only where a trigger needs a certificate, or a table asks for one."""
    if searched := [group for group in groups if not why_no_search(group.loop)]:
        settlement = settle(scenario, [cohort for group in groups for cohort in group.cohorts])
        for group in searched:
            group.take_certificates(settlement)
    for group in groups:
        group.planned = True
    return Plan(scenario, groups)


def solve_ahead(scenario: Scenario) -> None:
    """Make all the searches of a run, so that their outcomes are in the cache."""
    make_plan(scenario, make_groups(scenario))


def _admitted(cohort: Cohort, attempt: Attempt, refusal: str, delay_free: bool = False) -> Admitted:
    certificate = attempt.certificate
    caveat = "" if certificate is None else caveat_of(cohort.subject, certificate)
    return Admitted(cohort.context_with(certificate), refusal, caveat, delay_free)


def _followed(cohort: Cohort, choice: Choice) -> Admitted:
    attempt = choice.prover.complete(choice.attempt)
    refused = choice.delay_free or attempt.certificate is None
    return _admitted(cohort, attempt, attempt.problem if refused else "", choice.delay_free)


def _audited(judge: Judge, ruling: Ruling) -> Admitted:
    """A loop with a given period takes a certificate only to be audited against it."""
    cohort, prover, timing = judge.cohort, judge.provers[0], judge.timings[-1]
    if ruling.stability == "proved":
        return Admitted(cohort.context_with(ruling.certificate))
    if ruling.attempt is not None and ruling.attempt.certificate is not None:
        return _admitted(cohort, ruling.attempt, "")
    if (max_delay := cohort.subject.settings.max_delay) != "auto":
        attempt = prover.prove(timing.with_delay(float(max_delay)))
        if attempt.certificate is not None:
            return _admitted(cohort, attempt, "")
    attempt = prover.prove(Timing(timing.intervals))
    return _admitted(cohort, attempt, ruling.reason)


def _in_range(judge: Judge) -> Admitted:
    """Any other trigger promises no bound, so only the premises of a proof can be audited."""
    ruling = judge.on_the_sampled_loop()
    certificate = ruling.certificate if ruling.stability == "proved" else None
    return Admitted(judge.cohort.context_with(certificate), ruling.reason)


def _check(group: Group) -> None:
    trigger, count = group.loop.trigger, group.loop.count
    copies = [group.admitted(index) for index in range(count)]
    if fallen := [copy for copy in copies if copy.delay_free]:
        who = "runs on its" if len(fallen) == count else f"{len(fallen):,} of the copies run on the"
        warn(f"{group.key}: {who} delay-free certificate, because {fallen[0].refusal}")
    elif audited := next((copy for copy in copies if copy.certificate and copy.refusal), None):
        warn(f"{group.key}: is audited on its delay-free certificate, because {audited.refusal}")
    if not (bare := next((copy for copy in copies if copy.certificate is None), None)):
        return
    if isinstance(trigger, DynamicStc):
        problem = f"{kind_of(trigger)!r} needs a certificate, and {bare.refusal}"
        raise ScenarioError(problem, f"{group.key}.trigger")
    if isinstance(trigger, Periodic) and not trigger.stated_period(model_of(group.loop)):
        period = show_time(trigger.period_for(bare.context))
        warn(f"{group.key}: has no period, so {period} is a guess; {bare.refusal}")
