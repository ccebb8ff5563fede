"""Changes that turn a no into a yes. Each is checked on the whole changed scenario."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from ncs_sim.admission.ids import propose_ids
from ncs_sim.admission.verdict import EntryVerdict, Remedy, Verdict
from ncs_sim.core import progress
from ncs_sim.core.clock import floor_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import show_time
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import is_self_triggered
from ncs_sim.triggers.periodic import Periodic

_TASK = "checking remedies"
_MOST_ENTRIES, _MOST_PERIODS = 3, 5
_USUAL_RATES = (125e3, 250e3, 500e3, 1e6, 2e6, 5e6, 10e6, 100e6, 1e9)
_STANDARD_RATES = {
    "can": (125e3, 250e3, 500e3, 1e6),
    "flexray": (2.5e6, 5e6, 10e6),
    "switched": (10e6, 100e6, 1e9, 10e9),
    **dict.fromkeys(("link", "fifo", "tdma", "token", "fdma"), _USUAL_RATES),
}


class Trial(NamedTuple):
    """What `certify` would say of a changed scenario."""

    certified: bool
    late_traffic: bool = False


def with_remedies(
    verdict: Verdict,
    scenario: Scenario,
    gaps: Mapping[str, int | None],
    trial: Callable[[Scenario], Trial],
) -> Verdict:
    """At most one remedy of each kind. The best, which gives up least, comes last.

    `gaps` has the fewest ticks between each copy's samples.
    """
    search = _RemedySearch(scenario, verdict, trial)
    kinds = (
        search.counts,
        search.bit_rates,
        search.with_urgent_traffic,
        search.periods,
        search.ranges,
        search.reservation,
        search.priorities,
        search.automatic_delay,
    )
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for done, kind in enumerate(() if verdict.certified else kinds):
            progress.report(_TASK, done, len(kinds))
            found.append(next(filter(search.works, kind()), None))
        ids = next(filter(search.works, search.ids(gaps)), None)
    progress.report(_TASK, 1, 1)
    if verdict.certified:
        return replace(verdict, proposed_ids=ids if ids and not search.is_late(ids) else None)
    distinct = {repr(remedy.set): remedy for remedy in (*found, ids) if remedy is not None}
    late = [
        replace(remedy, text=f"{remedy.text}, though some traffic may then be late")
        for remedy in filter(search.is_late, distinct.values())
    ]
    remedies = late + [remedy for remedy in distinct.values() if not search.is_late(remedy)]
    return replace(verdict, remedies=remedies, proposed_ids=ids)


def _names(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def _rate(rate: float) -> str:
    size, prefix = (1e9, "G") if rate >= 1e9 else (1e6, "M") if rate >= 1e6 else (1e3, "k")
    return f"{rate / size:g} {prefix}bit/s"


def _round_times(low: float, high: float) -> list[float]:
    """The times 1, 2, 2.5 and 5 times a power of ten that lie between two others."""
    decades = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    times = (float(f"{digits}e{decade}") for decade in decades for digits in (1, 2, 2.5, 5))
    return [time for time in times if low <= time <= high]


class _RemedySearch:
    """Each kind of remedy gives its candidates, the mildest first."""

    def __init__(
        self, scenario: Scenario, verdict: Verdict, trial: Callable[[Scenario], Trial]
    ) -> None:
        self._scenario, self._verdict, self._trial = scenario, verdict, trial
        self._loops = {loop.name: loop for loop in scenario.loops}
        self._failing = [entry for entry in verdict.entries if not entry.worst.certified]
        self._answers: dict[str, Trial] = {}
        # A quicker network or fewer rivals cannot help a loop that has no delay to lose.
        self._is_delayed = all(entry.worst.worst_delay != 0 for entry in self._failing)

    def works(self, remedy: Remedy) -> bool:
        if (key := repr(remedy.set)) not in self._answers:
            try:
                self._answers[key] = self._trial(self._scenario.with_settings(remedy.set))
            except ScenarioError:
                self._answers[key] = Trial(False)
        return self._answers[key].certified

    def is_late(self, remedy: Remedy) -> bool:
        """Whether periodic traffic can wait past its period under a remedy that works."""
        return self._answers[repr(remedy.set)].late_traffic

    def counts(self) -> Iterator[Remedy]:
        def fewer(name: str, count: int) -> Remedy:
            copies = "1 copy" if count == 1 else f"{count:,} copies"
            return Remedy({f"loops.{name}.count": count}, f"use {copies} of {name}")

        largest = sorted(self._scenario.loops, key=lambda loop: -loop.count)[:_MOST_ENTRIES]
        for loop in largest if self._is_delayed else ():
            if loop.count > 1 and self.works(fewer(loop.name, 1)):
                good, bad = 1, loop.count
                while bad - good > 1:
                    count = min(2 * good, (good + bad) // 2) if good < 64 else (good + bad) // 2
                    good, bad = (
                        (count, bad) if self.works(fewer(loop.name, count)) else (good, count)
                    )
                yield fewer(loop.name, good)

    def bit_rates(self) -> Iterator[Remedy]:
        networks = self._scenario.internetwork
        for name, medium in list(networks.media.items())[:_MOST_ENTRIES]:
            key, present = f"{networks.key(name)}.bit_rate", getattr(medium, "bit_rate", None)
            whose = f"the bit rate of {name}" if len(networks.media) > 1 else "the bit rate"
            faster = [
                Remedy({key: _rate(rate)}, f"raise {whose} to {_rate(rate)}")
                for rate in _STANDARD_RATES.get(medium.kind, ())
                if rate > (present or math.inf)
            ]
            if faster and self._is_delayed and self.works(faster[-1]):
                yield from faster

    def periods(self) -> Iterator[Remedy]:
        entries = self._failing or self._verdict.entries
        options = {entry.name: own for entry in entries if (own := self._periods_of(entry))}
        for place in range(max(map(len, options.values()), default=0)):
            settings: dict[str, object] = {}
            texts = []
            for name, periods in options.items():
                period = show_time(periods[min(place, len(periods) - 1)])
                if not isinstance(self._loops[name].trigger, Periodic):
                    settings[f"loops.{name}.trigger.kind"] = "periodic"
                settings[f"loops.{name}.trigger.period"] = period
                texts.append(f"{name} every {period}")
            yield Remedy(settings, f"sample {_names(texts)}")

    def _periods_of(self, entry: EntryVerdict) -> list[float]:
        loop = entry.worst
        period = loop.period or (loop.certificate and loop.certificate.fallback_interval)
        if not period or not isinstance(self._loops[entry.name].trigger, Periodic | DynamicStc):
            return []
        longest, delay = loop.margins.longest_period, loop.worst_delay
        if longest and longest < period:
            # A period at the edge of stability controls badly.
            return _round_times(longest / 10, 0.8 * longest)[::-1][:_MOST_PERIODS]
        longer = _round_times(1.01 * period, 100 * period)
        if loop.period is not None and (loop.certified or delay is None):
            return longer[: 2 * _MOST_PERIODS]
        shorter = _round_times(max(period / 20, min(delay or 0.0, period)), 0.99 * period)
        return shorter[::-1][:_MOST_PERIODS] + longer[: 2 * ((delay or 0.0) > period / 2)]

    def ranges(self) -> Iterator[Remedy]:
        """For one trigger whose stated range is too wide at either end."""
        if len(self._failing) != 1:
            return
        name, trigger = self._failing[0].name, self._loops[self._failing[0].name].trigger
        least, most = (getattr(trigger, key, None) for key in ("min_interval", "max_interval"))
        if least and most and least < most:
            times = [show_time(time) for time in _round_times(1.01 * least, 0.99 * most)]
            for key, values, text in (
                ("max_interval", times[::-1], "at least"),
                ("min_interval", times, "at most"),
            ):
                for time in values[:_MOST_PERIODS]:
                    yield _each(
                        "loops", [name], f"trigger.{key}", time, f"sample {{}} {text} every {time}"
                    )

    def reservation(self) -> Iterator[Remedy]:
        can_book = any(is_self_triggered(loop.trigger) for loop in self._scenario.loops)
        networks, text = self._scenario.internetwork, "let the self-triggered loops book slots"
        for name, medium in networks.media.items():
            if can_book and getattr(medium, "reservation", True) is False:
                yield Remedy({f"{networks.key(name)}.reservation": True}, text)

    def priorities(self) -> Iterator[Remedy]:
        scenario, names = self._scenario, [entry.name for entry in self._failing]
        if names and self._is_delayed and (scenario.traffic or len(scenario.loops) > len(names)):
            yield _each("loops", names, "priority", 0, "give {} the highest priority")
            if len(names) == 1 and self._loops[names[0]].id is not None:
                yield _each("loops", names, "id", 0, "give {} the lowest CAN ids")
            if tasks := [name for name in names if self._loops[name].task is not None]:
                text = "give {} the highest priority on the processor"
                yield _each("loops", tasks, "task.priority", 0, text)
        yield from self._urgent_traffic()

    def _urgent_traffic(self) -> Iterator[Remedy]:
        late = [source["name"] for source in self._verdict.traffic if source["on_time"] is False]
        entries = [
            source.name
            for source in self._scenario.traffic
            if any(source.name in (name, name.rpartition("-")[0]) for name in late)
        ]
        if entries:
            yield _each("traffic", entries, "priority", 0, "give {} the highest priority")

    def with_urgent_traffic(self) -> Iterator[Remedy]:
        """Two changes, where both a loop and a deadline fail."""
        first = next(self._urgent_traffic(), None)
        if first is None or not self._failing or self.works(first):
            return
        for second in chain(self.periods(), self.bit_rates()):
            if not self.works(second):
                yield Remedy(first.set | second.set, f"{first.text}, and {second.text}")

    def ids(self, gaps: Mapping[str, int | None]) -> Iterator[Remedy]:
        """First with all the delay that each loop tolerates, and then with only a part of it."""
        loops = self._verdict.loops
        for share in (1.0, 0.5):
            limits = {x.name: share * (x.margins.tolerated_delay or 0.0) for x in loops}
            limits |= {
                x.name: max(limits[x.name], x.worst_delay or 0) for x in loops if x.certified
            }
            tolerated = {name: floor_ticks(limit) for name, limit in limits.items() if limit}
            if (proposal := propose_ids(self._scenario, gaps, tolerated)) is None:
                return
            yield Remedy(dict(proposal.set), proposal.text)

    def automatic_delay(self) -> Iterator[Remedy]:
        tables = {entry.name: self._loops[entry.name].certificate for entry in self._failing}
        if names := [name for name, table in tables.items() if table and table.max_delay != "auto"]:
            text = "let the certificate of {} allow for the network's delay"
            yield _each("loops", names, "certificate.max_delay", "auto", text)


def _each(table: str, names: Sequence[str], key: str, value: object, text: str) -> Remedy:
    settings = {f"{table}.{name}.{key}": value for name in names}
    return Remedy(settings, text.format(_names(names)))
