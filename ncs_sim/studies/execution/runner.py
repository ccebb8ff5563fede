"""Runs a study's scenarios: with shared certificates solved once, and none that is journalled."""

import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ncs_sim.core import progress
from ncs_sim.core.errors import ScenarioError
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.studies.execution.fingerprint import fingerprint
from ncs_sim.studies.execution.journal import Journal
from ncs_sim.studies.execution.pools import InProcess, Pool
from ncs_sim.studies.execution.portable import Packer
from ncs_sim.studies.execution.tasks import WorkItem, caught_warnings, failure, run, solve
from ncs_sim.studies.metrics import Row
from ncs_sim.triggers.kinds import kind_of

_SOLVED_HERE = 4  # more certificates than these are worth spreading over the workers
_DECIDE_THE_CERTIFICATE = ("plant", "controller", "disturbance", "route", "certificate")
_FIGURES = re.compile(r"(?<![\w.-])\d[\d.,e+-]*( [mµn]?s\b)?")


@dataclass
class Case:
    """A scenario that is ready to run with any seed, or else the `failure` to build it."""

    data: dict[str, Any] = field(default_factory=dict)
    failure: Row | None = None
    fingerprint: str | None = None
    problem: str = ""
    """The same for cases whose loops are likely to share their certificates."""


class Runner:
    def __init__(self, pool: Pool, journal: Journal | None) -> None:
        self._pool, self._journal, self._packer = pool, journal, Packer()
        self._certificates: dict[str, dict[str, str]] = {}
        self._warnings: dict[str, dict[str, None]] = {}

    def prepare(self, build: Callable[[], Scenario]) -> Case:
        with caught_warnings():  # the run gives them again
            try:
                scenario = build()
                case = Case(self._packer.pack(scenario))
            except Exception as error:  # building calls users' functions
                return Case(failure=failure(error))
        tables = case.data.get("loops", ())
        case.problem = repr(
            [
                (kind_of(loop.trigger), *map(table.get, _DECIDE_THE_CERTIFICATE))
                for loop, table in zip(scenario.loops, tables, strict=True)
            ]
        )
        if self._journal is not None:
            case.fingerprint = fingerprint(case.data)
            if case.fingerprint is None:
                self.note(["a Python object cannot be pickled, so this study cannot be resumed"])
        return case

    def answers(self, title: str, runs: Sequence[tuple[Case, int]], mute: str = "") -> list[Row]:
        """The answer for each case and seed, in order. Warnings that contain `mute` are dropped."""
        names = [case.fingerprint and f"{case.fingerprint}/{seed}" for case, seed in runs]
        found: dict[int, Row] = {}
        for index, ((case, _), name) in enumerate(zip(runs, names, strict=True)):
            if known := case.failure or (name and self._journal and self._journal.find(name)):
                found[index] = known
        missing = [index for index in range(len(runs)) if index not in found]
        self._solve([runs[index][0] for index in missing])
        tasks = [self._task(*runs[index]) for index in missing]
        progress.report(title, len(found), len(runs))
        for position, answer in self._pool.answers(tasks, self._packer.files):
            found[index := missing[position]] = answer
            # A failure may not come again, so a resumed study tries that run anew.
            if self._journal and (name := names[index]) and not answer["row"]["error"]:
                self._journal.add(name, answer)
            progress.report(title, len(found), len(runs))
        answers = [found[index] for index in range(len(runs))]
        for answer in answers:
            self.note([each for each in answer["warnings"] if not (mute and mute in each)])
        return answers

    def _task(self, case: Case, seed: int) -> WorkItem:
        return WorkItem(run, {**case.data, "seed": seed}, self._certificates.get(case.problem, {}))

    def _solve(self, cases: Sequence[Case]) -> None:
        """Runs that share a certificate get the very same, whatever their workers have cached."""
        if isinstance(self._pool, InProcess):
            return
        first = {case.problem: case.data for case in reversed(cases)}
        problems = [problem for problem in first if problem not in self._certificates]
        pool = self._pool if len(problems) > _SOLVED_HERE else InProcess()
        tasks = [WorkItem(solve, first[problem]) for problem in problems]
        for done, (index, answer) in enumerate(pool.answers(tasks, self._packer.files), 1):
            # After a failure there are none. The run fails likewise, and its row says why.
            found = answer.get("certificates", {})
            self._certificates[problems[index]] = {key: sys.intern(found[key]) for key in found}
            progress.report("finding certificates", done, len(problems))

    def note(self, messages: Sequence[str]) -> None:
        for message in messages:
            self._warnings.setdefault(_FIGURES.sub("#", message), {})[message] = None

    def warnings(self) -> list[str]:
        """Each warning once. Of those that differ only in figures, the first stands for all."""
        return [
            next(iter(alike))
            + (
                f" (and {len(alike) - 1} more like it, with other figures)"
                if len(alike) > 1
                else ""
            )
            for alike in self._warnings.values()
        ]


def refuse_if_all_bad(answers: Sequence[Row | None]) -> None:
    """When nothing at all can run, the input is at fault, and no table of errors is wanted."""
    refusals = [answer and answer.get("refusal") for answer in answers]
    if all(refusals) and refusals[0]:
        raise ScenarioError(*refusals[0])
