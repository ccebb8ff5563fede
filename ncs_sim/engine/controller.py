"""The controller's process: from a sample to a command, `compute_time` later."""

import math
from collections.abc import Callable
from functools import partial

from ncs_sim.core.clock import COMPUTE, SAMPLE, Alarm, Process, to_seconds, to_ticks
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Command, Sample, WakeUp
from ncs_sim.engine.processor import RunningTask
from ncs_sim.engine.sensor import merged
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.trajectory import Stop
from ncs_sim.systems.laws import RunningLaw
from ncs_sim.systems.ode import State
from ncs_sim.triggers.context import Sampler

_UNDEFINED_LAW = (
    "the control law became undefined or infinite (a root of a negative number?); "
    "keep its argument inside, as sqrt(max(h, 0)) does"
)


class RunningController:
    """Answers each sample that reaches it, once and in order, unless a newer one came first."""

    __slots__ = ("_count", "_loop", "_newest", "_task", "law", "measurement", "plan")

    def __init__(self, loop: RunningLoop, law: RunningLaw, task: RunningTask | None) -> None:
        self._loop, self.law, self._task = loop, law, task
        self.measurement = loop.model.measured_at_equilibrium
        """The loop's signals, as far as they have got here."""
        self.plan: Callable[[Sample], WakeUp] | None = None
        """A scheduler that sits here."""
        self._newest = [-1] * len(loop.sensor.nodes)
        self._count = 0

    def process(self) -> Process:
        loop, clock = self._loop, self._loop.clock
        compute_time = to_ticks(loop.settings.compute_time)
        while True:
            sample = yield loop.samples.get()
            if self._task is not None:  # the processor decides when the answer is computed
                self._task.release(partial(self.answer, sample, clock.now))
            elif (command := self.answer(sample, clock.now)) is None:
                continue
            elif compute_time:  # a pure delay, which the next sample need not wait for
                Alarm(clock, compute_time, COMPUTE, self._send, command)
            else:
                loop.to_actuator(command)

    def _send(self, alarm: Alarm) -> None:
        assert alarm.value is not None
        self._loop.to_actuator(alarm.value)

    def sample_in_jobs(self, trigger: Sampler) -> Process:
        """In place of a scheduler: periodic jobs, which read the sensor when they first run."""
        loop, clock = self._loop, self._loop.clock
        assert self._task is not None
        yield clock.at(loop.offset, SAMPLE)
        while not loop.plant.stop:
            self._task.release(
                lambda: self.answer(loop.take(clock.now, loop.sensor.read()), clock.now)
            )
            period = trigger.next_interval(to_seconds(clock.now), ())
            yield clock.at(clock.now + loop.counted(period), SAMPLE)

    def answer(self, sample: Sample, arrived: int) -> Command | None:
        """The command for a sample; None if the sample was overtaken or the loop has stopped."""
        loop = self._loop
        if loop.plant.stop or (y := self._learn(sample)) is None:
            return None
        self._count += 1
        wake_up = None if self.plan is None else self.plan(sample)
        if loop.model.acts_continuously:  # the plant's equations hold the law, and need only y
            return Command(loop.actuator, sample.taken, self._count, y, (), wake_up)
        state = self._drive_own_state(y) if loop.terminals.states else ()
        u = self._input(sample, arrived, y, state)
        return Command(loop.actuator, sample.taken, self._count, u, state, wake_up)

    def _learn(self, sample: Sample) -> State | None:
        """All that the controller knows, now that this sample is in; None if it is no news."""
        if sample.taken < self._newest[sample.node]:
            return None
        self._newest[sample.node] = sample.taken
        if len(self._newest) == 1:
            self.measurement = sample.values
        else:
            node = self._loop.sensor.nodes[sample.node]
            self.measurement = merged(self.measurement, sample.values, node)
        return self.measurement

    def _drive_own_state(self, y: State) -> State:
        """A continuous-time state is integrated with the plant's, and driven by the held sample."""
        loop = self._loop
        loop.plant.advance()
        loop.plant.hold(loop.terminals.measurement, y)
        return loop.controller_state()

    def _input(self, sample: Sample, arrived: int, y: State, state: State) -> State:
        try:
            u = self.law.answer(
                to_seconds(self._loop.clock.now),
                to_seconds(sample.taken),
                sample.number,
                y,
                state,
                sample.sender,
                sample.weight,
                to_seconds(arrived),
            )
        except MATH_ERRORS:
            u = (math.nan,)
        return self._defined(u)

    def _defined(self, values: State) -> State:
        if math.isfinite(sum(values)):
            return values
        self._loop.plant.advance()  # the loop stops here, unless its plant has done so before
        raise Stop("diverged", _UNDEFINED_LAW)
