"""Which certificate each loop runs on, and which loops are proved stable on their network.

A longer delay shortens a loop's intervals, and shorter intervals lengthen everyone's delays.
Both only ever move one way, so iterating from no delay finds the least fixed point, if any.
"""

import math
from dataclasses import dataclass

from ncs_sim.admission.flows import all_flows, books_slots, make_legs
from ncs_sim.admission.premises import disturbance_problem, outside_the_proof, why_no_search
from ncs_sim.certificates.hybrid.certificate import Certificate
from ncs_sim.certificates.hybrid.delay import start_problem, with_delay
from ncs_sim.certificates.hybrid.search import find_certificate
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import under
from ncs_sim.core.units import show_time
from ncs_sim.integrators.program import Program
from ncs_sim.network.analysis import Bound, worst_delays
from ncs_sim.scenario.loop import Loop, copy_names, model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.context import LoopContext
from ncs_sim.triggers.kinds import shortest_interval
from ncs_sim.triggers.periodic import Periodic

_EXACT_PASSES = 20  # after these the delay is rounded up, which ends a slow creep


class Group:
    """The copies of one loop. They share a program, a certificate and one `max_delay`."""

    def __init__(self, loop: Loop, scenario: Scenario) -> None:
        self.loop, self.names, self.key = loop, copy_names(loop), f"loops.{loop.name}"
        self.books_slots = books_slots(scenario, loop)
        with under(self.key):
            end = to_ticks(scenario.duration)
            program = Program(model_of(loop), end, scenario.tolerance, scenario.max_events)
        self.context = LoopContext(program)
        self.settings = loop.certificate or CertificateSettings()
        self.delay_free: Certificate | None = None
        self.refusal = why_no_search(loop)
        """Why the copies cannot be certified, whatever their own delays."""
        self.searched = not self.refusal
        self.planned = False

    @property
    def certificate(self) -> Certificate | None:
        return self.context.certificate

    def search(self) -> None:
        with under(f"{self.key}.certificate"):
            outcome = find_certificate(model_of(self.loop).closed_loop(), self.settings)
        self.delay_free = outcome.certificate
        if self.delay_free is None:
            failed = outcome.status == "solver-failed"
            verdict = "the solver failed" if failed else "no certificate was found"
            self.refusal = f"{verdict}: {outcome.reason}"
        elif problem := self._period_problem(self.delay_free):
            self.refusal = problem
        else:
            self.context.certificate = self.delay_free
            if self.settings.max_delay != "auto":
                self.refusal = self.allow_for(self.settings.max_delay)

    def allow_for(self, delay: float) -> str:
        """Switch to the certificate for this delay, or say why there is none."""
        assert self.delay_free is not None
        outcome = with_delay(self.delay_free, delay)
        if outcome.certificate is None:
            return outcome.reason
        if problem := self._period_problem(outcome.certificate):
            return problem
        self.context.certificate = outcome.certificate
        return ""

    def _period_problem(self, certificate: Certificate) -> str:
        trigger, delay = self.loop.trigger, certificate.max_delay
        if not isinstance(trigger, Periodic) or trigger.period is None:
            return ""
        period = f"the period of {show_time(trigger.period)}"
        if trigger.period > certificate.fallback_interval:
            return (
                f"{period} is longer than the {show_time(certificate.fallback_interval)} that "
                f"can be proved{f' with a delay of {show_time(delay)}' if delay else ''}; "
                "shorten it"
            )
        if trigger.period < delay:
            return f"{period} is shorter than the delay of {show_time(delay)}; lengthen it"
        return ""

    def shortest_gap(self) -> int | None:
        """The fewest ticks between two of a copy's packets."""
        seconds = shortest_interval(self.loop.trigger, self.context)
        if seconds is None or self.loop.task is not None:
            return None
        # Within a tick, a certified interval rounds down and a typed one to the nearest.
        return max(1, math.floor(seconds * 1e12 / (1 + self.loop.sensor.drift) + 1e-3))

    def worst_delay(self, bound: Bound) -> float | str:
        """Seconds from a sample to its actuation, or why there is no bound."""
        if self.loop.task is not None:
            return "the delay has no bound: there is no worst-case analysis of a shared processor"
        if bound.delay is None:
            return f"the delay has no bound: {bound.reason}"
        # Between two legs the computation is already part of the network's bound.
        computing = 0 if self.loop.route == "both" else to_ticks(self.loop.compute_time)
        if computing and self.books_slots:
            return 'a booked slot covers compute_time only on the route "both"'
        return to_seconds(bound.delay + computing)

    def problem(self, index: int, bound: Bound) -> str:
        """Why one copy is not certified on this network; "" if it is."""
        certificate, loop = self.certificate, self.loop
        if self.refusal or certificate is None:
            return self.refusal
        delay = self.worst_delay(bound)
        if isinstance(delay, str):
            return delay
        if to_ticks(delay) > to_ticks(certificate.max_delay):
            return (
                f"the delay can reach {show_time(delay)}, which is past max_delay = "
                f'{show_time(certificate.max_delay)}; raise that, or set it to "auto"'
            )
        shared = self.context.shared(
            "premises",
            lambda: (
                outside_the_proof(loop, certificate)
                or disturbance_problem(self.context.program, certificate)
            ),
        )
        idle = loop.offset + index * loop.offset_step + to_seconds(bound.first_sample)
        return shared or self.context.shared(
            f"start after {idle}",
            lambda: start_problem(certificate, model_of(loop).closed_loop(), idle),
        )


@dataclass
class Plan:
    scenario: Scenario
    groups: list[Group]

    def bounds(self) -> dict[str, Bound]:
        """The worst delay of each loop and traffic source, with the present certificates."""
        gaps: dict[str, int | None] = {}
        for group in self.groups:
            gaps |= dict.fromkeys(group.names, group.shortest_gap())
        flows = all_flows(make_legs(self.scenario))
        return worst_delays(self.scenario.network, self.scenario.traffic, flows, gaps)

    def settle(self) -> None:
        """Give each loop with max_delay = "auto" the certificate for its own worst delay."""
        automatic = [g for g in self.groups if not g.refusal and g.settings.max_delay == "auto"]
        passes = 0
        while automatic:
            bounds, passes = self.bounds(), passes + 1
            slack = 1.0 if passes <= _EXACT_PASSES else 1.05
            raised = [_raise_delay(group, bounds, slack) for group in automatic]
            if any(group.refusal for group in automatic):
                # A refused loop samples less often again, which the others may profit from.
                for group in automatic:
                    group.context.certificate = group.delay_free
                automatic, passes = [group for group in automatic if not group.refusal], 0
            elif not any(raised):
                return


def _raise_delay(group: Group, bounds: dict[str, Bound], slack: float) -> bool:
    """Whether the group's certificate had to change."""
    assert group.certificate is not None
    allowed, needed = group.certificate.max_delay, 0.0
    for name in group.names:
        delay = group.worst_delay(bounds[name])
        if isinstance(delay, str):
            group.refusal = delay
            break
        needed = max(needed, delay)
    else:
        if needed <= allowed:
            return False
        if problem := group.allow_for(needed * slack):
            whose = "the slowest copy's" if len(group.names) > 1 else "the"
            group.refusal = f"{whose} delay can reach {show_time(needed)}, and {problem}"
    if group.refusal and allowed:
        group.refusal = (
            f"a delay of {show_time(allowed)} needs intervals as short as "
            f"{show_time(group.certificate.fallback_interval)}, and then {group.refusal}"
        )
    return True


def make_groups(scenario: Scenario) -> list[Group]:
    return [Group(loop, scenario) for loop in scenario.loops]


def make_plan(scenario: Scenario, groups: list[Group]) -> Plan:
    for group in groups:
        if group.searched:
            group.search()
    plan = Plan(scenario, groups)
    plan.settle()
    for group in groups:
        group.planned = True
    return plan
