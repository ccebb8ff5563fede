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
from ncs_sim.integrators.motion import Stop
from ncs_sim.systems.ode import State
from ncs_sim.triggers.context import Sampler

_UNDEFINED_LAW = "the control law became undefined or infinite (a root of a negative number?)"


class RunningController:
    __slots__ = (
        *("_loop", "_newest", "_count", "_law", "_reference", "_continuous", "_dynamic"),
        *("_uses_stamps", "_task", "_plant_order", "measurement", "plan"),
    )

    def __init__(self, loop: RunningLoop, task: RunningTask | None) -> None:
        self._loop, self._task = loop, task
        program, model = loop.program, loop.model
        self._law = program.make_law()
        self._reference = program.reference if model.reference_trees else None
        self._plant_order = len(model.plant.states)
        self._continuous, self._dynamic = model.acts_continuously, model.controller_order > 0
        self._uses_stamps = model.control.make_law is not None
        self.measurement = model.measured_at_equilibrium
        self._newest = [-1] * len(loop.sensor.nodes)
        self._count = 0
        self.plan: Callable[[Sample], WakeUp] | None = None
        """A scheduler that sits here."""

    def process(self) -> Process:
        loop, compute_time = self._loop, to_ticks(self._loop.settings.compute_time)
        while True:
            sample = yield loop.samples.get()
            if self._task is not None:  # the processor decides when the answer is computed
                self._task.release(partial(self.answer, sample))
            elif (command := self.answer(sample)) is None:
                continue
            elif compute_time:  # a pure delay, which the next sample need not wait for
                Alarm(loop.clock, compute_time, COMPUTE, self._send, command)
            else:
                loop.to_actuator(command)

    def sample_in_jobs(self, trigger: Sampler) -> Process:
        """In place of a scheduler: periodic jobs, which read the sensor when they first run."""
        loop, clock = self._loop, self._loop.clock
        assert self._task is not None
        yield clock.at(loop.offset, SAMPLE)
        while not loop.plant.stop:
            self._task.release(lambda: self.answer(loop.take(loop.sensor.read())))
            period = trigger.next_interval(to_seconds(clock.now), ())
            yield clock.at(clock.now + loop.counted(period), SAMPLE)

    def _send(self, alarm: Alarm) -> None:
        self._loop.to_actuator(alarm.value)

    def answer(self, sample: Sample) -> Command | None:
        """The command for a sample; None if the sample was overtaken or the loop has stopped."""
        loop = self._loop
        if loop.plant.stop or (y := self._learn(sample)) is None:
            return None
        self._count += 1
        wake_up = None if self.plan is None else self.plan(sample)
        if self._continuous:
            return Command(loop.port, sample.taken, self._count, y, (), wake_up)
        state = self._drive_own_state(y) if self._dynamic else ()
        u = self._input(sample, y, state)
        return Command(loop.port, sample.taken, self._count, u, state, wake_up)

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
        plant = self._loop.plant
        plant.advance()
        plant.hold(self._loop.measurement_slots, y)
        return plant.trajectory.x[self._plant_order :]

    def _input(self, sample: Sample, y: State, state: State) -> State:
        plant, now = self._loop.plant, to_seconds(self._loop.clock.now)
        try:
            r = () if self._reference is None else self._reference(now)
            u = self._law(to_seconds(sample.taken) if self._uses_stamps else now, state, y, r)
            if math.isfinite(sum(u)):
                return u
        except MATH_ERRORS:
            pass
        plant.advance()  # the loop stops here, unless its plant has done so before
        raise Stop("diverged", _UNDEFINED_LAW)
