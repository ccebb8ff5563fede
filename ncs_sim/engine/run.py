"""One run: its processes on one clock, from the first event to the result."""

import gc
from itertools import repeat
from typing import Any

from ncs_sim.admission.flows import all_flows, make_legs
from ncs_sim.admission.plan import Group, Plan
from ncs_sim.admission.premises import outside_the_proof
from ncs_sim.core import progress
from ncs_sim.core.clock import END, Alarm, Clock, to_ticks
from ncs_sim.core.errors import under
from ncs_sim.core.streams import Streams
from ncs_sim.core.version import __version__
from ncs_sim.engine.actuator import HoldingActuator
from ncs_sim.engine.budget import Budget
from ncs_sim.engine.controller import RunningController
from ncs_sim.engine.events.detector import EventDetector
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.plant import RunningPlant
from ncs_sim.engine.processor import Cpu, RunningTask
from ncs_sim.engine.scheduler import Scheduler, release_jobs
from ncs_sim.engine.zeno import ZenoGuard
from ncs_sim.integrators.noise import make_motion
from ncs_sim.network.channel import Channel
from ncs_sim.results.audit import Audit, no_guarantee
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.record import LoopRecord
from ncs_sim.results.result import SUMMARY_FORMAT, Result
from ncs_sim.results.traces import Traces
from ncs_sim.triggers.context import EventRule
from ncs_sim.triggers.kinds import kind_of, shortest_interval, start

_STEPS_A_SLICE = 4096
_STEPS_AN_EVENT = 16  # SimPy events that one packet may take, back-off included


class _EndOfRun(Exception):
    pass


def _end(_: Alarm) -> None:
    raise _EndOfRun


class Run:
    def __init__(self, plan: Plan, keep: bool) -> None:
        self._scenario = scenario = plan.scenario
        self._keep, self._end = keep, to_ticks(scenario.duration)
        self._clock, streams, legs = Clock(), Streams(scenario.seed), make_legs(scenario)
        self._channel = Channel(
            scenario.network,
            scenario.traffic,
            all_flows(legs),
            self._clock,
            streams,
            self._end,
            keep,
        )
        self._budget = Budget(scenario)
        self._cpus = {cpu.name: Cpu(cpu, self._clock) for cpu in scenario.processors}
        self._loops: dict[Group, list[RunningLoop]] = {}
        self._audits: dict[Group, Audit] = {}
        for group in plan.groups:
            if (proof := group.certificate) is not None:
                caveat = outside_the_proof(group.loop, proof)
                self._audits[group] = Audit(group.context.program, proof, caveat)
            self._loops[group] = copies = []
            for index, name in enumerate(group.names):
                copies.append(self._loop(group, index, streams))
                copies[-1].attach(legs[name], self._channel)
                self._launch(group, copies[-1], streams)

    def _loop(self, group: Group, index: int, streams: Streams) -> RunningLoop:
        settings, name, program = group.loop, group.names[index], group.context.program
        trajectory = make_motion(program, settings.divergence_limit, streams, name)
        plant = RunningPlant(self._clock, trajectory)
        offset = to_ticks(settings.offset) + index * to_ticks(settings.offset_step)
        record = LoopRecord(name, trajectory, self._keep)
        return RunningLoop(settings, record, plant, program, offset, streams)

    def _launch(self, group: Group, loop: RunningLoop, streams: Streams) -> None:
        settings, context, plant = group.loop, group.context, loop.plant
        with under(f"{group.key}.trigger"):
            mechanism = start(settings.trigger, context)
        shortest, task = shortest_interval(settings.trigger, context), None
        if settings.task is not None:
            with under(f"{group.key}.task"):
                cpu = self._cpus[settings.task.processor]
                task = RunningTask(settings.task, loop, cpu, shortest, streams)
        controller = RunningController(loop, task)
        plant.actuators.append(HoldingActuator(loop))
        if isinstance(mechanism, EventRule):
            timing = EventDetector(loop, mechanism, self._budget).process()
        elif task is not None and task.settings.sample_at == "start":
            timing = release_jobs(loop, mechanism, controller, task)
        else:
            slots = self._channel.reservations if group.books_slots else None
            guard = ZenoGuard(loop) if shortest is None else None
            timing = Scheduler(loop, mechanism, slots, guard, group in self._audits).process()
        for process in (plant.process(), controller.process(), timing):
            plant.start(process)

    def play(self) -> None:
        # END comes first at its instant, so the run covers [0, duration).
        Alarm(self._clock, self._end, END, _end)
        count = sum(map(len, self._loops.values()))
        step, steps, tidied = self._clock.step, 0, 0
        try:
            while True:
                for _ in repeat(None, _STEPS_A_SLICE):
                    step()
                steps, now = steps + _STEPS_A_SLICE, self._clock.now
                self._budget.check(now, max(self._channel.sent, steps // _STEPS_AN_EVENT))
                progress.report("simulating", now, self._end)
                # Tidying visits every loop, so it must become rarer as they grow in number.
                if steps - tidied > max(1 << 17, 256 * count):
                    tidied = steps
                    gc.collect(0)
                    if not self._keep:
                        self._forget()
        except _EndOfRun:
            self._budget.check(self._end, self._channel.sent)
        finally:
            progress.report("simulating", self._end, self._end)

    def _forget(self) -> None:
        """Audit what is complete, and free everything that only trajectories would need."""
        for group, loops in self._loops.items():
            records = [loop.record for loop in loops]
            if group in self._audits:
                self._audits[group].check(records, ended=False)
            for record in records:
                record.forget_events()
        for cpu in self._cpus.values():
            cpu.forget_events()

    def result(self) -> Result:
        scenario, slots = self._scenario, self._channel.reservations
        missed = {} if slots is None else slots.missed
        timelines = [cpu.close() for cpu in self._cpus.values()]
        processors = [cpu.summary() for cpu in self._cpus.values()]
        log = self._channel.close()
        loops: dict[str, LoopResult] = {}
        for group, copies in self._loops.items():
            for loop in copies:
                loop.plant.finish()
                loop.record.missed += missed.get(loop.name, 0)
            loops |= self._results_of(group)
        summary = {
            "format": SUMMARY_FORMAT,
            "version": __version__,
            "duration": scenario.duration,
            "seed": scenario.seed,
            "network": {
                "kind": getattr(scenario.network, "kind", "own"),
                **log.summary(),
                "missed_deadlines": sum(missed.values()),
            },
            "loops": [loop._metrics for loop in loops.values()],
            "traffic": [{"name": name, **log.owner_summary(name)} for name in log.traffic_names],
            "processors": processors,
        }
        return Result(scenario, summary, loops, log, timelines if self._keep else [])

    def _results_of(self, group: Group) -> dict[str, LoopResult]:
        records, audit = [loop.record for loop in self._loops[group]], self._audits.get(group)
        if audit is not None:
            audit.check(records, ended=True)
        model, kind = group.context.program.model, kind_of(group.loop.trigger)
        labels = {
            "group": group.loop.name,
            "states": list(model.state_names),
            "inputs": list(model.plant.inputs),
            "outputs": list(model.plant.outputs),
        }
        results = {}
        for record in records:
            metrics: dict[str, Any] = {"name": record.name, "trigger": kind, **record.metrics()}
            if audit is None:
                metrics["guarantee"] = no_guarantee(group.refusal)
            else:
                metrics["guarantee"] = audit.guarantee(record, metrics["delay"]["max"])
            traces = Traces(record, group.certificate) if self._keep else None
            results[record.name] = LoopResult(metrics, labels, traces)
        return results
