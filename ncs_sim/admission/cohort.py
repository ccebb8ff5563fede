"""The copies of a [[loops]] entry that one proof can cover, since they share their equations."""

import numpy as np

from ncs_sim.admission.coverage import drawn_keys, drawn_numbers
from ncs_sim.admission.premises import why_no_search
from ncs_sim.admission.prover import Prover, first_method
from ncs_sim.admission.subject import Subject
from ncs_sim.admission.timing import Timing
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.core.clock import TICK, floor_ticks
from ncs_sim.core.streams import Streams
from ncs_sim.equations.draws import Draws
from ncs_sim.integrators.program import Program
from ncs_sim.scenario.loop import Loop, copy_names, coupling, model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.systems.spread import spread_of
from ncs_sim.triggers.context import LoopContext
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import shortest_interval
from ncs_sim.triggers.periodic import Periodic


class Cohort:
    def __init__(self, subject: Subject, copies: dict[str, int], program: Program) -> None:
        """`copies` gives each one's place in its entry, from 0, by its name."""
        self.subject, self.loop, self._program = subject, subject.loop, program
        self.names, self.indices = list(copies), list(copies.values())
        self._contexts: dict[int, LoopContext] = {}

    @property
    def follows_certificate(self) -> bool:
        """Whether a certificate chooses its intervals."""
        trigger = self.loop.trigger
        if isinstance(trigger, Periodic):
            return trigger.period is None and not why_no_search(self.loop)
        return isinstance(trigger, DynamicStc)

    def context_with(self, certificate: Certificate | None) -> LoopContext:
        """One context for all the copies that have this certificate."""
        key = id(certificate and certificate.proof)
        if key not in self._contexts:
            self._contexts[key] = LoopContext(self._program, certificate)
        return self._contexts[key]

    def shortest_gap(self, certificate: Certificate | None) -> int | None:
        """The fewest ticks between two samples that the trigger asks for."""
        seconds = shortest_interval(self.loop.trigger, self.context_with(certificate))
        if seconds is None:
            return None
        # Within a tick, a certified interval rounds down and a typed one to the nearest.
        return max(1, floor_ticks(seconds / (1 + self.loop.sensor.drift) + TICK / 1000))

    def period(self, certificate: Certificate | None) -> float | None:
        """Seconds, by the sensor's own clock; None unless the loop is periodic."""
        trigger = self.loop.trigger
        is_periodic = isinstance(trigger, Periodic)
        return trigger.period_for(self.context_with(certificate)) if is_periodic else None

    def intervals(self, certificate: Certificate | None) -> Range | None:
        """The intervals that the trigger keeps to, in seconds; None if it states no range."""
        pace = 1 + self.loop.sensor.drift
        if (period := self.period(certificate)) is not None:
            return Range(period / pace, period / pace)
        shortest = shortest_interval(self.loop.trigger, self.context_with(None))
        longest = getattr(self.loop.trigger, "max_interval", None)
        if not (shortest and longest):
            return None
        return Range(shortest / max(pace, 1), max(shortest, longest) / min(pace, 1))

    def one_by_one(self, obstacle: str = "") -> list["Cohort"]:
        """A cohort for each copy, with the numbers of this seed.

        `obstacle` says why no proof for all seeds could even be tried.
        """
        subject, streams, cohorts = self.subject, Streams(self.subject.scenario.seed), []
        nominal = model_of(self.loop)
        drawn, numbers, limitation = drawn_keys(nominal), drawn_numbers(nominal), ""
        if numbers:
            needs = "that takes a narrow range, and a rest of x and u that does not move within it"
            limitation = (
                f"it is proved with the numbers that this seed draws, but not for the whole range "
                f"of {numbers[0]}: {obstacle or needs}"
            )
        for name, index in zip(self.names, self.indices, strict=True):
            own = nominal.for_copy(Draws(streams, name, index + 1))
            x0 = subject.x0 if drawn and not numbers else Box.at(own.x0)
            copy = Subject(subject.scenario, self.loop, own, x0, limitation)
            cohorts.append(Cohort(copy, {name: index}, self._program))
        return cohorts


def cohorts_of(scenario: Scenario, loop: Loop, program: Program) -> list[Cohort]:
    """One for all copies and seeds where it can be, with their parameters left open."""
    model, copies = model_of(loop), {name: k for k, name in enumerate(copy_names(loop))}
    if not model.varies or coupling(loop):
        return [Cohort(Subject(scenario, loop, model, Box.at(model.x0)), copies, program)]
    spread = spread_of(model, loop.count)
    subject = Subject(scenario, loop, spread.model or model, Box(*np.transpose(spread.x0)))
    whole = Cohort(subject, copies, program)
    if spread.obstacle:
        return whole.one_by_one(spread.obstacle)
    must_hold = subject.model.symbols and whole.follows_certificate
    if must_hold and Prover(subject, first_method(subject)).prove(Timing()).problem:
        return whole.one_by_one()
    return [whole]
