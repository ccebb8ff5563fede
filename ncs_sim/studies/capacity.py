"""`capacity`: how many copies of a loop are certified, and how many run well."""

import os
from collections.abc import Callable, Iterable
from functools import partial

from ncs_sim.admission.certify import admit
from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, suggest, under
from ncs_sim.core.folders import Folder
from ncs_sim.core.units import parse_integer, parse_number
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.studies.execution.context import run_study
from ncs_sim.studies.execution.runner import Runner, refuse_if_all_bad
from ncs_sim.studies.execution.tasks import caught_warnings
from ncs_sim.studies.metrics import COLUMNS, Row
from ncs_sim.studies.seeds import seed_list
from ncs_sim.studies.study import Study, study_source

_TIMES_THE_COST_OF_ONE = 2.0


class Capacity(Study):
    """What `capacity` returns. Its rows are the counts that the two searches tried.

    Example:
        >>> ncs_sim.capacity("tabuada", max_count=2).simulated
        2
    """

    kind = "capacity"

    @property
    def certified(self) -> int:
        """The most copies that `certify` accepts."""
        return self._summary["certified"]

    @property
    def simulated(self) -> int:
        """The most copies with which every loop stays ok, and within its cost limit."""
        return self._summary["simulated"]

    def __repr__(self) -> str:
        return f"<Capacity: {self.certified} certified, {self.simulated} simulated>"


def capacity(
    scenario: Scenario | str | os.PathLike[str],
    loop: str | None = None,
    *,
    cost_limit: float | None = None,
    max_count: int = 1000,
    seeds: int | Iterable[int] = 1,
    jobs: int = 1,
    cluster: str | None = None,
    out: Folder | None = None,
    figures: str | None = "png",
) -> Capacity:
    """Find the most copies of a loop that are certified, and the most that run well.

    Both searches double the count and then bisect, so they assume that more copies never help.

    Args:
        scenario: A `Scenario`, a file name, or the name of a shipped example.
        loop: The name of the [[loops]] entry to copy. It may be left out if there is only one.
        cost_limit: A count runs well if, with every seed, each loop stays ok and costs at most
            this. By default a loop's limit is twice what it costs beside, or as, a single copy.
        max_count: Where both searches stop.
        seeds: How many seeds, counted from the scenario's own, or a list of them.
        jobs: How many processes run the study; -1 takes every core.
        cluster: The address of a Dask scheduler, whose workers then run it.
        out: A folder to save the result in. With it, an interrupted study resumes.
        figures: "png", "pdf", "svg" or None, for the figures in `out`.

    Returns:
        A study with the counts `certified` and `simulated`, and a row for each count tried.

    Example:
        >>> ncs_sim.capacity("certified-20", max_count=2).certified
        2
    """
    base = as_scenario(scenario)
    name, listed = _chosen(base, loop), seed_list(seeds, base.seed)
    with under("max_count"):
        if not 1 <= (most := parse_integer(max_count)) <= limits.LOOPS:
            raise ScenarioError(f"{most} is out of range; give 1 to {limits.LOOPS:,}")
    with under("cost_limit"):
        if cost_limit is not None and (cost_limit := parse_number(cost_limit)) < 0:
            raise ScenarioError(f"{cost_limit:g} is negative; give a cost of 0 or more")
    build = partial(_with_count, base, name)

    def work(runner: Runner) -> Capacity:
        proofs, runs = _Proofs(runner, build), _Runs(runner, build, listed, cost_limit)
        certified, certified_reason = largest(proofs.problem, most)
        simulated, simulated_reason = largest(runs.problem, most)
        fields = {
            "certified": certified,
            "simulated": simulated,
            "loop": name,
            "certified_reason": certified_reason,
            "simulated_reason": simulated_reason,
            "delay_free_from": runs.delay_free_from,
            "max_count": most,
            "cost_limits": runs.limits,
            "seeds": listed,
            "warnings": runner.warnings(),
        }
        options = {"cost_limit": cost_limit, "max_count": most, "seeds": listed}
        flags = [f"--loop={name}", "--max-count", str(most)]
        flags += [] if cost_limit is None else ["--cost-limit", repr(cost_limit)]
        rows = sorted(proofs.rows + runs.rows, key=lambda row: (row["method"], row["count"]))
        return Capacity._of(fields, rows, study_source(base, "capacity", name, options, flags))

    return run_study(Capacity, work, jobs, cluster, out, figures)


def largest(problem: Callable[[int], str], most: int) -> tuple[int, str]:
    """The largest count without a problem, and the next count's problem; "" at `most`."""
    good, bad, reason = 0, most + 1, ""
    while bad - good > 1:
        count = (good + bad) // 2 if reason else min(max(2 * good, 1), most)
        if found := problem(count):
            bad, reason = count, found
        else:
            good = count
    return good, reason


def _chosen(scenario: Scenario, loop: str | None) -> str:
    names = [entry.name for entry in scenario.loops]
    if not names:
        raise ScenarioError("there is no loop to copy; add [[loops]]", "loops")
    if loop is None and len(names) > 1:
        raise ScenarioError(f"say which loop to copy. {suggest('', names)}", "loop")
    if loop is not None and loop not in names:
        raise ScenarioError(f"{shown(loop)} is no loop; {suggest(str(loop), names)}", "loop")
    return loop or names[0]


def _with_count(scenario: Scenario, name: str, count: int) -> Scenario:
    data = scenario.given()
    for entry, table in zip(scenario.loops, data["loops"], strict=True):
        if entry.name == name:
            table["count"] = count
    return Scenario(**data)


def _head(method: str, count: int, seed: int | None, problem: str) -> Row:
    row = {"method": method, "count": count, "seed": seed, "passed": not problem}
    return {**row, "reason": problem or None, "worst_delay": None, **dict.fromkeys(COLUMNS)}


class _Proofs:
    def __init__(self, runner: Runner, build: Callable[[int], Scenario]) -> None:
        self._runner, self._build = runner, build
        self.rows: list[Row] = []

    def problem(self, count: int) -> str:
        try:
            with caught_warnings() as messages:
                verdict = admit(self._build(count))
        except ScenarioError as error:
            if count == 1:
                raise
            # Too many copies may not even fit, as when they run out of CAN ids.
            self.rows.append(_head("certify", count, None, str(error)))
            return str(error)
        self._runner.note(messages)
        delays = [loop.worst_delay for loop in verdict.loops]
        worst = None if None in delays else max(delay or 0.0 for delay in delays)
        problem = "" if verdict.certified else verdict.reason
        self.rows.append({**_head("certify", count, None, problem), "worst_delay": worst})
        return problem


class _Runs:
    def __init__(
        self,
        runner: Runner,
        build: Callable[[int], Scenario],
        seeds: list[int],
        limit: float | None,
    ) -> None:
        self._runner, self._build, self._seeds, self._given = runner, build, seeds, limit
        self.rows: list[Row] = []
        self.limits: dict[str, float | None] = {}
        self.delay_free_from: int | None = None
        """The least count tried at which a loop had no certificate for its delay."""

    def problem(self, count: int) -> str:
        case = self._runner.prepare(partial(self._build, count))
        title = f"simulating with count = {count}"
        answers = self._runner.answers(title, [(case, seed) for seed in self._seeds])
        if count == 1:
            refuse_if_all_bad(answers)
            self._set_limits([answer["entries"] for answer in answers if "entries" in answer])
        problems = [self._judge(answer) for answer in answers]
        if any(answer["row"]["delay_free"] for answer in answers):
            self.delay_free_from = min(count, self.delay_free_from or count)
            problems = [each and f"{each}, on the delay-free rule" for each in problems]
        for seed, answer, problem in zip(self._seeds, answers, problems, strict=True):
            self.rows.append({**_head("simulate", count, seed, problem), **answer["row"]})
        return next(filter(None, problems), "")

    def _set_limits(self, runs: list[dict[str, Row]]) -> None:
        for name in runs[0] if runs else ():
            costs = [entries[name]["cost_max"] for entries in runs]
            default = None if None in costs else _TIMES_THE_COST_OF_ONE * max(costs)
            self.limits[name] = default if self._given is None else self._given

    def _judge(self, answer: Row) -> str:
        if answer["row"]["error"]:
            return f"the run failed: {answer['row']['error']}"
        for name, entry in answer["entries"].items():
            cost, limit = entry["cost_max"], self.limits[name]
            if stops := entry["stops"]:
                return f"{name}: {len(stops)} stopped, with the status {stops[0]['status']}"
            if cost is None:
                return f"{name}: the cost is not finite"
            if limit is not None and cost > limit:
                return f"{name}: a cost of {cost:.4g} is past the limit of {limit:.4g}"
        return ""
