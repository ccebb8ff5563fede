"""Builds the parts of one run from its plan, and starts their processes."""

from dataclasses import dataclass

from ncs_sim.admission.flows import Legs, all_flows, make_legs
from ncs_sim.admission.plan import Group, Plan
from ncs_sim.core.clock import Clock, Process, floor_to_tick, to_ticks
from ncs_sim.core.errors import under
from ncs_sim.core.streams import Streams
from ncs_sim.engine.actuator import HoldingActuator
from ncs_sim.engine.budget import Budget
from ncs_sim.engine.controller import RunningController
from ncs_sim.engine.events.detector import EventDetector
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.plant import RunningPlant
from ncs_sim.engine.polling import PolledLoop, Poller
from ncs_sim.engine.processor import Cpu, RunningTask
from ncs_sim.engine.remote_scheduler import RemoteScheduler
from ncs_sim.engine.scheduler import EstimatingScheduler, Scheduler
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.integrators.noise import make_motion
from ncs_sim.network.channel import Channel
from ncs_sim.results.record import LoopRecord
from ncs_sim.scenario.loop import plans_at_controller, sends_estimate
from ncs_sim.triggers.context import EventRule, LoopContext
from ncs_sim.triggers.kinds import shortest_interval, start
from ncs_sim.triggers.polling import POLICIES


@dataclass(frozen=True, slots=True)
class Copy:
    """One copy of a [[loops]] entry, with what its result will need."""

    group: Group
    index: int
    context: LoopContext
    loop: RunningLoop
    controller: RunningController


class Assembly:
    """Everything that takes part in a run. With `keep`, it records more than the summary needs."""

    def __init__(self, plan: Plan, keep: bool) -> None:
        self.scenario = scenario = plan.scenario
        self.keep, self.end = keep, to_ticks(scenario.duration)
        self.clock, self._streams, legs = Clock(), Streams(scenario.seed), make_legs(scenario)
        self.channel = Channel(
            scenario.network,
            scenario.traffic,
            all_flows(legs),
            self.clock,
            self._streams,
            self.end,
            keep,
        )
        self.budget = Budget(scenario)
        self.cpus = {cpu.name: Cpu(cpu, self.clock) for cpu in scenario.processors}
        self.poller = self._poller()
        self.plants: list[RunningPlant] = []
        self.copies: list[Copy] = []
        for group in plan.groups:
            with under(group.key):
                for index, name in enumerate(group.names):
                    self.copies.append(self._copy(group, index))
                    self._start(self.copies[-1], legs[name])

    def _poller(self) -> Poller | None:
        if (settings := self.scenario.scheduler) is None:
            return None
        policy = settings.policy
        policy = POLICIES[policy] if isinstance(policy, str) else policy
        poller = Poller(settings, policy, self.clock, self.budget)
        self.clock.process(poller.process())
        return poller

    def _copy(self, group: Group, index: int) -> Copy:
        settings, name, context = group.loop, group.names[index], group.context
        trajectory = make_motion(context.program, settings.divergence_limit, self._streams, name)
        plant = RunningPlant(self.clock, trajectory)
        plant.start(plant.process())
        self.plants.append(plant)
        offset = to_ticks(settings.offset) + index * to_ticks(settings.offset_step)
        record = LoopRecord(name, trajectory, self.keep)
        loop = RunningLoop(settings, record, plant, context.program, offset, self._streams)
        plant.actuators.append(HoldingActuator(loop))
        controller = RunningController(loop, self._task(loop, context))
        return Copy(group, index, context, loop, controller)

    def _task(self, loop: RunningLoop, context: LoopContext) -> RunningTask | None:
        if (task := loop.settings.task) is None:
            return None
        period = shortest_interval(loop.settings.trigger, context)
        with under("task"):
            return RunningTask(task, loop, self.cpus[task.processor], period, self._streams)

    def _start(self, copy: Copy, legs: Legs) -> None:
        copy.loop.attach(legs, self.channel)
        copy.loop.plant.start(copy.controller.process())
        copy.loop.plant.start(self._sampling(copy, legs))

    def _sampling(self, copy: Copy, legs: Legs) -> Process:
        """The process that decides when the loop samples."""
        loop, settings = copy.loop, copy.loop.settings
        with under("trigger"):
            trigger = start(settings.trigger, copy.context)
        if trigger is None:
            return self._polled(copy, legs).process()
        if isinstance(trigger, EventRule):
            return EventDetector(loop, trigger, self.budget).process()
        if settings.task is not None and settings.task.sample_at == "start":
            return copy.controller.sample_in_jobs(trigger)
        shortest = shortest_interval(settings.trigger, copy.context)
        if shortest is not None and plans_at_controller(settings):
            remote = RemoteScheduler(loop, trigger, floor_to_tick(shortest))
            copy.controller.plan = remote.plan
            return remote.process()
        slots = self.channel.reservations if copy.group.books_slots else None
        guard = ZenoGuard(loop) if shortest is None else None
        scheduler = EstimatingScheduler if sends_estimate(settings) else Scheduler
        return scheduler(loop, trigger, slots, guard).process()

    def _polled(self, copy: Copy, legs: Legs) -> PolledLoop:
        assert self.poller is not None
        polled = PolledLoop(copy.loop, copy.controller)
        if legs.poll is not None:
            polled.attach(legs.poll, self.channel)
        self.poller.loops.append(polled)
        return polled
