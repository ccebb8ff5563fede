"""The scheduler's process for event-triggered loops."""

import math

from ncs_sim.core.clock import SAMPLE, Alarm, Process, to_ticks
from ncs_sim.engine.budget import Budget
from ncs_sim.engine.events.locator import EventLocator
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.motion import Stop
from ncs_sim.systems.ode import State
from ncs_sim.triggers.context import EventRule


class EventDetector:
    def __init__(self, loop: RunningLoop, rule: EventRule, budget: Budget) -> None:
        self._loop, self._rule, self._budget = loop, rule, budget
        self._pace = pace = 1 + loop.settings.sensor.drift
        self._shortest = to_ticks(rule.min_interval / pace) or 1
        self._longest = 2 * loop.program.end
        if rule.max_interval:
            self._longest = to_ticks(rule.max_interval / pace) or 1
        self._check_period = (rule.check_period or 0.0) / pace
        self._guard = None if rule.min_interval or rule.check_period else ZenoGuard(loop)
        self._alarm: Alarm | None = None

    def process(self) -> Process:
        loop = self._loop
        yield Alarm(loop.clock, loop.offset, SAMPLE)
        if self._check_period or loop.program.model.noise is not None:
            yield from self._check_at_intervals()
        else:
            yield from self._watch(EventLocator(loop, self._rule, self._budget))

    def _margin(self, now: int, reading: State) -> float:
        loop = self._loop
        elapsed = (now - loop.record.last) / 1e12 * self._pace
        try:
            (margin,) = self._rule.margin(now / 1e12, elapsed, reading, loop.sensor.sent)
        except MATH_ERRORS:
            margin = math.nan
        if math.isnan(margin):
            raise Stop("diverged", "the trigger's rule became undefined; keep it within its domain")
        return margin

    def _check_at_intervals(self) -> Process:
        """White noise has no continuous path to watch, so it is checked on its own grid."""
        loop, record = self._loop, self._loop.record
        decay, theta = self._rule.memory or (0.0, 1.0)
        now, eta, fires, checks = loop.offset, 0.0, True, 0
        reading, margin = loop.sensor.read(), 0.0
        while True:
            if fires:
                loop.send(reading)
                eta, margin, checks = max(eta, 0.0), self._margin(now, reading), 0
            if self._check_period:  # multiplied, not summed, so that rounding cannot add up
                checks += 1
                due = record.last + to_ticks(checks * self._check_period)
            else:
                due = loop.program.cell_end(now)
            wait = max(min(due, record.last + self._longest) - now, 1)
            yield Alarm(loop.clock, wait, SAMPLE)
            if record.stop:
                return
            now += wait
            self._budget.checks += 1
            reading = loop.sensor.read()
            before, margin = margin, self._margin(now, reading)
            if decay:
                gone = -math.expm1(-decay * wait / 1e12)
                eta -= gone * (eta + (before + margin) / (2 * decay))
            waited = now - record.last
            fires = waited >= self._longest or (waited >= self._shortest and theta * margin > eta)

    def _watch(self, lookout: EventLocator) -> Process:
        loop, clock = self._loop, self._loop.clock
        loop.plant.watchers.append(self._wake_early)
        while not loop.record.stop:
            now = clock.now
            reading = loop.sensor.read()
            if loop.record.samples and not self._rule.quadratic:
                self._margin(now, reading)  # an undefined rule fires too, and must stop the loop
            if self._guard is not None:
                self._guard.check(now)
            loop.send(reading)
            # A reply that takes no time arrives now, and spares a look along the old input.
            yield Alarm(clock, 0, SAMPLE)
            yield from self._await_event(lookout, now)

    def _await_event(self, lookout: EventLocator, sampled: int) -> Process:
        loop, clock = self._loop, self._loop.clock
        latest, changed, overshoot = sampled + self._longest, True, 1
        # One tick needs no stretch of its own; the event is put off to it instead.
        earliest = sampled + self._shortest if self._shortest > 1 else sampled
        until = min(latest, loop.program.end)
        while not loop.record.stop and clock.now < latest:
            now = clock.now
            if changed:
                loop.motion.advance(now)
                lookout.restart()
            tick, fires = lookout.look(now, earliest, until)
            if stops := lookout.stops and not fires:
                # The plant itself must meet its end, which may lie a rounding error further on.
                tick, overshoot = min(tick + overshoot, until), 2 * overshoot
            self._alarm = Alarm(clock, max(tick, sampled + 1) - now, SAMPLE, None, False)
            changed = (yield self._alarm) or stops
            self._alarm = None
            if fires and not changed:
                return

    def _wake_early(self) -> None:
        """Move the sleeping process to a new alarm, which costs less than a SimPy interrupt."""
        if self._alarm is not None:
            old, self._alarm = self._alarm, None
            early = Alarm(self._loop.clock, 0, SAMPLE, None, True)
            early.callbacks, old.callbacks = old.callbacks, []
