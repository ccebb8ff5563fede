"""`certify`: an answer for every loop and for the whole system, without simulating it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

from ncs_sim.admission.coupled import CoupledLoops
from ncs_sim.admission.coverage import is_coupled
from ncs_sim.admission.delays import (
    TrafficEntry,
    deadline_problems,
    delay_bounds,
    late_messages,
    traffic_entries,
)
from ncs_sim.admission.entries import SeparateLoops
from ncs_sim.admission.flows import all_flows, make_legs
from ncs_sim.admission.plan import make_groups
from ncs_sim.admission.remedies import Trial, with_remedies
from ncs_sim.admission.rulings import judges_of
from ncs_sim.admission.settling import settle
from ncs_sim.admission.verdict import EntryVerdict, Verdict
from ncs_sim.core import progress
from ncs_sim.core.errors import collected_warnings
from ncs_sim.network.channel import check
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.scenario.source import source_of

_MOST_MAPS = 6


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
        review = _Review(scenario)
        verdict = review.verdict(warnings)
    verdict = replace(verdict, entries=_with_margins(review.entries, verdict.entries))
    if verdict.certified and not verdict.late_messages:
        return verdict
    # A remedy that holds without the slow method holds with it too.
    tight = any(entry.needs_tight() for entry in review.entries)
    return with_remedies(verdict, scenario, review.gaps, partial(_trial, tight=tight))


def admit(scenario: Scenario) -> Verdict:
    """The same answers as `certify`, but quickly: without margins, maps or remedies."""
    with collected_warnings() as warnings:
        return _Review(scenario).verdict(warnings)


class _Entry(Protocol):
    """The proofs for the copies of one [[loops]] entry."""

    def is_certified(self) -> bool:
        """A quick answer for all copies, whose yes is sure."""

    def needs_tight(self) -> bool:
        """Whether an answer rests on the slow method "tight"."""

    def verdict(self) -> EntryVerdict: ...
    def with_margins(self, entry: EntryVerdict) -> EntryVerdict: ...


class _Review:
    """A scenario with its delays settled. Without `tight`, that slow method is left untried."""

    def __init__(self, scenario: Scenario, tight: bool = True) -> None:
        check(scenario.internetwork, scenario.traffic, all_flows(make_legs(scenario)))
        groups = make_groups(scenario)
        settlement = settle(scenario, [each for group in groups for each in group.cohorts], tight)
        self._scenario, self._bounds, self.gaps = scenario, settlement.bounds, settlement.gaps
        self.entries: list[_Entry] = [
            CoupledLoops(scenario, group.loop, settlement.bounds)
            if is_coupled(group.loop)
            else SeparateLoops(judges_of(scenario, group.cohorts, settlement, tight))
            for group in groups
        ]

    def traffic(self) -> list[TrafficEntry]:
        """Unlike a loop, a message has no proof that allows for its loss."""
        scenario = self._scenario
        lossy = any(medium.lossy for medium in scenario.internetwork.media.values())
        bounds = delay_bounds(scenario, self.gaps) if lossy else self._bounds
        return traffic_entries(scenario, bounds)

    def verdict(self, warnings: list[str]) -> Verdict:
        entries, traffic = [entry.verdict() for entry in self.entries], self.traffic()
        source = source_of(self._scenario, "ncs-sim certify scenario.toml")
        missed, late = deadline_problems(traffic), late_messages(traffic)
        return Verdict(source, entries, traffic, missed, late, warnings=warnings)


def _trial(scenario: Scenario, tight: bool) -> Trial:
    review = _Review(scenario, tight)
    traffic, proofs = review.traffic(), (entry.is_certified() for entry in review.entries)
    return Trial(not deadline_problems(traffic) and all(proofs), bool(late_messages(traffic)))


def _with_margins(proofs: Sequence[_Entry], entries: Sequence[EntryVerdict]) -> list[EntryVerdict]:
    """Only a few entries keep their maps, the failing ones first."""
    found: list[EntryVerdict] = []
    for own, entry in zip(proofs, entries, strict=True):
        progress.report("finding margins", len(found), len(entries))
        found.append(own.with_margins(entry))
    progress.report("finding margins", 1, 1)
    mapped = sorted((each for each in found if each.map), key=lambda each: each.worst.certified)
    kept = {entry.name for entry in mapped[:_MOST_MAPS]}
    return [entry if entry.name in kept else replace(entry, map=None) for entry in found]
