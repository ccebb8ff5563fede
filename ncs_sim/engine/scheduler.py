"""The scheduler's process for periodic and self-triggered loops. It sits with the sensor."""

from ncs_sim.core.clock import SAMPLE, Process, to_seconds
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.network.reservation import Reservations
from ncs_sim.systems.ode import State
from ncs_sim.triggers.context import Sampler


class Scheduler:
    """Decides when one loop samples. With `slots`, it books each sample's place on the network."""

    __slots__ = ("_guard", "_loop", "_slots", "_trigger")

    def __init__(
        self,
        loop: RunningLoop,
        trigger: Sampler,
        slots: Reservations | None = None,
        guard: ZenoGuard | None = None,
    ) -> None:
        self._loop, self._trigger, self._slots, self._guard = loop, trigger, slots, guard

    def process(self) -> Process:
        """Algorithm 1 of Hertneck and Allgöwer."""
        loop, trigger = self._loop, self._trigger
        now = self._first_instant()
        while True:
            yield loop.clock.at(now, SAMPLE)  # wait
            reading = self._measure(now)  # measure
            loop.to_controller(loop.take(now, reading))  # send
            interval = trigger.next_interval(to_seconds(now), loop.known_state(reading))  # choose
            trigger.update_memory()  # remember
            loop.record.promised(trigger.promised(loop.true_state()))  # (for the audit)
            now = self._next_instant(now, interval)

    def _first_instant(self) -> int:
        loop = self._loop
        return loop.offset if self._slots is None else self._slots.first(loop.name, loop.offset)

    def _measure(self, now: int) -> State:
        reading = self._loop.sensor.read()
        if self._guard is not None:
            self._guard.check(now)
        return reading

    def _next_instant(self, now: int, interval: float) -> int:
        deadline = now + self._loop.counted(interval)
        return deadline if self._slots is None else self._slots.book(self._loop.name, deadline)


class EstimatingScheduler(Scheduler):
    """For a law of the state, where only outputs are measured: the sensor sends its estimate."""

    __slots__ = ()

    def process(self) -> Process:
        loop, trigger = self._loop, self._trigger
        now = self._first_instant()
        while True:
            yield loop.clock.at(now, SAMPLE)
            # The observer is part of the trigger, so the choice comes before the sending.
            interval = trigger.next_interval(to_seconds(now), self._measure(now))
            loop.to_controller(loop.take(now, trigger.estimate))
            trigger.update_memory()
            loop.record.promised(trigger.promised(loop.true_state()))
            now = self._next_instant(now, interval)
