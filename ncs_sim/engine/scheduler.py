"""The scheduler's process for periodic and self-triggered loops. It sits with the sensor."""

from typing import Any

from ncs_sim.core import limits
from ncs_sim.core.clock import SAMPLE, Alarm, to_ticks
from ncs_sim.engine.controller import Controlling
from ncs_sim.engine.loop import Process, RunningLoop
from ncs_sim.engine.processor import Submit
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.integrators.motion import Stop
from ncs_sim.network.reservation import Reservations
from ncs_sim.triggers.context import Sampler

_NEVER = 2.0 * limits.SECONDS


def scheduler(
    loop: RunningLoop, sampler: Any, slots: Reservations | None, audited: bool, guarded: bool
) -> Process:
    """The paper's Algorithm 1: measure, send, choose the interval, wait."""
    clock, motion, record, read = loop.clock, loop.motion, loop.record, loop.sensor.read
    model, pace = loop.program.model, 1 + loop.settings.sensor.drift
    # A prediction needs the state of a dynamic controller too.
    known = len(model.plant.states) if model.control.measures_state else len(model.states)
    guard = ZenoGuard(loop) if guarded else None
    wake = loop.offset if slots is None else slots.first(loop.name, loop.offset)
    try:
        while True:
            yield Alarm(clock, wake - clock._now, SAMPLE)
            if record.stop:
                return
            now, reading = wake, read(wake)
            if guard is not None:
                guard.check(now)
            loop.sample(now, reading)
            interval = sampler.next_interval(now / 1e12, reading + motion.x[known:])
            if audited:
                record.promises.fromlist([*sampler.promise, len(motion.rows)])
            interval /= pace
            ticks = round(interval * 1e12) if interval < 1000 else to_ticks(min(interval, _NEVER))
            wake = now + (ticks or 1)
            if slots is not None:
                wake = slots.book(loop.name, wake)
    except Stop as stop:
        loop.halt(stop)


def job_scheduler(
    loop: RunningLoop, sampler: Sampler, controller: Controlling, submit: Submit
) -> Process:
    """A periodic task that reads the sensor only once it has the processor."""
    clock, record = loop.clock, loop.record

    def start() -> Any:
        if record.stop:
            return None
        try:
            reading = loop.sensor.read(clock.now)
        except Stop as stop:
            return loop.halt(stop)
        record.sampled(clock.now)
        return controller.answer(loop.sensor.take(clock.now, reading))

    yield Alarm(clock, loop.offset, SAMPLE)
    while not record.stop:
        submit(start, loop.to_plant)
        period = sampler.next_interval(clock.now / 1e12, ())
        yield Alarm(clock, to_ticks(period / (1 + loop.settings.sensor.drift)) or 1, SAMPLE)
