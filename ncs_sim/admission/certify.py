"""`certify`: an answer for every loop and for the whole system, without simulating it."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce

from ncs_sim.admission.delays import (
    TrafficEntry,
    deadline_problems,
    delay_bounds,
    late_messages,
    traffic_entries,
)
from ncs_sim.admission.flows import all_flows, make_legs
from ncs_sim.admission.margins import delay_map, margins_of
from ncs_sim.admission.plan import make_groups
from ncs_sim.admission.remedies import Trial, with_remedies
from ncs_sim.admission.rulings import Judge, Ruling, judges_of
from ncs_sim.admission.settling import Settlement, settle
from ncs_sim.admission.timing import Timing
from ncs_sim.admission.verdict import EntryVerdict, LazyMap, LoopVerdict, Verdict
from ncs_sim.certificates.family import Unprovable
from ncs_sim.core import progress
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import collected_warnings, warn
from ncs_sim.core.units import show_time
from ncs_sim.network.channel import check
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.scenario.source import source_of

_TASK = "Finding margins"
_MOST_MAPS, _MOST_COHORTS = 6, 12


def certify(scenario: Scenario | str | os.PathLike[str]) -> Verdict:
    """Prove every loop stable under the worst that its network can do, or say what to change.

    Each loop is "proved" from its `x0`, "proved-locally" near its equilibrium, "refuted" by a
    pattern of delays, or "unknown". Only the first is called certified.

    Args:
        scenario: A Scenario, the path of a scenario file, or the name of a shipped one.

    Returns:
        The Verdict, with each loop's margins and, for a no, remedies that were checked.

    Example:
        >>> loop = {
        ...     "plant": {"A": 1, "B": 1, "x0": 1},
        ...     "controller": {"K": 2},
        ...     "trigger": {"kind": "periodic", "period": "2 s"},
        ... }
        >>> verdict = ncs_sim.certify(ncs_sim.Scenario(duration=10, loops=[loop]))
        >>> verdict.summary()["loops"][0]["stability"], verdict.remedies[-1].text
        ('refuted', 'sample loop every 500 ms')
    """
    scenario = as_scenario(scenario)
    with collected_warnings() as warnings:
        settlement, judges = _settled(scenario, tight=True)
        verdict = _verdict(scenario, settlement, judges, warnings)
    entries = []
    for entry, own in zip(verdict.entries, judges, strict=True):
        progress.report(_TASK, len(entries), len(judges))
        # Where each copy has its own equations, only a few of them get margins.
        few = [_worst(entry, own)[0], *own[:_MOST_COHORTS]]
        loops = [x for j in own for x in (_with_margins(j) if j in few else _loops(j))]
        entries.append(replace(entry, loops=loops))
    progress.report(_TASK, 1, 1)
    for place in sorted(range(len(judges)), key=lambda k: entries[k].worst.certified):
        if sum(entry.map is not None for entry in entries) < _MOST_MAPS:
            entries[place] = _with_map(entries[place], judges[place])
    verdict = replace(verdict, entries=entries)
    if verdict.certified and not verdict.late_messages:
        return verdict
    # A remedy that holds without the slow method holds with it too.
    rulings = (ruling for own in judges for judge in own for ruling in judge.rulings)
    tight = any(ruling.prover and ruling.prover.is_tight for ruling in rulings)
    return with_remedies(verdict, scenario, settlement.gaps, partial(_trial, tight=tight))


def admit(scenario: Scenario) -> Verdict:
    """The same answers as `certify`, but quickly: without margins, maps or remedies."""
    with collected_warnings() as warnings:
        return _verdict(scenario, *_settled(scenario, tight=True), warnings)


def _settled(scenario: Scenario, tight: bool) -> tuple[Settlement, list[list[Judge]]]:
    """With a judge for each cohort of each entry."""
    check(
        scenario.internetwork,
        scenario.traffic,
        all_flows(make_legs(scenario)),
    )
    entries = [group.cohorts for group in make_groups(scenario)]
    settlement = settle(scenario, [cohort for own in entries for cohort in own], tight)
    return settlement, [judges_of(scenario, own, settlement, tight) for own in entries]


def _trial(scenario: Scenario, tight: bool) -> Trial:
    settlement, judges = _settled(scenario, tight)
    traffic = _traffic(scenario, settlement)
    proofs = (judge.is_certified() for own in judges for judge in own)
    return Trial(not deadline_problems(traffic) and all(proofs), bool(late_messages(traffic)))


def _traffic(scenario: Scenario, settlement: Settlement) -> list[TrafficEntry]:
    """Unlike a loop, a message has no proof that allows for its loss."""
    lossy = any(medium.lossy for medium in scenario.internetwork.media.values())
    bounds = delay_bounds(scenario, settlement.gaps) if lossy else settlement.bounds
    return traffic_entries(scenario, bounds)


def _verdict(
    scenario: Scenario, settlement: Settlement, judges: list[list[Judge]], warnings: list[str]
) -> Verdict:
    entries, traffic = [_entry(own) for own in judges], _traffic(scenario, settlement)
    source = source_of(scenario, "ncs-sim certify scenario.toml")
    missed, late = deadline_problems(traffic), late_messages(traffic)
    return Verdict(source, entries, traffic, missed, late, warnings=warnings)


def _worst(entry: EntryVerdict, judges: list[Judge]) -> tuple[Judge, int]:
    """The worst copy's judge, and its place in that cohort."""
    name = entry.worst.name
    judge = next(judge for judge in judges if name in judge.cohort.names)
    return judge, judge.cohort.names.index(name)


def _entry(judges: list[Judge]) -> EntryVerdict:
    loop, states = judges[0].cohort.loop, judges[0].subject.model.state_names
    entry = EntryVerdict(loop.name, states, [each for judge in judges for each in _loops(judge)])
    judge, place = _worst(entry, judges)
    subject, ruling = judge.subject, judge.rulings[place]
    if entry.worst.stability == "unknown":
        return entry
    choices = list(ruling.attempt.choices) if ruling.attempt and entry.worst.certified else []
    if (period := entry.worst.period) and not loop.trigger.stated_period(subject.model):
        choices.append(f"It has no period, so {show_time(period)} was taken, as in a run.")
    if (equilibrium := _equilibrium(judge, ruling)) is None:
        return replace(entry, choices=choices)
    if surprise := subject.surprise():
        warn(f"loops.{loop.name}: {surprise}")
    notes = filter(None, [subject.equilibrium_note(equilibrium), *choices])
    return replace(entry, equilibrium=list(equilibrium), choices=list(notes))


def _equilibrium(judge: Judge, ruling: Ruling) -> tuple[float, ...] | None:
    """The plant's state that the answer is about."""
    if ruling.stability == "proved" and ruling.prover and ruling.certificate:
        return ruling.certificate.equilibrium[: len(judge.subject.model.plant.states)]
    try:
        return judge.subject.operating_point().plant
    except Unprovable:
        return None


def _loops(judge: Judge) -> list[LoopVerdict]:
    rulings = judge.rulings
    if limitation := judge.subject.limitation:
        narrow = Ruling("unknown", limitation)
        rulings = [narrow if "proved" in ruling.stability else ruling for ruling in rulings]
    columns = judge.cohort.names, rulings, judge.choices, judge.bounds, judge.periods
    return [
        LoopVerdict(
            name,
            ruling.stability,
            "" if ruling.stability == "proved" else ruling.reason,
            ruling.sense,
            worst_delay=None if bound.delay is None else to_seconds(bound.delay),
            period=period,
            witness=ruling.witness,
            certificate=ruling.certificate,
            delay_free=choice is not None and choice.delay_free,
        )
        for name, ruling, choice, bound, period in zip(*columns, strict=True)
    ]


def _with_margins(judge: Judge) -> list[LoopVerdict]:
    """Copies with one answer share the margins of the slowest of them."""
    loops, alike = _loops(judge), dict[object, list[int]]()
    for place, loop in enumerate(loops):
        alike.setdefault((loop.stability, loop.worst_delay is None, loop.period), []).append(place)
    for places in () if judge.subject.limitation else alike.values():
        slowest = max(places, key=lambda place: loops[place].worst_delay or 0.0)
        timing = reduce(Timing.hull, (judge.timings[place] for place in places))
        margins, local = margins_of(judge, slowest, timing)
        for place in places:
            loops[place] = replace(loops[place], margins=margins, local_margins=local)
    for place, ruling in enumerate(judge.rulings):
        if judge.cohort.follows_certificate and ruling.prover and ruling.attempt:
            whole = ruling.prover.complete(ruling.attempt).certificate
            loops[place] = replace(loops[place], certificate=whole)
    return loops


def _with_map(entry: EntryVerdict, judges: list[Judge]) -> EntryVerdict:
    judge, place = _worst(entry, judges)
    timing = judge.timings[place]
    if entry.worst.period is not None and timing.intervals and not timing.intervals.spread:
        with suppress(Unprovable):
            conditions, local = judge.conditions(timing), not judge.is_linear
            draw = partial(delay_map, judge.subject.model, conditions, local)
            return replace(entry, map=LazyMap(draw))
    return entry
