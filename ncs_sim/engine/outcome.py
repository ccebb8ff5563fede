"""From the records of a run to its result."""

from collections.abc import Sequence
from typing import Any

from ncs_sim.certificates.family import Proof
from ncs_sim.core.matrices import Array
from ncs_sim.core.version import __version__
from ncs_sim.engine.assembly import Assembly, Member
from ncs_sim.engine.settling import SettlingCheck
from ncs_sim.integrators.compiler import Compiler
from ncs_sim.integrators.program import Program
from ncs_sim.results.agreement import DisagreementMeter, amplification
from ncs_sim.results.archive import Archive
from ncs_sim.results.audit import Audit, no_guarantee
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.record import LoopRecord
from ncs_sim.results.result import SUMMARY_FORMAT, Result
from ncs_sim.results.shared_traces import SharedTraces
from ncs_sim.results.traces import Traces
from ncs_sim.scenario.graph import is_chain
from ncs_sim.scenario.loop import edges_of
from ncs_sim.triggers.kinds import kind_of


class Bookkeeper:
    """Audits what the loops record, and writes the result when the run is over."""

    def __init__(self, parts: Assembly) -> None:
        self._parts, self._archive = parts, Archive() if parts.keep else None
        loops = [member.loop for member in parts.members]
        self._settling = SettlingCheck(parts.clock, parts.end, loops)
        self._graphs = [
            _GraphBook(entry, parts.end) for entry in parts.entries if entry[0].loop.settings.graph
        ]
        self._audited: dict[Audit, list[LoopRecord]] = {}
        self._audit_of: dict[LoopRecord, Audit] = {}
        # Loops with equal equations and one proof are audited in one batch, which is quicker.
        audits: dict[tuple[Program, Proof, str], Audit] = {}
        for member in parts.members:
            context, caveat = member.copy.context, member.copy.admitted.caveat
            if context.certificate is not None:
                key = context.program.twin, context.certificate.proof, caveat
                if key not in audits:
                    audits[key] = Audit(context.program, context.certificate, caveat)
                self._audit_of[member.loop.record] = audits[key]
                self._audited.setdefault(audits[key], []).append(member.loop.record)

    def forget_events(self) -> None:
        """Audit what is complete, and free what only trajectories need, or move it to disk."""
        for audit, records in self._audited.items():
            audit.check(records, ended=False)
        for graph in self._graphs:
            graph.meter.catch_up()
        for member in self._parts.members:
            member.loop.record.forget_events(self._archive)
        for cpu in () if self._parts.keep else self._parts.cpus.values():
            cpu.forget_events()

    def result(self, compiler: Compiler, warnings: Sequence[str]) -> Result:
        parts, scenario = self._parts, self._parts.scenario
        timelines = [cpu.close() for cpu in parts.cpus.values()]
        processors = [cpu.summary() for cpu in parts.cpus.values()]
        networks, missed = parts.channel.records(), parts.channel.missed
        for plant in parts.plants:
            plant.finish()
            for record in plant.records:
                record.missed += missed.get(record.name, 0)
        for audit, records in self._audited.items():
            audit.check(records, ended=True)
        self._settling.report()
        loops = {member.loop.name: self._loop_result(member) for member in parts.members}
        curves = [graph.meter.close() for graph in self._graphs]
        graphs = list(zip(self._graphs, curves, strict=True))
        summary = {
            "format": SUMMARY_FORMAT,
            "version": __version__,
            "duration": scenario.duration,
            "seed": scenario.seed,
            "integration": compiler.path,
            **networks.sections,
            "loops": [loop.metrics for loop in loops.values()],
            "processors": processors,
            "scheduler": parts.poller and parts.poller.summary(),
            "graphs": [graph.summary(curve, loops) for graph, curve in graphs],
        }
        if not parts.keep:
            return Result(scenario, summary, loops, networks.logs, [], {}, warnings)
        series = {f"disagreement/{graph.name}": curve for graph, curve in graphs}
        return Result(scenario, summary, loops, networks.logs, timelines, series, warnings)

    def _loop_result(self, member: Member) -> LoopResult:
        loop, copy, record = member.loop, member.copy, member.loop.record
        label = getattr(loop.settings.trigger, "label", None)
        metrics: dict[str, Any] = {
            "name": loop.name,
            "trigger": kind_of(loop.settings.trigger),
            "label": None if label is None else str(label),
            **record.metrics(),
            "draws": copy.draws,
        }
        metrics["guarantee"] = self._guarantee(member, metrics["delay"]["max"])
        labels: dict[str, Any] = {
            "group": loop.settings.name,
            "states": list(loop.model.state_names),
            "inputs": list(loop.model.plant.inputs),
            "outputs": list(loop.plant.trajectory.program.model.plant.outputs),
        }
        if shared := isinstance(loop.settings.plant, str):
            labels["shared"] = {
                "plant": loop.settings.plant,
                "states": len(loop.model.plant.states),
                "measured": list(loop.model.measured),
            }
        if not self._parts.keep:
            return LoopResult(metrics, labels, None)
        if shared:
            traces: Traces = SharedTraces(record, loop.terminals.inputs)
        else:
            traces = Traces(record, copy.context.certificate)
        return LoopResult(metrics, labels, traces, member.controller.law.signals)

    def _guarantee(self, member: Member, longest_delay: float | None) -> dict[str, Any]:
        record, admitted = member.loop.record, member.copy.admitted
        if record in self._audit_of:
            found = self._audit_of[record].guarantee(record, longest_delay)
        else:
            found = no_guarantee(admitted.refusal)
        return {**found, "family": admitted.family, "delay_free": admitted.delay_free}


class _GraphBook:
    """The same for the agents of one graph, taken together."""

    def __init__(self, agents: Sequence[Member], end: int) -> None:
        self._settings = settings = agents[0].loop.settings
        assert settings.graph is not None
        self.name, self._names = settings.name, [agent.loop.name for agent in agents]
        states = agents[0].loop.model.plant.states
        rows = settings.graph.agreed_states(states)
        self._states = [states[row] for row in rows]
        self.meter = DisagreementMeter([agent.loop.plant.trajectory for agent in agents], rows, end)

    def summary(self, curve: Array, loops: dict[str, LoopResult]) -> dict[str, object]:
        edges, costs = edges_of(self._settings), [loops[n].metrics["cost"] for n in self._names]
        return {
            "name": self.name,
            "agents": len(self._names),
            "edges": len(edges),
            "states": self._states,
            **self.meter.summary(curve),
            "amplification": amplification(costs) if is_chain(edges, len(costs)) else None,
        }
