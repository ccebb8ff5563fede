"""Proofs for linear loops that are coupled, as agents or by a plant, and that sample together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from ncs_sim.admission.conditions import conditions_of, uncovered
from ncs_sim.admission.coverage import drawn_numbers, unlisted_key
from ncs_sim.admission.rulings import ruling_of
from ncs_sim.admission.timing import timing_of
from ncs_sim.admission.verdict import EntryVerdict, Margins
from ncs_sim.certificates.conditions import Conditions, Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled import margins
from ncs_sim.certificates.sampled.agents.judge import Agents, AgentTiming
from ncs_sim.certificates.sampled.agents.proof import AgentProof
from ncs_sim.certificates.sampled.judge import Finding, is_linear, judge
from ncs_sim.certificates.sampled.steps import MOST_STATES
from ncs_sim.core import limits
from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.equations.draws import Draws
from ncs_sim.network.analysis import Bound
from ncs_sim.network.medium import Medium
from ncs_sim.scenario.loop import Loop, copy_names, edges_of, model_of, offset_range
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.systems.model import Model
from ncs_sim.systems.shared import share
from ncs_sim.triggers.kinds import kind_of
from ncs_sim.triggers.periodic import Periodic

_OWN_KEYS = frozenset({"graph", "measures", "drives"})


class CoupledLoops:
    """An entry of agents, or a loop on a shared plant. Its answer is that of the whole system."""

    def __init__(self, scenario: Scenario, loop: Loop, bounds: Mapping[str, Bound]) -> None:
        """`bounds` leave random loss out."""
        self._scenario, self._loop, self._bounds = scenario, loop, bounds
        self._system: _System | None = None
        build = _shared_plant if loop.graph is None else _agents
        try:
            self._system = build(scenario, loop, bounds)
            self._finding = self._system.judge()
        except Unprovable as refusal:
            self._finding = Finding("unknown", None, str(refusal))

    def is_certified(self) -> bool:
        return self._finding.stability == "proved"

    def needs_tight(self) -> bool:
        return False

    def verdict(self) -> EntryVerdict:
        loop, ruling, copies = self._loop, ruling_of(self._finding), []
        model, proof = model_of(loop), self._finding.proof
        period = loop.trigger.stated_period(model) if isinstance(loop.trigger, Periodic) else None
        for name in copy_names(loop):
            copies.append(ruling.on_copy(name, self._bounds[name], period))
        agree = isinstance(proof, AgentProof) and proof.of_agreement
        return EntryVerdict(loop.name, model.state_names, copies, None, self._notes(), agree)

    def _notes(self) -> list[str]:
        loop = self._loop
        others = [x.name for x in self._scenario.loops if x.plant == loop.plant and x is not loop]
        if self._system is None or loop.graph is not None or not others:
            return []
        return [
            f"It is judged as one system with {', '.join(others)} on the plant {loop.plant!r}, "
            "and each margin changes all these loops alike."
        ]

    def with_margins(self, entry: EntryVerdict) -> EntryVerdict:
        if (system := self._system) is None:
            return entry
        period = system.longest_period()
        period = period and min(period, limits.SECONDS)
        found = Margins(period, system.tolerated_delay(), system.tolerated_loss())
        return replace(entry, loops=[replace(copy, margins=found) for copy in entry.loops])


class _System(Protocol):
    def judge(self) -> Finding: ...
    def longest_period(self) -> float | None: ...
    def tolerated_delay(self) -> float | None: ...
    def tolerated_loss(self) -> float | None: ...


class _LosslessAgents(Agents):
    def tolerated_loss(self) -> None:
        return None


class _SharedPlant:
    def __init__(self, joint: Model, conditions: Sequence[Conditions]) -> None:
        self._joint, self._conditions = joint, conditions

    def judge(self) -> Finding:
        return judge(self._joint, *self._conditions)

    def longest_period(self) -> float | None:
        return margins.longest_period(self._joint, *self._conditions)

    def tolerated_delay(self) -> float | None:
        return margins.tolerated_delay(self._joint, *self._conditions)

    def tolerated_loss(self) -> float | None:
        return margins.tolerated_loss(self._joint, *self._conditions)


def _refusal(cause: str) -> Unprovable:
    return Unprovable(f"no proof applies, because {cause}")


def _shared_plant(scenario: Scenario, loop: Loop, bounds: Mapping[str, Bound]) -> _System:
    plant = next(plant for plant in scenario.plants if plant.name == loop.plant)
    loops = scenario.loops_on(plant)
    who = f"the loops on the shared plant {plant.name!r}"
    if not all(is_linear(model_of(each)) for each in loops):
        raise _refusal(f"{who} are not all linear")
    period = _common_period(loops, who, bounds)
    joint, _ = share(plant, plant.disturbance, [model_of(each) for each in loops])
    _refuse_draws(joint)
    conditions = []
    for each in loops:
        lossy = _lossy_networks(scenario, each)
        if len(lossy) > 1:
            raise _refusal(f"{each.name!r} shares its plant, and loses on several networks")
        timing = timing_of(each, 0, bounds[each.name], period)
        network = lossy[0] if lossy else Medium()
        conditions.append(conditions_of(each, network, period, timing.delays, timing.arrivals))
    return _SharedPlant(joint, conditions)


def _agents(scenario: Scenario, loop: Loop, bounds: Mapping[str, Bound]) -> _System:
    period = _common_period([loop], "the agents", bounds)
    if _lossy_networks(scenario, loop):
        raise _refusal("the agents' network loses packets")
    nominal, names, edges = model_of(loop), copy_names(loop), edges_of(loop)
    models = [nominal] * loop.count
    if loop.count <= MOST_STATES:  # or else there are too many to be worth building
        models = [nominal.for_copy(Draws(None, name, k + 1)) for k, name in enumerate(names)]
    own = to_ticks(loop.compute_time)
    spans = [span for edge in edges if (span := bounds[names[edge.source]].heard) is not None]
    least = min((span.least for span in spans), default=own)
    most = max((span.most for span in spans), default=own)
    heard = Range(to_seconds(least), to_seconds(most))
    return _LosslessAgents(models, edges, AgentTiming(period.low, to_seconds(own), heard))


def _common_period(loops: Sequence[Loop], who: str, bounds: Mapping[str, Bound]) -> Range:
    """The period with which all of them sample, at the same instants. Raises Unprovable."""
    periods, offsets = set(), set()
    for loop in loops:
        if not isinstance(loop.trigger, Periodic):
            kind = kind_of(loop.trigger)
            raise _refusal(f"{who} are not all periodic: {loop.name!r} has the trigger {kind!r}")
        if (period := loop.trigger.stated_period(model_of(loop))) is None:
            raise _refusal(f"{who} need a stated period, and {loop.name!r} has none")
        _refuse_uncovered(loop)
        _refuse_draws(model_of(loop))
        for name in copy_names(loop):
            if bounds[name].delay is None:
                raise _refusal(f"the delay of {name!r} has no bound: {bounds[name].reason}")
        first, last = offset_range(loop)
        periods.add(period)
        offsets |= {to_ticks(first), to_ticks(last + (loop.count - 1) * loop.offset_step)}
    if len(periods) > 1 or len(offsets) > 1:
        key = "period" if len(periods) > 1 else "offset"
        raise _refusal(f"{who} do not sample together; give them all the same {key}")
    return Range(*[periods.pop()] * 2)


def _refuse_uncovered(loop: Loop) -> None:
    features = {
        "a clock that drifts": loop.sensor.drift,
        "a shared processor": loop.task,
        f"the actuator {loop.actuator.kind!r}": loop.actuator.kind != "hold",
        "keys in [loops.certificate]": loop.certificate and loop.certificate.given(),
    }
    for feature, present in features.items():
        if present:
            raise _refusal(f"{loop.name!r} is coupled to other loops, and has {feature}")
    if obstacle := unlisted_key(loop, _OWN_KEYS) or uncovered(loop):
        raise Unprovable(obstacle)


def _refuse_draws(model: Model) -> None:
    if keys := drawn_numbers(model):
        raise _refusal(f"the loop is coupled to others, and {keys[0]} is drawn at random")


def _lossy_networks(scenario: Scenario, loop: Loop) -> list[Medium]:
    return [medium for medium in scenario.internetwork.crossed(loop.via) if medium.lossy]
