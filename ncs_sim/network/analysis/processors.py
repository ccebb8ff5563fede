"""Response times of controllers that share a preemptive processor. Times are in ticks."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.units import show_time
from ncs_sim.network.analysis.demand import LONGEST, Demand, Server
from ncs_sim.network.analysis.priority import PriorityQueue
from ncs_sim.network.analysis.stages import Span, Stage
from ncs_sim.network.packets import Flow

MOST_TERMS = 5_000_000  # tasks² × deadlines; past it, EDF's busy period is the bound for all
ROUNDING = 4  # ticks by which a computed period may differ from the one that the scheduler uses
_PREEMPTIVE = Server(grace=-1)  # a job that is released as another ends does not delay it


class TaskTiming(NamedTuple):
    """How a loop's jobs are scheduled."""

    processor: str
    policy: str
    period: int | None  # the loop's shortest interval by its own clock
    priority: int | None = None
    deadline: int | None = None  # from a job's release; by default the period
    overrun: str = "queue"
    samples_at_start: bool = False
    rounded: bool = False  # whether `period` may be off by ROUNDING


class Computation(NamedTuple):
    """A loop's controller, between the flow that brings its sample and that of its command."""

    time: Span
    sample: Flow | None
    command: Flow | None
    task: TaskTiming | None = None
    agent: bool = False  # its `sample` goes to others, and it answers theirs and its own


class SharedProcessor:
    """`tasks` come in the order of the scenario, which settles ties between equal periods."""

    def __init__(self, name: str, tasks: dict[Stage, TaskTiming]) -> None:
        self.stages, self._tasks, self._name = list(tasks), tasks, f"the processor {name!r}"
        self._edf = tasks[self.stages[0]].policy == "edf"
        _rank(tasks)

    def analyse(self) -> None:
        if self._edf:
            self._analyse_edf()
        else:
            PriorityQueue(self.stages, _PREEMPTIVE, self._name).analyse()
        for stage, task in self._tasks.items():
            stage.fault = _overrun(stage, task)

    def _analyse_edf(self) -> None:
        # Jobs without a deadline run only when no other is ready.
        deadlines = {stage: task.deadline or task.period for stage, task in self._tasks.items()}
        for stage, deadline in deadlines.items():
            stage.rank = deadline is None
        PriorityQueue(self.stages, _PREEMPTIVE, self._name).analyse()
        timed = {stage: deadline for stage, deadline in deadlines.items() if deadline is not None}
        if timed and all(isinstance(stage.response, int) for stage in timed):
            _tighten_by_deadlines(timed, _slack(self._tasks))


def job_stage(time: Span) -> Stage:
    # Even a job of no length must get the processor, as one of a tick would.
    return Stage(None, 0, max(time.most, 1), 0, 0, 0, time.least)


def longest_wait(stage: Stage) -> int:
    """From a job's release until it first runs, which does not depend on its own length."""
    assert isinstance(stage.response, int)
    return stage.response - stage.cost


def _slack(tasks: dict[Stage, TaskTiming]) -> int:
    return ROUNDING if any(task.rounded for task in tasks.values()) else 0


def _rank(tasks: dict[Stage, TaskTiming]) -> None:
    """Stated priorities first, and then the shorter period. Equal ranks may go in any order."""
    stated, others = {}, {}
    for stage, task in tasks.items():
        if task.policy == "fixed-priority" and task.priority is not None:
            stated[stage] = task.priority
        else:
            others[stage] = task.period or LONGEST
    for stage, priority in stated.items():
        stage.rank = priority
    periods, slack = sorted(set(others.values())), _slack(tasks)
    # Periods that differ only by rounding may be equal to the scheduler, or in the other order.
    doubtful: dict[int, int] = {}
    for shorter, longer in pairwise(periods):
        if longer - shorter <= slack:
            doubtful[longer] = doubtful.setdefault(shorter, shorter)
    rank, previous = max(stated.values(), default=0), None
    for stage in sorted(others, key=others.__getitem__):
        cluster = doubtful.get(others[stage])
        rank += cluster is None or cluster != previous
        stage.rank, previous = rank, cluster


class _Jobs(NamedTuple):
    cost: int
    period: int
    jitter: int
    deadline: int


def _tighten_by_deadlines(deadlines: dict[Stage, int], slack: int) -> None:
    """EDF: a job waits only for those of its busy period whose deadlines are no later.

    Each release of the job at which its deadline meets another is examined. Deadlines count from
    the real release, so jitter only bunches the jobs.
    """
    demand, jobs = Demand(_PREEMPTIVE), {}
    for stage, deadline in deadlines.items():
        assert isinstance(stage.period, int)
        demand.add_stage(stage, stage.cost)
        jobs[stage] = _Jobs(stage.cost, stage.period, stage.jitter, deadline)
    busy, counts = demand.solve(0), Counter(jobs.values())
    due = sum(2 + (busy + kind.jitter) // kind.period for kind in counts)
    if len(counts) ** 2 * due > MOST_TERMS or busy > LONGEST:
        return
    responses = {kind: _edf_response(kind, counts, busy, slack) for kind in counts}
    for stage, kind in jobs.items():
        assert isinstance(stage.response, int)
        stage.response = min(stage.response, responses[kind])


def _edf_response(own: _Jobs, counts: Counter[_Jobs], busy: int, slack: int) -> int:
    kinds = list(counts)
    costs, periods, jitters, deadlines = np.array(kinds).T
    others = costs * np.array([counts[kind] - (kind == own) for kind in kinds])
    lead = own.deadline + slack - deadlines  # a job released this much after ours can go first
    offsets = {0, *range(-own.jitter % own.period, busy, own.period)}
    for kind, ahead in zip(kinds, lead.tolist(), strict=True):
        offsets.update(range((-kind.jitter - ahead) % kind.period, busy, kind.period))
        offsets.update([-ahead] if 0 < -ahead < busy else [])
    releases = np.array(sorted(offsets))
    latest = releases[:, None] + lead
    urgent = np.where(latest < 0, 0, 1 + (latest + jitters) // periods)
    ends = work = own.cost * (1 + (releases + own.jitter) // own.period)
    for _ in range(1000):
        released = 1 + (ends[:, None] - 1 + jitters) // periods
        following = work + np.minimum(released, urgent) @ others
        if (following == ends).all():
            return max(int((ends - releases).max()), own.cost)
        ends = following
    return busy


def _overrun(stage: Stage, task: TaskTiming) -> str:
    """Why a job may be dropped, or ""."""
    if isinstance(stage.response, str) or isinstance(stage.period, str):
        return ""
    took = f"a job can take {show_time(to_seconds(stage.response))} on {task.processor!r}"
    deadline = task.deadline or task.period or LONGEST
    if task.overrun == "kill" and stage.response > deadline:
        return f"{took}, so it can be killed at its deadline of {show_time(to_seconds(deadline))}"
    # A sample from the network can be delivered before a job that ends in the same instant.
    soonest = stage.earliest_release(1) - (stage.leader is not None)
    if task.overrun == "skip" and stage.response > soonest:
        return f"{took}, so the next one can be skipped"
    return ""
