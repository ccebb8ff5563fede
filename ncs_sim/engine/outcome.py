"""From the records of a run to its result."""

from collections.abc import Sequence
from typing import Any

from ncs_sim.admission.premises import outside_the_proof
from ncs_sim.core.version import __version__
from ncs_sim.engine.assembly import Assembly, Copy
from ncs_sim.engine.settling import SettlingCheck
from ncs_sim.results.audit import Audit, no_guarantee
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.record import LoopRecord
from ncs_sim.results.result import SUMMARY_FORMAT, Result
from ncs_sim.results.traces import Traces
from ncs_sim.triggers.context import LoopContext
from ncs_sim.triggers.kinds import kind_of


class Bookkeeper:
    """Audits what the loops record, and writes the result when the run is over."""

    def __init__(self, parts: Assembly) -> None:
        self._parts = parts
        self._settling = SettlingCheck(parts.clock, parts.end, [copy.loop for copy in parts.copies])
        self._audits: dict[LoopContext, tuple[Audit, list[LoopRecord]]] = {}
        for copy in parts.copies:
            context = copy.context
            if context.certificate is not None:
                if context not in self._audits:
                    caveat = outside_the_proof(copy.group.loop, context.certificate)
                    self._audits[context] = Audit(context.program, context.certificate, caveat), []
                self._audits[context][1].append(copy.loop.record)

    def forget_events(self) -> None:
        """Audit what is complete, and free everything that only trajectories would need."""
        for audit, records in self._audits.values():
            audit.check(records, ended=False)
        for copy in self._parts.copies:
            copy.loop.record.forget_events()
        for cpu in self._parts.cpus.values():
            cpu.forget_events()

    def result(self, warnings: Sequence[str]) -> Result:
        parts, scenario = self._parts, self._parts.scenario
        timelines = [cpu.close() for cpu in parts.cpus.values()]
        processors = [cpu.summary() for cpu in parts.cpus.values()]
        log, slots = parts.channel.close(), parts.channel.reservations
        missed = {} if slots is None else slots.missed
        for plant in parts.plants:
            plant.finish()
            for record in plant.records:
                record.missed += missed.get(record.name, 0)
        for audit, records in self._audits.values():
            audit.check(records, ended=True)
        self._settling.report()
        loops = {copy.loop.name: self._loop_result(copy) for copy in parts.copies}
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
            "loops": [loop.metrics for loop in loops.values()],
            "traffic": [{"name": name, **log.owner_summary(name)} for name in log.traffic_names],
            "processors": processors,
            "scheduler": parts.poller and parts.poller.summary(),
        }
        return Result(scenario, summary, loops, log, timelines if parts.keep else [], {}, warnings)

    def _loop_result(self, copy: Copy) -> LoopResult:
        settings, model, record = copy.group.loop, copy.loop.model, copy.loop.record
        label = getattr(settings.trigger, "label", None)
        metrics: dict[str, Any] = {
            "name": record.name,
            "trigger": kind_of(settings.trigger),
            "label": None if label is None else str(label),
            **record.metrics(),
        }
        metrics["guarantee"] = self._guarantee(copy, metrics["delay"]["max"])
        labels = {
            "group": settings.name,
            "states": list(model.state_names),
            "inputs": list(model.plant.inputs),
            "outputs": list(model.plant.outputs),
        }
        traces = Traces(record, copy.context.certificate) if self._parts.keep else None
        return LoopResult(metrics, labels, traces)

    def _guarantee(self, copy: Copy, longest_delay: float | None) -> dict[str, Any]:
        if copy.context not in self._audits:
            return no_guarantee(copy.group.refusal)
        return self._audits[copy.context][0].guarantee(copy.loop.record, longest_delay)
