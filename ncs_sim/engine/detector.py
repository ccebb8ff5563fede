"""The scheduler's process for event-triggered loops."""

from collections.abc import Sequence

import simpy

from ncs_sim.core.clock import SAMPLE, Process, to_ticks
from ncs_sim.engine.budget import Budget
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.equations.expressions import Expr
from ncs_sim.integrators.events.checker import RuleChecker
from ncs_sim.integrators.events.locator import EventLocator
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.systems.model_based import sensor_states
from ncs_sim.systems.ode import State

_HARD_LOOK = 100  # checks; many such looks could pass the budget before the run next reviews it


class EventDetector:
    """Samples whenever the rule fires, within its least and longest intervals."""

    def __init__(self, loop: RunningLoop, rule: EventRule, budget: Budget) -> None:
        self._loop, self._rule, self._budget = loop, rule, budget
        self._program = loop.plant.trajectory.program
        self._measured = loop.terminals.measured
        self._expected: Sequence[Expr] | None = None
        self._shortest = loop.counted(rule.min_interval)
        self._longest = 2 * self._program.end
        if rule.max_interval:
            self._longest = loop.counted(rule.max_interval)
        self._sleeper: simpy.Process | None = None

    def process(self) -> Process:
        yield self._loop.clock.at(self._loop.offset, SAMPLE)
        # White noise has no continuous path to watch, so it is checked on its own grid.
        if self._rule.check_period or self._program.model.noise is not None:
            yield from self._check_at_intervals()
        else:
            yield from self._watch()

    def _read(self) -> State:
        return self._loop.sensor.read()

    def _send(self, now: int, reading: State) -> None:
        self._loop.to_controller(self._loop.take(now, reading))

    def _sent(self) -> State:
        """What the rule compares the signals with."""
        return self._loop.sensor.sent

    def _check_at_intervals(self) -> Process:
        loop, clock = self._loop, self._loop.clock
        checker, period = RuleChecker(self._rule, loop.pace), self._rule.check_period
        reading = self._read()
        while True:
            sampled, checks, fires = clock.now, 0, False
            self._send(sampled, reading)
            checker.sampled(sampled, reading, self._sent())
            while not fires:
                checks += 1
                if period:  # multiplied, not summed, so that rounding cannot add up
                    due = sampled + to_ticks(checks * (period / loop.pace))
                else:
                    due = self._program.cell_end(clock.now)
                now = max(min(due, sampled + self._longest), clock.now + 1)
                yield clock.at(now, SAMPLE)
                self._budget.checks += 1
                reading = self._read()
                fires = checker.fires(now, reading, self._sent())
                fires = now - sampled >= (self._shortest if fires else self._longest)

    def _watch(self) -> Process:
        loop, clock = self._loop, self._loop.clock
        trajectory = loop.plant.trajectory
        locator = EventLocator(trajectory, self._rule, self._measured, loop.pace, self._expected)
        guard = None if self._rule.min_interval else ZenoGuard(loop)
        loop.plant.watchers.append(self._wake_early)
        instant_reply = True
        while True:
            now, reading = clock.now, self._read()
            locator.check_defined(now, reading, self._sent())
            if guard is not None:
                guard.check(now)
            self._send(now, reading)
            locator.sampled(now, reading, self._sent())
            if instant_reply:  # waiting for it spares a look along the old input
                yield clock.at(now, SAMPLE)
                instant_reply = loop.record.age.newest == now
            yield from self._await_event(locator, now)

    def _await_event(self, locator: EventLocator, sampled: int) -> Process:
        """Look ahead a stretch, sleep through it, and look afresh if the input changes."""
        plant, clock = self._loop.plant, self._loop.clock
        now, latest, overshoot, changed = sampled, sampled + self._longest, 1, True
        # One tick needs no stretch of its own; the event is put off to it instead.
        earliest = sampled + self._shortest if self._shortest > 1 else sampled
        until = min(latest, self._program.end)
        while now < latest and not plant.stop:
            if changed:
                plant.advance()
                locator.restart()
            before = locator.checks
            forecast = locator.look(now, self._sent(), earliest, until)
            self._budget.checks += locator.checks - before
            if locator.checks - before > _HARD_LOOK:
                self._budget.check(now)
            tick = forecast.tick
            if changed := forecast.stops and not forecast.fires:
                # The plant itself must meet its end, which may lie a rounding error further on.
                tick, overshoot = min(tick + overshoot, until), 2 * overshoot
            self._sleeper, now = clock.active_process, max(tick, sampled + 1)
            try:
                yield clock.at(now, SAMPLE)
            except simpy.Interrupt:
                now, changed = clock.now, True
                if now >= latest:
                    yield clock.at(now, SAMPLE)
            self._sleeper = None
            if forecast.fires and not changed:
                return

    def _wake_early(self) -> None:
        if self._sleeper is not None:
            self._sleeper.interrupt()
            self._sleeper = None


class PredictingDetector(EventDetector):
    """Beside a model-based actuator: it runs the same model, and compares the plant with that."""

    def __init__(self, loop: RunningLoop, rule: EventRule, budget: Budget) -> None:
        super().__init__(loop, rule, budget)
        self._places = sensor_states(loop.model)
        self._expected = [loop.model.states[place] for place in self._places]

    def _send(self, now: int, reading: State) -> None:
        super()._send(now, reading)
        self._loop.plant.reset(self._places, reading)

    def _sent(self) -> State:
        return self._loop.plant.trajectory.x[self._places.start : self._places.stop]
