"""A self-trigger that sits at the controller, and sends the next wake-up with each command."""

from collections import deque
from typing import NamedTuple

from ncs_sim.core.clock import SAMPLE, Process, to_seconds
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Sample, WakeUp
from ncs_sim.systems.ode import State
from ncs_sim.triggers.context import Sampler
from ncs_sim.triggers.dynamic_stc import NO_PROMISE


class _Moment(NamedTuple):
    """The loop at a sample. The controller recalls its own state; only the audit sees the rest."""

    number: int
    known_state: State
    true_state: State


class RemoteScheduler:
    """A sensor that hears no wake-up within `fallback` seconds of its sample samples again."""

    def __init__(self, loop: RunningLoop, trigger: Sampler, fallback: float) -> None:
        self._loop, self._trigger, self._fallback = loop, trigger, loop.counted(fallback)
        self._moments: deque[_Moment] = deque()
        self._wake = loop.offset
        loop.on_wake_up = self._hear

    def process(self) -> Process:
        """The sensor's side."""
        loop, clock = self._loop, self._loop.clock
        yield clock.at(loop.offset, SAMPLE)
        while True:
            reading = loop.sensor.read()
            moment = _Moment(loop.record.samples, loop.known_state(reading), loop.true_state())
            self._moments.append(moment)
            loop.to_controller(loop.take(clock.now, reading))
            loop.record.promised(NO_PROMISE)
            self._wake = clock.now + self._fallback
            while clock.now < self._wake:  # a wake-up that arrives meanwhile puts it off
                yield clock.at(self._wake, SAMPLE)

    def plan(self, sample: Sample) -> WakeUp:
        """The controller's side: choose the interval after a sample that has arrived."""
        while (moment := self._moments.popleft()).number < sample.number:
            pass  # that sample was lost or overtaken
        interval = self._trigger.next_interval(to_seconds(sample.taken), moment.known_state)
        self._trigger.update_memory()
        tick = sample.taken + self._loop.counted(interval)
        return WakeUp(tick, self._trigger.promised(moment.true_state))

    def _hear(self, taken: int, wake_up: WakeUp) -> None:
        if taken == self._loop.record.last:  # or else the sensor has already woken by itself
            self._wake = max(self._wake, wake_up.tick)
            self._loop.record.revise_promise(wake_up.promise)
