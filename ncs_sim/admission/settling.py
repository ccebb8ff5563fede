"""Which certificate each loop runs on, where the certificate chooses the intervals.

A longer delay shortens a loop's intervals, and shorter intervals lengthen everyone's delays.
Both only ever move one way, so iterating from no delay finds the least fixed point, if any.
Random loss is left out here, so that it never changes how often a loop samples.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

from ncs_sim.admission.cohort import Cohort
from ncs_sim.admission.coverage import unproved_feature
from ncs_sim.admission.delays import delay_bounds
from ncs_sim.admission.premises import uncovered_signal
from ncs_sim.admission.prover import Attempt, Prover, first_method
from ncs_sim.admission.timing import Timing, timing_of
from ncs_sim.core.clock import to_ticks
from ncs_sim.core.units import show_time
from ncs_sim.network.analysis import Bound
from ncs_sim.scenario.scenario import Scenario

_EXACT_PASSES = 20  # after these the delay is rounded up, which ends a slow creep
_SELDOM = to_ticks(1000.0)


class Tactic(NamedTuple):
    prover: Prover
    own_delays: bool = False
    """Whether each copy gets the certificate for its own worst delay."""


@dataclass(frozen=True)
class Choice:
    """What one copy runs on. It is certified, loss aside, if the attempt has no problem."""

    prover: Prover
    attempt: Attempt
    delay_free: bool = False
    past_limit: bool = False
    """Whether the network's delay passes a given `max_delay`."""
    crowded_out: bool = False
    """Whether a certificate covered the first delay, but the network has no room for it."""


@dataclass(frozen=True)
class Settlement:
    tactics: Mapping[Cohort, Tactic]
    choices: Mapping[str, Choice]
    """By the name of each copy that follows a certificate."""
    gaps: Mapping[str, int | None]
    bounds: Mapping[str, Bound]

    def certified(self, names: Sequence[str] | None = None) -> set[str]:
        return {name for name in names or self.choices if not self.choices[name].attempt.problem}


def settle(scenario: Scenario, cohorts: Sequence[Cohort], tight: bool = True) -> Settlement:
    """Under `method = "auto"`, a loop stays on "best" unless another choice certifies more.

    Without `tight`, that method is tried only where it is asked for or nothing else applies.
    """
    firsts = {cohort: _first_prover(cohort) for cohort in cohorts if cohort.follows_certificate}
    tactics = {cohort: Tactic(prover) for cohort, prover in firsts.items()}
    best = _FixedPoint(scenario, cohorts, firsts, tactics).solve()
    hopeful = [cohort for cohort in firsts if _may_gain(cohort, best)]
    steps = [{cohort: Tactic(firsts[cohort], True) for cohort in hopeful if _differ(cohort, best)}]
    stronger = [c for c in hopeful if tight and _is_auto(c) and not firsts[c].is_tight]
    steps.append({cohort: Tactic(Prover(cohort.subject, "tight")) for cohort in stronger})
    for changes in steps:
        best, trial = _improve(scenario, cohorts, firsts, best, changes)
    # Tight searches are slow, so copies get their own only where the load was all that failed.
    crowded = {
        cohort: Tactic(tactic.prover, True)
        for cohort, tactic in steps[-1].items()
        if cohort.names[0] in trial.choices and trial.choices[cohort.names[0]].crowded_out
        if _differ(cohort, trial)
    }
    return _improve(scenario, cohorts, firsts, best, crowded)[0]


def _is_auto(cohort: Cohort) -> bool:
    settings = cohort.subject.settings
    return settings.method == "auto" and not (settings.file or settings.sets or settings.polytope)


def _first_prover(cohort: Cohort) -> Prover:
    prover = Prover(cohort.subject, first_method(cohort.subject))
    if _is_auto(cohort) and prover.prove(Timing()).certificate is None:
        stronger = Prover(cohort.subject, "tight")
        if stronger.prove(Timing()).certificate is not None:
            return stronger
    return prover


def _may_gain(cohort: Cohort, settlement: Settlement) -> bool:
    choices = [settlement.choices[name] for name in cohort.names]
    if choices[0].attempt.certificate is None or not any(c.attempt.problem for c in choices):
        return False
    limit = cohort.subject.settings.max_delay
    if limit != "auto" and all(choice.past_limit for choice in choices if choice.attempt.problem):
        return False  # any other certificate would keep that max_delay
    return not (unproved_feature(cohort.loop) or uncovered_signal(cohort.subject))


def _differ(cohort: Cohort, settlement: Settlement) -> bool:
    """Whether the copies have unlike delays or offsets."""
    delays = {settlement.bounds[name].delay for name in cohort.names}
    return len(delays) > 1 or (len(cohort.names) > 1 and bool(cohort.loop.offset_step))


def _improve(
    scenario: Scenario,
    cohorts: Sequence[Cohort],
    firsts: Mapping[Cohort, Prover],
    best: Settlement,
    changes: Mapping[Cohort, Tactic],
) -> tuple[Settlement, Settlement]:
    """The better settlement, and the first trial. No copy that was certified may lose by it."""

    def gains(cohort: Cohort, trial: Settlement) -> bool:
        count = len(trial.certified(cohort.names))
        if changes[cohort].prover is not firsts[cohort]:
            return count == len(cohort.names)  # another family must certify the whole entry
        return count > len(best.certified(cohort.names))

    trying = [cohort for cohort in changes if len(best.certified(cohort.names)) < len(cohort.names)]
    trials = []
    while trying:
        tactics = {**best.tactics, **{cohort: changes[cohort] for cohort in trying}}
        trials.append(trial := _FixedPoint(scenario, cohorts, firsts, tactics).solve())
        gaining = [cohort for cohort in trying if gains(cohort, trial)]
        if gaining == trying:
            return (trial if trial.certified() > best.certified() else best), trials[0]
        trying = gaining
    return best, trials[0] if trials else best


class _Unit:
    """Copies that share one certificate."""

    def __init__(
        self, cohort: Cohort, places: Sequence[int], tactic: Tactic, first: Prover
    ) -> None:
        self.cohort, self.tactic, self._first = cohort, tactic, first
        self.names = [cohort.names[place] for place in places]
        self.indices = [cohort.indices[place] for place in places]
        self.max_delay = cohort.subject.settings.max_delay
        self.refused = False
        self.choice: Choice | None = None
        self.restart()

    def restart(self) -> None:
        prover, self.choice = self.tactic.prover, None
        if self.max_delay != "auto":
            self._allow_for(Timing().with_delay(self.max_delay), "")
        elif not prover.is_tight:  # a tight search is too slow to be spent on a first guess
            self._allow_for(Timing(), "")

    @property
    def gap(self) -> int | None:
        if self.choice is None:
            return _SELDOM
        return self.cohort.shortest_gap(self.choice.attempt.certificate)

    def timing(self, bounds: Mapping[str, Bound]) -> Timing:
        pairs = zip(self.indices, self.names, strict=True)
        timings = (timing_of(self.cohort.loop, index, bounds[name], None) for index, name in pairs)
        return reduce(Timing.hull, timings)

    def follow(self, bounds: Mapping[str, Bound], slack: float, longest: float) -> None:
        """Take the certificate for the delays in `bounds`, or be refused."""
        timing = self.timing(bounds)
        present = self.choice and self.choice.attempt.certificate
        needed, allowed = timing.delays.high, present.max_delay if present else 0.0
        unbounded = next((bounds[name] for name in self.names if bounds[name].delay is None), None)
        if self.max_delay != "auto":
            self._check(timing, unbounded)
        elif unbounded is not None:
            self._refuse(f"the delay has no bound: {unbounded.reason}")
        else:
            delay = allowed if needed <= allowed else self._rounded(needed * slack, longest)
            whose = "the slowest copy's" if len(self.names) > 1 else "the"
            reach = (
                show_time(needed)
                if delay <= needed
                else f"{show_time(needed)}, which is rounded up"
            )
            lead = f"{whose} delay can reach {reach}, and " if needed else ""
            self._allow_for(timing.with_delay(delay), lead)

    def _rounded(self, delay: float, longest: float) -> float:
        """Copies with nearly the same delay share a certificate, and so a search."""
        if not self.tactic.own_delays:
            return delay
        if not self.tactic.prover.is_tight:
            return 2 ** (math.ceil(32 * math.log2(delay)) / 32)
        coarse = 2.0 ** math.ceil(math.log2(max(delay, longest / 8)))
        return max(delay, min(coarse, longest))

    def _check(self, timing: Timing, unbounded: Bound | None) -> None:
        """A given max_delay fixes the certificate, whatever the network does."""
        limit = float(self.max_delay)
        self._allow_for(timing.with_delay(limit), "")
        problem = past_max_delay(timing, limit)
        if unbounded is not None:
            problem = f"the delay has no bound: {unbounded.reason}"
        if problem and self.choice is not None and not self.refused:
            attempt = replace(self.choice.attempt, problem=problem)
            self.choice = replace(self.choice, attempt=attempt, past_limit=True)

    def _allow_for(self, timing: Timing, lead: str) -> None:
        attempt = self.tactic.prover.prove(timing)
        if attempt.certificate is None:
            self._refuse(lead + attempt.problem)
        else:
            self.choice = Choice(self.tactic.prover, attempt)

    def _refuse(self, problem: str) -> None:
        before = self.choice and self.choice.attempt.certificate
        crowded_out = bool(before and before.max_delay)
        if before and before.max_delay:
            problem = (
                f"a delay of {show_time(before.max_delay)} needs intervals as short as "
                f"{show_time(before.fallback_interval)}, and then {problem}"
            )
        attempt = self._first.prove(Timing())
        if attempt.certificate is None:
            problem = f"no certificate was found: {attempt.problem}"
        has_rule = attempt.certificate is not None
        self.refused = True
        self.choice = Choice(
            self._first, replace(attempt, problem=problem), has_rule, crowded_out=crowded_out
        )


def past_max_delay(timing: Timing, max_delay: float | str) -> str:
    if isinstance(max_delay, str) or to_ticks(timing.delays.high) <= to_ticks(max_delay):
        return ""
    return (
        f"the delay can reach {show_time(timing.delays.high)}, which is past max_delay = "
        f'{show_time(max_delay)}; raise that, or set it to "auto"'
    )


class _FixedPoint:
    def __init__(
        self,
        scenario: Scenario,
        cohorts: Sequence[Cohort],
        firsts: Mapping[Cohort, Prover],
        tactics: Mapping[Cohort, Tactic],
    ) -> None:
        self._scenario, self._tactics = scenario, tactics
        self._given = {
            name: cohort.shortest_gap(None)
            for cohort in cohorts
            if cohort not in tactics
            for name in cohort.names
        }
        self._units = [
            _Unit(cohort, places, tactic, firsts[cohort])
            for cohort, tactic in tactics.items()
            for places in _shares(len(cohort.names), tactic.own_delays)
        ]

    def _gaps(self) -> dict[str, int | None]:
        gaps = dict(self._given)
        for unit in self._units:
            gaps |= dict.fromkeys(unit.names, unit.gap)
        return gaps

    def solve(self) -> Settlement:
        passes = 0
        while True:
            gaps, passes = self._gaps(), passes + 1
            bounds = delay_bounds(self._scenario, gaps, ignore_loss=True)
            open_units = [unit for unit in self._units if not unit.refused]
            longest: dict[Cohort, float] = {}
            for unit in open_units:
                longest[unit.cohort] = max(
                    longest.get(unit.cohort, 0), unit.timing(bounds).delays.high
                )
            for unit in open_units:
                unit.follow(bounds, 1.0 if passes <= _EXACT_PASSES else 1.05, longest[unit.cohort])
            if self._gaps() == gaps:
                choices = {
                    n: unit.choice for unit in self._units for n in unit.names if unit.choice
                }
                return Settlement(self._tactics, choices, gaps, bounds)
            if any(unit.refused for unit in open_units):
                # A refused loop samples less often again, which the others may profit from.
                passes = 0
                for unit in open_units:
                    if not unit.refused:
                        unit.restart()


def _shares(count: int, own_delays: bool) -> list[Sequence[int]]:
    return [[index] for index in range(count)] if own_delays else [range(count)]
