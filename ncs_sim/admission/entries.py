"""The verdict on one [[loops]] entry whose copies each have a plant of their own."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce

from ncs_sim.admission.margins import delay_map, margins_of
from ncs_sim.admission.rulings import Judge, Ruling
from ncs_sim.admission.timing import Timing
from ncs_sim.admission.verdict import EntryVerdict, LazyMap, LoopVerdict
from ncs_sim.certificates.family import Unprovable
from ncs_sim.core.errors import warn
from ncs_sim.core.units import show_time

_MOST_COHORTS = 12  # that get margins, where each copy has its own equations


class SeparateLoops:
    """`judges` has one for each cohort of the entry."""

    def __init__(self, judges: Sequence[Judge]) -> None:
        self._judges = judges

    def is_certified(self) -> bool:
        return all(judge.is_certified() for judge in self._judges)

    def needs_tight(self) -> bool:
        rulings = (ruling for judge in self._judges for ruling in judge.rulings)
        return any(ruling.prover and ruling.prover.is_tight for ruling in rulings)

    def verdict(self) -> EntryVerdict:
        loop, states = self._judges[0].cohort.loop, self._judges[0].subject.model.state_names
        copies = [copy for judge in self._judges for copy in _copies(judge)]
        entry = EntryVerdict(loop.name, states, copies)
        if entry.worst.stability == "unknown":
            return entry
        judge, place = self._worst(entry)
        subject, ruling = judge.subject, judge.rulings[place]
        choices = list(ruling.attempt.choices) if ruling.attempt and entry.worst.certified else []
        if (period := entry.worst.period) and not loop.trigger.stated_period(subject.model):
            choices.append(f"It has no period, so {show_time(period)} was taken, as in a run.")
        if (equilibrium := _equilibrium(judge, ruling)) is None:
            return replace(entry, choices=choices)
        if surprise := subject.surprise():
            warn(f"loops.{loop.name}: {surprise}")
        notes = filter(None, [subject.equilibrium_note(equilibrium), *choices])
        return replace(entry, equilibrium=list(equilibrium), choices=list(notes))

    def with_margins(self, entry: EntryVerdict) -> EntryVerdict:
        worst, place = self._worst(entry)
        few = [worst, *self._judges[:_MOST_COHORTS]]
        copies: list[LoopVerdict] = []
        for judge in self._judges:
            copies += _copies_with_margins(judge) if judge in few else _copies(judge)
        return replace(entry, loops=copies, map=_map(worst, place))

    def _worst(self, entry: EntryVerdict) -> tuple[Judge, int]:
        """The worst copy's judge, and its place in that cohort."""
        name = entry.worst.name
        judge = next(judge for judge in self._judges if name in judge.cohort.names)
        return judge, judge.cohort.names.index(name)


def _equilibrium(judge: Judge, ruling: Ruling) -> tuple[float, ...] | None:
    """The plant's state that the answer is about."""
    if ruling.stability == "proved" and ruling.prover and ruling.certificate:
        return ruling.certificate.equilibrium[: len(judge.subject.model.plant.states)]
    try:
        return judge.subject.operating_point().plant
    except Unprovable:
        return None


def _copies(judge: Judge) -> list[LoopVerdict]:
    rulings = judge.rulings
    if limitation := judge.subject.limitation:
        narrow = Ruling("unknown", limitation)
        rulings = [narrow if "proved" in ruling.stability else ruling for ruling in rulings]
    columns = judge.cohort.names, rulings, judge.choices, judge.bounds, judge.periods
    return [
        replace(ruling.on_copy(name, bound, period), delay_free=bool(choice and choice.delay_free))
        for name, ruling, choice, bound, period in zip(*columns, strict=True)
    ]


def _copies_with_margins(judge: Judge) -> list[LoopVerdict]:
    """Copies with one answer share the margins of the slowest of them."""
    copies, alike = _copies(judge), dict[object, list[int]]()
    for place, copy in enumerate(copies):
        alike.setdefault((copy.stability, copy.worst_delay is None, copy.period), []).append(place)
    for places in () if judge.subject.limitation else alike.values():
        slowest = max(places, key=lambda place: copies[place].worst_delay or 0.0)
        timing = reduce(Timing.hull, (judge.timings[place] for place in places))
        margins, local = margins_of(judge, slowest, timing)
        for place in places:
            copies[place] = replace(copies[place], margins=margins, local_margins=local)
    for place, ruling in enumerate(judge.rulings):
        if judge.cohort.follows_certificate and ruling.prover and ruling.attempt:
            whole = ruling.prover.complete(ruling.attempt).certificate
            copies[place] = replace(copies[place], certificate=whole)
    return copies


def _map(judge: Judge, place: int) -> LazyMap | None:
    timing = judge.timings[place]
    if judge.periods[place] is not None and timing.intervals and not timing.intervals.spread:
        with suppress(Unprovable):
            conditions, local = judge.conditions(timing), not judge.is_linear
            return LazyMap(partial(delay_map, judge.subject.model, conditions, local))
    return None
