"""The controller's process: from a sample to a command, `compute_time` later."""

import math
from collections.abc import Callable
from typing import Any

from ncs_sim.core.clock import COMPUTE, Alarm, to_ticks
from ncs_sim.engine.loop import Process, RunningLoop
from ncs_sim.engine.processor import Submit
from ncs_sim.engine.sensor import Sample, merged
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.motion import Stop

_UNDEFINED_LAW = "the control law became undefined or infinite (a root of a negative number?)"


class Controlling:
    __slots__ = (
        *("_loop", "_stamps", "_count", "_law", "_reference", "_continuous", "_dynamic"),
        *("_uses_stamps", "_submit", "_inputs", "_plant_order", "_measurement"),
    )

    def __init__(self, loop: RunningLoop, submit: Submit | None) -> None:
        self._loop, self._submit = loop, submit
        program, model = loop.program, loop.program.model
        self._law = program.make_law()
        self._reference = program.reference if model.reference_trees else None
        self._inputs, self._plant_order = len(model.plant.inputs), len(model.plant.states)
        self._continuous, self._dynamic = model.acts_continuously, model.controller_order > 0
        self._uses_stamps = model.control.make_law is not None
        self._measurement = model.measured_at_equilibrium
        self._stamps = [-1] * len(loop.sensor.nodes)
        self._count = 0

    def process(self) -> Process:
        loop, submit, answer = self._loop, self._submit, self.answer
        receive, delay = loop.samples.get, to_ticks(loop.settings.compute_time)
        while True:
            sample = yield receive()
            if submit is not None:
                submit(self._job(sample), loop.to_plant)
            elif (command := answer(sample)) is None:
                continue
            elif delay:
                Alarm(loop.clock, delay, COMPUTE, self._send, command)
            else:
                loop.to_plant(command)

    def _job(self, sample: Sample) -> Callable[[], Any]:
        return lambda: self.answer(sample)

    def _send(self, alarm: Alarm) -> None:
        self._loop.to_plant(alarm.value)

    def answer(self, sample: Sample) -> Any:
        """The command for a sample; None if the sample was overtaken or the loop has stopped."""
        loop = self._loop
        stamp, node, y = sample
        if stamp < self._stamps[node] or loop.record.stop:
            return None
        self._stamps[node] = stamp
        if len(self._stamps) > 1:
            y = self._measurement = merged(self._measurement, y, loop.sensor.nodes[node])
        self._count += 1
        if self._continuous:
            return stamp, self._count, (0.0,) * self._inputs + y
        now, state = loop.clock._now, ()
        try:
            if self._dynamic:
                state = self._drive_own_state(now, y)
            r = () if self._reference is None else self._reference(now / 1e12)
            u = self._law((stamp if self._uses_stamps else now) / 1e12, state, y, r)
            if math.isfinite(sum(u)):
                return stamp, self._count, u
        except Stop as stop:
            loop.halt(stop)
        except MATH_ERRORS:
            pass
        loop.finish_at(now, Stop("diverged", _UNDEFINED_LAW))
        return None

    def _drive_own_state(self, now: int, y: tuple[float, ...]) -> Any:
        motion = self._loop.motion
        motion.advance(now)
        motion.hold(motion.commands[: self._inputs] + y)
        if self._loop.on_change:
            self._loop.on_change()
        return motion.x[self._plant_order :]
