"""The scheduler's process for periodic and self-triggered loops. It sits with the sensor."""

from ncs_sim.core import limits
from ncs_sim.core.clock import SAMPLE, Process, to_seconds, to_ticks
from ncs_sim.engine.controller import RunningController
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Command
from ncs_sim.engine.processor import RunningTask
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.network.reservation import Reservations
from ncs_sim.systems.ode import State
from ncs_sim.triggers.context import Sampler

_NEVER = 2.0 * limits.SECONDS


class Scheduler:
    """Decides when one loop samples. With `slots`, it books each sample's place on the network."""

    __slots__ = ("_audited", "_guard", "_known", "_loop", "_slots", "_trigger")

    def __init__(
        self,
        loop: RunningLoop,
        trigger: Sampler,
        slots: Reservations | None,
        guard: ZenoGuard | None,
        audited: bool,
    ) -> None:
        self._loop, self._trigger, self._slots = loop, trigger, slots
        self._guard, self._audited = guard, audited
        model = loop.model
        self._known = len(model.plant.states if model.control.measures_state else model.states)

    def process(self) -> Process:
        """Algorithm 1 of Hertneck and Allgöwer."""
        loop, trigger, clock = self._loop, self._trigger, self._loop.clock
        yield clock.at(self._first_instant(), SAMPLE)
        while True:
            reading = self._measure()
            loop.send(reading)
            interval = trigger.next_interval(to_seconds(clock.now), self._state(reading))
            getattr(trigger, "update_memory", int)()
            self._note_promise()
            yield clock.at(self._next_instant(interval), SAMPLE)

    def _first_instant(self) -> int:
        loop = self._loop
        return loop.offset if self._slots is None else self._slots.first(loop.name, loop.offset)

    def _measure(self) -> State:
        reading = self._loop.sensor.read()
        if self._guard is not None:
            self._guard.check(self._loop.clock.now)
        return reading

    def _state(self, reading: State) -> State:
        """A prediction needs the state of a dynamic controller too."""
        return reading + self._loop.plant.trajectory.x[self._known :]

    def _note_promise(self) -> None:
        if self._audited:
            self._loop.record.promised(self._trigger.promise)

    def _next_instant(self, interval: float) -> int:
        loop = self._loop
        deadline = loop.clock.now + _ticks(interval, loop)
        return deadline if self._slots is None else self._slots.book(loop.name, deadline)


def _ticks(interval: float, loop: RunningLoop) -> int:
    """How long the sensor's own clock takes to count off an interval. It is at least one tick."""
    return to_ticks(min(interval / loop.pace, _NEVER)) or 1


def release_jobs(
    loop: RunningLoop, trigger: Sampler, controller: RunningController, task: RunningTask
) -> Process:
    """A periodic task that reads the sensor only once it has the processor."""

    def sample_and_answer() -> Command | None:
        return controller.answer(loop.take(loop.sensor.read()))

    clock = loop.clock
    yield clock.at(loop.offset, SAMPLE)
    while not loop.plant.stop:
        task.release(sample_and_answer)
        period = trigger.next_interval(to_seconds(clock.now), ())
        yield clock.at(clock.now + _ticks(period, loop), SAMPLE)
