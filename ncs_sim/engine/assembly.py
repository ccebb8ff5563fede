"""Builds the parts of one run from its plan, and starts their processes."""

from dataclasses import dataclass

from ncs_sim.admission.flows import Legs, all_flows, listeners, make_legs
from ncs_sim.admission.plan import Plan
from ncs_sim.core.clock import Clock, Process, floor_to_tick, to_ticks
from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.core.streams import Streams
from ncs_sim.engine.actuator import HoldingActuator, PredictingActuator, SequenceActuator
from ncs_sim.engine.agents import AgentController, AgentDetector, Broadcast, Listener
from ncs_sim.engine.budget import Budget
from ncs_sim.engine.controller import RunningController
from ncs_sim.engine.copies import Copy, make_copies
from ncs_sim.engine.detector import EventDetector, PredictingDetector
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.polling import PolledLoop, Poller
from ncs_sim.engine.processor import Cpu, RunningTask
from ncs_sim.engine.remote_scheduler import RemoteScheduler
from ncs_sim.engine.scheduler import EstimatingScheduler, Scheduler
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.network.channel import Channel
from ncs_sim.scenario.actuator import PlaySequence, RunModel
from ncs_sim.scenario.graph import most_neighbours
from ncs_sim.scenario.loop import edges_of, plans_at_controller, sends_estimate, sequence_step
from ncs_sim.systems.model_based import actuator_states
from ncs_sim.triggers.agent_rule import for_agent, listens
from ncs_sim.triggers.kinds import shortest_interval, start


@dataclass(frozen=True, slots=True)
class Member:
    """One copy of a loop in the run, with the parts that its result will need."""

    copy: Copy
    loop: RunningLoop
    controller: RunningController


class Assembly:
    """Everything that takes part in a run. With `keep`, it records more than the summary needs."""

    def __init__(self, plan: Plan, keep: bool) -> None:
        self.scenario = scenario = plan.scenario
        self.keep, self.end = keep, to_ticks(scenario.duration)
        self.clock, self._streams, legs = Clock(), Streams(scenario.seed), make_legs(scenario)
        self.channel = Channel(
            scenario.internetwork,
            scenario.traffic,
            all_flows(legs),
            self.clock,
            self._streams,
            self.end,
            keep,
        )
        self.budget = Budget(scenario)
        self.cpus = {cpu.name: Cpu(cpu, self.clock) for cpu in scenario.processors}
        self.poller = None
        if scenario.scheduler is not None:
            self.poller = Poller(scenario.scheduler, self.clock, self._streams)
            self.clock.process(self.poller.process())
        self.entries: list[list[Member]] = []
        """The copies of each [[loops]] entry."""
        for copies in make_copies(plan, self.clock, self._streams):
            with under(copies[0].group.key):
                self.entries.append(self._join(copies, legs))
        self.members = [member for entry in self.entries for member in entry]
        self.plants = list(dict.fromkeys(member.loop.plant for member in self.members))
        for plant in self.plants:
            plant.start(plant.process())

    def _join(self, copies: list[Copy], legs: dict[str, Legs]) -> list[Member]:
        """Build the copies of one entry, and put them on the network."""
        settings, loops = copies[0].group.loop, [self._loop(copy) for copy in copies]
        members = []
        for copy, loop, edges in zip(copies, loops, listeners(settings), strict=True):
            own_legs = legs[loop.name]
            if settings.graph is None:
                loop.attach(own_legs, self.channel)
            else:
                audience = [Listener(loops[edge.target], edge.weight) for edge in edges]
                loop.to_controller = Broadcast(loop, audience, own_legs.sensor, self.channel).send
            member = Member(copy, loop, self._controller(copy, loop))
            loop.plant.start(member.controller.process())
            loop.plant.start(self._sampling(member, own_legs))
            members.append(member)
        return members

    def _loop(self, copy: Copy) -> RunningLoop:
        settings, model = copy.group.loop, copy.context.program.model
        loop = RunningLoop(
            settings,
            copy.name,
            model,
            copy.plant,
            copy.terminals,
            copy.offset,
            self._streams,
            self.keep,
        )
        actuator: HoldingActuator
        if isinstance(settings.actuator, PlaySequence) and (step := sequence_step(settings)):
            actuator = SequenceActuator(loop, step, settings.actuator.then == "zero")
        elif isinstance(settings.actuator, RunModel):
            actuator = PredictingActuator(loop, actuator_states(model))
        else:
            actuator = HoldingActuator(loop)
        copy.plant.actuators.append(actuator)
        return loop

    def _controller(self, copy: Copy, loop: RunningLoop) -> RunningController:
        settings, task = loop.settings, None
        if settings.task is not None:
            cpu = self.cpus[settings.task.processor]
            period = shortest_interval(settings.trigger, copy.context)
            with under("task"):
                task = RunningTask(settings.task, loop, cpu, period, self._streams)
        steps = settings.actuator.steps
        law = loop.model.start_controller(loop.name, self._streams, steps, self.keep)
        return (RunningController if settings.graph is None else AgentController)(loop, law, task)

    def _sampling(self, member: Member, legs: Legs) -> Process:
        """The process that decides when the loop samples."""
        loop, settings, context = member.loop, member.loop.settings, member.copy.context
        with under("trigger"):
            trigger = start(settings.trigger, context, loop.name, self._streams)
        if trigger is None:
            return self._polled(member, legs).process()
        if isinstance(trigger, EventRule):
            return self._detector(member, trigger).process()
        if settings.task is not None and settings.task.sample_at == "start":
            return member.controller.sample_in_jobs(trigger)
        shortest = shortest_interval(settings.trigger, context)
        if shortest is not None and plans_at_controller(settings):
            remote = RemoteScheduler(loop, trigger, floor_to_tick(shortest))
            member.controller.plan = remote.plan
            return remote.process()
        slots = self.channel.bookings(settings.via) if member.copy.group.books_slots else None
        guard = ZenoGuard(loop) if shortest is None else None
        scheduler = EstimatingScheduler if sends_estimate(settings) else Scheduler
        return scheduler(loop, trigger, slots, guard).process()

    def _detector(self, member: Member, rule: EventRule) -> EventDetector:
        loop, controller = member.loop, member.controller
        if isinstance(loop.settings.actuator, RunModel):
            return PredictingDetector(loop, rule, self.budget)
        if not (isinstance(controller, AgentController) and listens(rule)):
            return EventDetector(loop, rule, self.budget)
        context, edges = member.copy.context, edges_of(loop.settings)
        try:
            longer = context.shared("agent's rule", lambda: for_agent(rule, most_neighbours(edges)))
        except ScenarioError as error:
            raise error.at("trigger.rule") from None
        return AgentDetector(loop, longer, self.budget, controller)

    def _polled(self, member: Member, legs: Legs) -> PolledLoop:
        assert self.poller is not None
        polled = PolledLoop(member.loop, member.controller)
        if legs.poll is not None:
            polled.attach(legs.poll, self.channel)
        self.poller.loops.append(polled)
        return polled
