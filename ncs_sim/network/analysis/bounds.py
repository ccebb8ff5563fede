"""From the responses of single stages to a bound for each loop and traffic source."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ncs_sim.network.analysis.bookings import Booking, Gaps
from ncs_sim.network.analysis.media import reserved_on
from ncs_sim.network.analysis.phases import DelayTable
from ncs_sim.network.analysis.processors import Computation, longest_wait
from ncs_sim.network.analysis.stages import Span, Stage
from ncs_sim.network.analysis.system import StageGraph
from ncs_sim.network.packets import Flow
from ncs_sim.network.plan import FlowTable
from ncs_sim.network.traffic import Background


@dataclass(frozen=True)
class Bound:
    """The ticks from a sample until its command acts, or from a release until the arrival."""

    delay: int | None  # the most
    reason: str = ""  # why there is no bound
    first_sample: int = 0  # the most by which a loop's first sample is put off
    flows: Mapping[str, int | None] = field(default_factory=dict)  # the most until each arrives
    least: int = 0
    arrival: Span | None = None  # until the controller has the sample
    start: Span | None = None  # until it evaluates its law
    heard: Span | None = None  # until an agent's sample acts on those who hear it
    # An interval that the trigger asks to be h lies between h - early and h + late.
    early: int = 0
    late: int = 0
    gap: int | None = None  # the shortest interval that really occurs

    @property
    def sure(self) -> bool:
        """Whether the delay is always the same. Otherwise those in its range are only possible."""
        return self.least == self.delay


def worst_delays(
    network: object,
    traffic: Sequence[Background],
    flows: Sequence[Flow],
    min_gaps: Gaps,
    computations: Mapping[str, Computation] | None = None,
    *,
    ignore_loss: bool = False,
) -> dict[str, Bound]:
    """A bound for each loop and each traffic source, whatever their offsets.

    `network` is a medium or an Internetwork. With `ignore_loss`, the bounds hold for the packets
    that `loss` and `burst` spare: taking a packet away delays no other.
    """
    table, computations = FlowTable(network, traffic, flows), computations or {}
    reserved = {
        name: reserved_on(medium, table.legs[name], min_gaps)
        for name, medium in table.networks.media.items()
    }
    bookings = {owner: own for each in reserved.values() for owner, own in each.loops.items()}
    owned: dict[str, list[Flow]] = {owner: [] for owner in min_gaps}
    for flow in table.flows:
        owned.setdefault(flow.owner, []).append(flow)
    bounds: dict[str, Bound] = {}
    for view in range(max(len(each.views) for each in reserved.values())):
        graph = StageGraph(table, reserved, view, ignore_loss)
        graph.add_computations(computations)
        graph.settle(min_gaps)
        ways = _Ways(graph)
        for owner, own in owned.items():
            bound = ways.bound(owner, own, computations.get(owner), min_gaps.get(owner))
            bounds[owner] = _tighter(bounds[owner], bound) if view else bound
    return {owner: _booked(bound, bookings.get(owner)) for owner, bound in bounds.items()}


class _Way(NamedTuple):
    """From the sample or the release to the end of some stage."""

    least: int
    latest: DelayTable


class _Ways:
    """The way to the end of each stage, or the reason why it has no bound."""

    def __init__(self, graph: StageGraph) -> None:
        self._graph = graph
        self._ways: dict[Stage, _Way | str] = {}
        for stage in graph.stages:
            self._ways[stage] = self._extended(stage)

    def _extended(self, stage: Stage) -> _Way | str:
        leader = stage.leader
        before = _Way(0, DelayTable(0)) if leader is None else self._ways[leader]
        if isinstance(before, str):
            return before
        if stage.fault or isinstance(stage.response, str):
            return stage.fault or str(stage.response)
        own = stage.timetable or DelayTable(stage.response)
        if leader is None or (_is_poll(leader) and not _is_poll(stage)):
            return _Way(stage.fastest, own)  # a loop's delay counts from its sample
        latest = before.latest.later(stage.pause.most).then(own)
        if stage.exchange is not None and stage.exchange < latest.worst:
            latest = DelayTable(stage.exchange)
        return _Way(before.least + stage.pause.least + stage.fastest, latest)

    def _until(self, lasts: Iterable[Stage]) -> Span | str:
        """The times until the receivers after these stages have the packet."""
        spans = []
        for stage in lasts:
            if isinstance(way := self._ways[stage], str):
                return way
            spans.append(Span(way.least, way.latest.worst).plus(stage.onward or Span()))
        return Span(min(span.least for span in spans), max(span.most for span in spans))

    def bound(
        self, owner: str, flows: list[Flow], computation: Computation | None, gap: int | None
    ) -> Bound:
        graph = self._graph
        each = {flow: self._until(graph.lasts(flow)) for flow in flows}
        worst = {flow.name: None if isinstance(t, str) else t.most for flow, t in each.items()}
        followed = {flow.follows for flow in flows}
        ends = [time for f, time in each.items() if f not in followed and f.role != "poll"]
        jobs = graph.jobs.get(owner, [])
        if jobs and computation is not None and computation.command is None:
            ends = [self._until(jobs)]
        if reason := next((time for time in ends if isinstance(time, str)), ""):
            return Bound(None, reason, flows=worst, gap=gap)
        spans = [time for time in ends if isinstance(time, Span)] or [Span()]
        least, most = min(span.least for span in spans), max(span.most for span in spans)
        # The loop's bound covers each flow's, although a sample's can exceed its exchange's.
        most = max([most, *(worst[flow.name] or 0 for flow in flows if flow.role != "poll")])
        bound = Bound(most, flows=worst, least=least, gap=gap)
        if computation is None:
            return bound
        arrival = Span() if computation.sample is None else each[computation.sample]
        assert isinstance(arrival, Span)
        return _with_controller(bound, arrival, computation, jobs)


def _is_poll(stage: Stage) -> bool:
    return stage.flow is not None and stage.flow.role == "poll"


def _with_controller(
    bound: Bound, arrival: Span, computation: Computation, jobs: list[Stage]
) -> Bound:
    """Adds when the controller has the sample, and when it begins to compute."""
    task = computation.task
    wait = 0 if task is None else max(map(longest_wait, jobs))
    if task is not None and task.samples_at_start:
        gap = bound.gap and max(bound.gap - wait, computation.time.least, 1)
        return replace(
            bound, arrival=Span(), start=Span(), first_sample=wait, early=wait, late=wait, gap=gap
        )
    most = bound.delay
    assert most is not None
    if computation.agent:  # its own sample takes no time
        bound = replace(bound, least=computation.time.least, heard=Span(bound.least, most))
        arrival = Span(0, arrival.most)
    # The bound on the whole exchange can be tighter than the sum of its parts.
    latest = most - (bound.least - arrival.least)
    start = Span(arrival.least, min(arrival.most + wait, latest))
    return replace(bound, arrival=Span(arrival.least, min(arrival.most, latest)), start=start)


def _tighter(one: Bound, other: Bound) -> Bound:
    """Both are sound, so each flow keeps the smaller of its bounds."""
    flows = {
        name: min((time for time in (own, other.flows[name]) if time is not None), default=None)
        for name, own in one.flows.items()
    }
    if one.delay is not None and (other.delay is None or one.delay < other.delay):
        other = one
    times = [time for time in flows.values() if time is not None]
    if other.arrival is None and flows and len(times) == len(flows):
        return replace(other, delay=max(times), reason="", flows=flows)
    return replace(other, flows=flows)


def _booked(bound: Bound, booking: Booking | None) -> Bound:
    if booking is None:
        return bound
    return replace(bound, first_sample=booking.shift, early=booking.shift, gap=booking.gap)
