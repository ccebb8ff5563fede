"""A preemptive processor that several controllers share."""

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from heapq import heappop, heappush
from typing import Any

import numpy as np

from ncs_sim.core.clock import COMPUTE, DISPATCH, Alarm, Clock
from ncs_sim.results.processor_log import ProcessorLog
from ncs_sim.results.record import LoopRecord
from ncs_sim.scenario.scenario import Processor

Submit = Callable[[Callable[[], Any], Callable[[Any], None]], None]
"""Releases a job. The first function runs when it starts, and the second gets what the first
returned when it ends, unless that was None."""


@dataclass(frozen=True)
class Claim:
    """What one loop asks of the processor. Times are in ticks, and infinite if unknown."""

    record: LoopRecord
    work: int
    period: float
    deadline: float
    priority: int | None


@dataclass(slots=True)
class _Job:
    owner: int
    released: int
    left: int
    start: Callable[[], Any] | None
    finish: Callable[[Any], None]
    output: Any = None


class Cpu:
    def __init__(self, settings: Processor, clock: Clock) -> None:
        self._settings, self._clock = settings, clock
        self._claims: list[Claim] = []
        self._ready: list[tuple[Any, int, _Job]] = []
        self._released = self._busy = self._since = 0
        self._running: tuple[Any, int, _Job] | None = None
        self._completion: Alarm | None = None
        self._dispatching = False
        self._jobs, self._slices = array("q"), array("q")

    def admit(self, claim: Claim) -> Submit:
        self._claims.append(claim)
        return partial(self._release, len(self._claims) - 1)

    def _urgency(self, owner: int) -> Any:
        """Lower runs first."""
        claim, policy = self._claims[owner], self._settings.policy
        if policy == "edf":
            return self._clock.now + claim.deadline
        if policy == "fixed-priority" and claim.priority is not None:
            return 0, claim.priority
        return 1, claim.period, owner

    def _release(self, owner: int, start: Callable[[], Any], finish: Callable[[Any], None]) -> None:
        self._released += 1
        job = _Job(owner, self._clock.now, self._claims[owner].work, start, finish)
        heappush(self._ready, (self._urgency(owner), self._released, job))
        self._dispatch_soon()

    def _dispatch_soon(self) -> None:
        # After all sampling, so that the choice sees every job that is released at this instant.
        if not self._dispatching:
            self._dispatching = True
            Alarm(self._clock, 0, DISPATCH, self._dispatch)

    def _dispatch(self, _: Alarm) -> None:
        self._dispatching = False
        if not self._ready or (self._running is not None and self._running < self._ready[0]):
            return
        if self._running is not None:
            heappush(self._ready, self._suspend(self._clock.now))
        self._running, self._since = heappop(self._ready), self._clock.now
        job = self._running[2]
        if job.start is not None:
            job.output, job.start = job.start(), None
        self._completion = Alarm(self._clock, job.left, COMPUTE, self._complete)

    def _suspend(self, now: int) -> tuple[Any, int, _Job]:
        assert self._running is not None and self._completion is not None
        entry, self._running = self._running, None
        self._completion.cancel()
        entry[2].left -= now - self._since
        self._busy += now - self._since
        self._slices.extend((entry[2].owner, self._since, now))
        return entry

    def _complete(self, _: Alarm) -> None:
        job = self._suspend(self._clock.now)[2]
        self._retire(job, self._clock.now)
        if job.output is not None:
            job.finish(job.output)
        self._dispatch_soon()

    def _retire(self, job: _Job, now: int) -> None:
        claim = self._claims[job.owner]
        claim.record.missed += now - job.released > claim.deadline
        self._jobs.extend((job.owner, job.released, now))

    def forget_events(self) -> None:
        del self._jobs[:], self._slices[:]

    def close(self, end: int) -> tuple[dict[str, Any], ProcessorLog]:
        """The processor's entry in the summary, and its timeline."""
        if self._running is not None:
            self._ready.append(self._suspend(end))
        for _, _, job in self._ready:
            self._retire(job, end)
        name, owners = self._settings.name, [claim.record.name for claim in self._claims]
        summary = {
            "name": name,
            "policy": self._settings.policy,
            "utilization": self._busy / end,
            "jobs": self._released,
            "missed_deadlines": sum(claim.record.missed for claim in self._claims),
        }
        jobs, slices = (np.array(rows).reshape(-1, 3) for rows in (self._jobs, self._slices))
        return summary, ProcessorLog(name, owners, jobs, slices)


def ticks_or_never(seconds: float | None) -> float:
    return math.inf if seconds is None else round(seconds * 1e12)
