"""A preemptive processor that several controllers share. Times are in ticks."""

import itertools
import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import cast

import numpy as np

from ncs_sim.core.clock import COMPUTE, DISPATCH, SAMPLE, Alarm, Clock, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.streams import Streams
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Command
from ncs_sim.integrators.trajectory import Stop
from ncs_sim.results.processor_log import ProcessorLog
from ncs_sim.scenario.tasks import Processor, Task

Work = Callable[[], Command | None]
"""What a job computes. It is called when the job first runs, and its command is sent at the end."""


@dataclass(slots=True, order=True)
class _Job:
    urgency: tuple[float, ...]
    """The lower runs first, and equals run in the order of their `number`."""
    number: int
    task: "RunningTask" = field(compare=False)
    released: int = field(compare=False)
    left: int = field(compare=False)
    work: Work | None = field(compare=False)
    command: Command | None = field(default=None, compare=False)
    over: bool = field(default=False, compare=False)


def _execution_times(task: Task, loop: RunningLoop, streams: Streams) -> Iterator[int]:
    if task.times is not None:
        return itertools.cycle([to_ticks(time) for time in task.times])
    most = to_ticks(loop.settings.compute_time)
    if task.min_time is None:
        return itertools.repeat(most)
    least, draw = to_ticks(task.min_time), streams.scalars("execution time", loop.name).random
    return (least + round((most - least) * draw()) for _ in itertools.count())


class RunningTask:
    """One loop's jobs. `period` is its shortest interval in seconds, if it has one."""

    def __init__(
        self, task: Task, loop: RunningLoop, cpu: "Cpu", period: float | None, streams: Streams
    ) -> None:
        self.settings, self.loop, self._cpu = task, loop, cpu
        self.period, self.deadline = (
            math.inf if seconds is None else to_ticks(seconds)
            for seconds in (period, task.deadline or period)
        )
        if task.overrun == "kill" and self.deadline == math.inf:
            raise ScenarioError(
                "'kill' needs a deadline, and the trigger has no shortest interval to stand for "
                "one; give the task a deadline",
                "overrun",
            )
        self._times = _execution_times(task, loop, streams)
        self.index, self.unfinished = len(cpu.tasks), 0
        cpu.tasks.append(self)

    def release(self, work: Work) -> None:
        ticks = next(self._times)  # drawn even for a skipped job, so that policies share their luck
        if self.unfinished and self.settings.overrun == "skip":
            self.loop.record.skipped += 1
        else:
            self.unfinished += 1
            self._cpu.add(self, ticks, work)


class Cpu:
    def __init__(self, settings: Processor, clock: Clock) -> None:
        self._settings, self._clock = settings, clock
        self.tasks: list[RunningTask] = []
        self._ready: list[_Job] = []
        self._running: _Job | None = None
        self._completion: Alarm | None = None
        self._released = self._busy = self._since = 0
        self._dispatching = False
        self._jobs, self._slices = array("q"), array("q")

    def add(self, task: RunningTask, ticks: int, work: Work) -> None:
        self._released += 1
        job = _Job(self._urgency(task), self._released, task, self._clock.now, ticks, work)
        heappush(self._ready, job)
        if task.settings.overrun == "kill":
            # After the phase COMPUTE, so that a job may end at its very deadline.
            Alarm(self._clock, int(task.deadline), SAMPLE, self._kill, job)
        self._dispatch_soon()

    def _urgency(self, task: RunningTask) -> tuple[float, ...]:
        if self._settings.policy == "edf":
            return (self._clock.now + task.deadline,)
        if self._settings.policy == "fixed-priority" and task.settings.priority is not None:
            return 0, task.settings.priority
        return 1, task.period, task.index

    def _dispatch_soon(self) -> None:
        # After all sampling, so that the choice sees every job that is released at this instant.
        if not self._dispatching:
            self._dispatching = True
            Alarm(self._clock, 0, DISPATCH, self._dispatch)

    def _dispatch(self, _: Alarm) -> None:
        self._dispatching = False
        while self._ready and self._ready[0].over:
            heappop(self._ready)
        if not self._ready or (self._running is not None and self._running < self._ready[0]):
            return
        if self._running is not None:
            heappush(self._ready, self._suspend())
        job = heappop(self._ready)
        self._running, self._since = job, self._clock.now
        if job.work is not None:
            try:
                job.command = job.work()
            except Stop as stop:
                job.task.loop.plant.halt(stop)
            job.work = None
        self._completion = Alarm(self._clock, job.left, COMPUTE, self._complete)

    def _suspend(self) -> _Job:
        assert self._running is not None and self._completion is not None
        job, self._running, now = self._running, None, self._clock.now
        self._completion.cancel()
        job.left -= now - self._since
        self._busy += now - self._since
        self._slices.extend((job.task.index, self._since, now))
        return job

    def _complete(self, _: Alarm) -> None:
        job = self._suspend()
        self._retire(job)
        if job.command is not None:
            job.task.loop.to_actuator(job.command)
        self._dispatch_soon()

    def _kill(self, alarm: Alarm) -> None:
        job = cast(_Job, alarm.value)
        if job.over:
            return
        if job is self._running:
            self._suspend()
        self._retire(job)
        job.task.loop.record.killed += 1
        job.task.loop.record.missed += 1
        self._dispatch_soon()

    def _retire(self, job: _Job) -> None:
        task, now = job.task, self._clock.now
        job.over = True
        task.unfinished -= 1
        task.loop.record.missed += now - job.released > task.deadline
        self._jobs.extend((task.index, job.released, now))

    def forget_events(self) -> None:
        del self._jobs[:], self._slices[:]

    def close(self) -> ProcessorLog:
        """End the run, and give the processor's timeline."""
        if self._running is not None:
            self._ready.append(self._suspend())
        for job in self._ready:
            if not job.over:
                self._retire(job)
        jobs, slices = (np.array(rows).reshape(-1, 3) for rows in (self._jobs, self._slices))
        owners = [task.loop.name for task in self.tasks]
        return ProcessorLog(self._settings.name, owners, jobs, slices)

    def summary(self) -> dict[str, object]:
        """The processor's entry in the summary, once it is closed."""
        records = [task.loop.record for task in self.tasks]
        return {
            "name": self._settings.name,
            "policy": self._settings.policy,
            "utilization": self._busy / self._clock.now,
            "jobs": self._released,
            "missed_deadlines": sum(record.missed for record in records),
            "skipped_jobs": sum(record.skipped for record in records),
            "killed_jobs": sum(record.killed for record in records),
        }
