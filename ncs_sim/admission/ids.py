"""Proposing CAN ids with which every message and loop is on time."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ncs_sim.admission.delays import delay_bounds, inputs_of
from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.analysis.assignment import IdBlock, feasible_order, numbered
from ncs_sim.network.analysis.bookings import Gaps
from ncs_sim.network.analysis.media import reserved_on
from ncs_sim.network.analysis.priority import PriorityQueue
from ncs_sim.network.analysis.stages import Stage
from ncs_sim.network.analysis.system import StageGraph
from ncs_sim.network.files.file_traffic import FileTraffic
from ncs_sim.network.media.can import Can
from ncs_sim.network.media.can_frames import identifier_of
from ncs_sim.network.packets import Flow
from ncs_sim.network.plan import FlowTable
from ncs_sim.scenario.scenario import Scenario

MOST_FLOWS = 1000  # on one bus; the search grows with their square
ROUNDS = 3  # jitters change with the order, so a search may have to be made again with the new ones

Changes = dict[str, int | dict[str, int]]


class IdProposal(NamedTuple):
    """`set` holds keys and values for `--set`, or for `Scenario.with_settings`."""

    set: Changes
    text: str


def propose_ids(scenario: Scenario, gaps: Gaps, tolerated: Mapping[str, int]) -> IdProposal | None:
    """Ids that are checked to keep every limit, or None if none are needed or none are found.

    A loop's limit is its entry in `tolerated`, or else its shortest interval, in ticks. A message's
    is its deadline, or else its period. If no order keeps all those, the periods are given up.
    """
    for with_periods in (True, False):
        limits = _Limits(scenario, gaps, tolerated, with_periods)
        if limits.kept_by(scenario):
            return None
        changed, settings = scenario, Changes()
        for _ in range(ROUNDS):
            further = _search(changed, gaps, limits)
            if not further:
                break
            settings |= further
            changed = scenario.with_settings(settings)
            try:
                if limits.kept_by(changed):
                    return IdProposal(settings, _in_words(settings, with_periods))
            except ScenarioError:  # an id that is free on one bus can be taken on another
                break
    return None


class _Limits:
    """The longest delays that are allowed, of each loop and of each flow of the traffic."""

    def __init__(
        self, scenario: Scenario, gaps: Gaps, tolerated: Mapping[str, int], with_periods: bool
    ) -> None:
        self._gaps = gaps
        own = {name: tolerated.get(name, gap) for name, gap in gaps.items()}
        self.loops = {name: limit for name, limit in own.items() if limit is not None}
        self.flows: dict[str, int] = {}
        for entry in scenario.traffic:
            for message in entry.messages():
                if entry.deadline is not None and entry.deadline != "period":
                    self.flows[message.flow] = to_ticks(entry.deadline)
                elif message.period is not None and (with_periods or entry.deadline):
                    self.flows[message.flow] = message.period

    def kept_by(self, scenario: Scenario) -> bool:
        bounds = delay_bounds(scenario, self._gaps, ignore_loss=True)
        flows = {name: delay for bound in bounds.values() for name, delay in bound.flows.items()}
        pairs = [(bounds[name].delay, limit) for name, limit in self.loops.items()]
        pairs += [(flows[name], limit) for name, limit in self.flows.items()]
        return all(delay is not None and delay <= limit for delay, limit in pairs)


def _search(scenario: Scenario, gaps: Gaps, limits: _Limits) -> Changes:
    """New ids on each CAN bus that has a feasible order, for the jitters of the present one."""
    flows, gaps, computations = inputs_of(scenario, gaps)
    table = FlowTable(scenario.internetwork, scenario.traffic, flows)
    media = table.networks.media
    reserved = {name: reserved_on(medium, table.legs[name], gaps) for name, medium in media.items()}
    graph = StageGraph(table, reserved, view=0, ignore_loss=True)
    graph.add_computations(computations)
    graph.settle(gaps)
    for stage in graph.stages:
        if stage.leader is not None:  # the present order may have left it without a bound
            stage.period = stage.leader.period
    ends: dict[str, dict[Stage, int]] = {}
    followed = {flow.follows for flow in table.flows}
    for flow in table.flows:
        limit = limits.flows.get(flow.name) if flow.background else limits.loops.get(flow.owner)
        if limit is not None and flow not in followed:
            jobs = graph.jobs.get(flow.owner, []) if flow.role == "sensor" else []
            ends[flow.name] = dict.fromkeys(jobs or graph.lasts(flow), limit)
    settings = Changes()
    for bus in graph.resources:
        leg = bus.stages[0].flow
        if isinstance(bus, PriorityQueue) and leg and isinstance(media[leg.network], Can):
            settings |= _renumbered(scenario, bus, table.legs[leg.network], ends)
    return settings


def _renumbered(
    scenario: Scenario, bus: PriorityQueue, legs: list[Flow], ends: dict[str, dict[Stage, int]]
) -> Changes:
    if len(legs) > MOST_FLOWS:
        return {}
    files = {f"traffic.{t.name}": t for t in scenario.traffic if isinstance(t, FileTraffic)}
    groups: dict[tuple[str, int], list[Flow]] = {}
    for leg in legs:  # a file's messages each have a key; other entries have one for all flows
        groups.setdefault((leg.key, leg.rank if leg.key in files else 0), []).append(leg)
    stages = {stage.flow: stage for stage in bus.stages}
    blocks = [
        IdBlock(
            *identifier_of(min(leg.rank for leg in own)),
            width=1 if own[0].key in files else len(own),
            stages=tuple(stages[leg] for leg in own if leg in stages),
            limits={
                end: limit
                for leg in own
                if leg in stages
                for end, limit in ends.get(leg.name, {}).items()
            },
        )
        for own in groups.values()
    ]
    members = {id(block): own for block, own in zip(blocks, groups.values(), strict=True)}
    order = feasible_order(bus, blocks)
    firsts = order and numbered(order)
    if not order or not firsts or all(new == b.id for new, b in zip(firsts, order, strict=True)):
        return {}
    settings = Changes()
    for block, first in zip(order, firsts, strict=True):
        for key, value in _settings_for(members[id(block)], first, files):
            old = settings.get(key)
            settings[key] = (
                old | value if isinstance(old, dict) and isinstance(value, dict) else value
            )
    for key, entry in files.items():
        if isinstance(new := settings.get(f"{key}.ids"), dict):
            settings[f"{key}.ids"] = {k: v for k, v in entry.ids.items() if k not in new} | new
    return settings


def _settings_for(
    legs: list[Flow], first: int, files: Mapping[str, FileTraffic]
) -> Iterator[tuple[str, int | dict[str, int]]]:
    """An entry without an id of its own gets one too, since it would move with the others."""
    leg = legs[0]
    if leg.id == first:
        return
    if leg.key in files:
        yield f"{leg.key}.ids", {own.name.removeprefix(f"{own.owner}/"): first for own in legs}
    else:
        yield f"{leg.key}.id", first


def _in_words(settings: Changes, with_periods: bool) -> str:
    changes = []
    for key, value in settings.items():
        owner = key.partition(".")[2].rpartition(".")[0]
        if isinstance(value, dict):
            changes += [f"{name} the id {identifier:#x}" for name, identifier in value.items()]
        else:
            changes.append(f"{owner!r} the id {value:#x}")
    listed = ", ".join(changes[:3]) + (f", and {len(changes) - 3} more" if changes[3:] else "")
    aim = "its deadline or period" if with_periods else "its stated deadline"
    return f"give {listed}, so that every message arrives within {aim}"
