"""The copies of a [[loops]] entry that one proof can cover, since they share their equations."""

from collections.abc import Sequence

import numpy as np

from ncs_sim.admission.premises import why_no_search
from ncs_sim.admission.subject import Subject
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.core.clock import TICK, floor_ticks
from ncs_sim.core.streams import Streams
from ncs_sim.equations.draws import Draws
from ncs_sim.equations.expressions import uses
from ncs_sim.equations.parser import DRAWS
from ncs_sim.integrators.program import Program
from ncs_sim.scenario.loop import Loop, copy_names, coupling, model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.systems.model import Model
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


def cohorts_of(scenario: Scenario, loop: Loop, program: Program) -> Sequence[Cohort]:
    """One for all copies and seeds if only their starts differ, and else one for each copy."""
    model, copies = model_of(loop), {name: k for k, name in enumerate(copy_names(loop))}
    if not model.varies or coupling(loop):
        return [Cohort(Subject(scenario, loop, model, Box.at(model.x0)), copies, program)]
    streams = Streams(scenario.seed)
    spread, last = spread_of(model, loop.count), Draws(streams, loop.name, loop.count)
    if spread.model is model and _same_equations(model, model.for_copy(last)):
        x0 = Box(*np.transpose(spread.x0))
        return [Cohort(Subject(scenario, loop, model, x0), copies, program)]
    cohorts = []
    for name, index in copies.items():
        own = model.for_copy(Draws(streams, name, index + 1))
        subject = Subject(scenario, loop, own, Box.at(own.x0), is_drawn(model))
        cohorts.append(Cohort(subject, {name: index}, program))
    return cohorts


def is_drawn(model: Model) -> bool:
    """Whether any of its numbers change with the seed."""
    return uses(DRAWS, *model.formulas.values())


def _same_equations(model: Model, other: Model) -> bool:
    """A disturbance's shape may follow its drawn start, and a PID's bias its drawn x0."""
    pid = model.control.pid
    keeps_bias = pid is not None and not pid.Ti and pid != other.control.pid
    return model.disturbance_trees == other.disturbance_trees and not keeps_bias
