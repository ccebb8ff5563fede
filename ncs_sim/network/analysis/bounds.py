"""From the response times of single flows to a bound for each loop and traffic source."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ncs_sim.core.clock import to_ticks
from ncs_sim.network.analysis.demand import LONGEST, Demand, Stream
from ncs_sim.network.analysis.priority import EXACT_TASKS, FrameStream, analyse
from ncs_sim.network.analysis.queues import QUEUES, Bookings, Queue
from ncs_sim.network.media.aloha import Aloha
from ncs_sim.network.media.direct import Ideal, Link
from ncs_sim.network.media.ieee802154 import Ieee802154
from ncs_sim.network.media.switched import Switched
from ncs_sim.network.media.tdma import Tdma
from ncs_sim.network.media.wifi import Wifi
from ncs_sim.network.packets import Flow
from ncs_sim.network.plan import FlowTable
from ncs_sim.network.reservation import exchange_times, slot_length
from ncs_sim.network.sources import Pace
from ncs_sim.network.traffic import Background

PASSES = 30


@dataclass(frozen=True)
class Bound:
    """The most ticks from a sample, or a release, until its last packet arrives."""

    delay: int | None
    reason: str = ""  # why there is no bound
    first_sample: int = 0  # the most ticks by which booking puts off a loop's first sample
    flows: Mapping[str, int | None] = field(default_factory=dict)  # `delay` up to each flow


def worst_delays(
    network: Any,
    traffic: Sequence[Background],
    flows: Sequence[Flow],
    min_gaps: Mapping[str, int | None],
) -> dict[str, Bound]:
    """A bound for each loop and each traffic source, whatever their offsets.

    `min_gaps` gives each loop's fewest ticks between samples, or None if its timing is unknown.
    """
    plan = FlowTable(network, traffic, flows)
    delays: dict[Flow, int | str]
    first_samples: dict[str, int] = {}
    if reason := _obstacle(network):
        delays = dict.fromkeys(plan.flows, reason)
    elif isinstance(network, Ideal | Link):
        delays = {flow: _uncontended(network, flow) for flow in plan.flows}
        for flow in flows:
            if flow.follows is not None and min_gaps.get(flow.owner) is None:
                delays[flow] = f"the timing of {flow.owner!r} is unknown"
    else:
        delays, views = _booked(network, plan.flows, min_gaps)
        loops = dict.fromkeys(flow.owner for flow in delays)
        first_samples = dict.fromkeys(loops, len(loops) * views[0].slot - 1)
        found = [_contended(network, plan, min_gaps, bookings) for bookings in views]
        for flow, last in found[-1].items():
            bounded = (each[flow] for each in found if isinstance(each[flow], int))
            delays[flow] = min(bounded, default=last)

    by_owner: dict[str, dict[str, int | str]] = {owner: {} for owner in min_gaps}
    for flow in plan.flows:
        by_owner.setdefault(flow.owner, {})[flow.name] = delays[flow]
    bounds = {}
    for owner, own in by_owner.items():
        reason = next((delay for delay in own.values() if isinstance(delay, str)), "")
        each = {name: None if isinstance(delay, str) else delay for name, delay in own.items()}
        worst = None if reason else max(filter(None, each.values()), default=0)
        bounds[owner] = Bound(worst, reason, first_samples.get(owner, 0), each)
    return bounds


def _obstacle(network: Any) -> str:
    """Why nothing on this network has a bound, if that is so."""
    if type(network) in (Aloha, Ieee802154, Wifi):
        return f"{network.kind} has random access, so a packet can collide every time"
    if type(network) is Switched:
        return "there is no worst-case analysis of switched networks"
    if type(network) not in (Ideal, Link, *QUEUES):
        return "there is no worst-case analysis of a medium of your own"
    if network.lossy:
        cause = "an outage" if network.outages else "random loss"
        return f"{cause} can take any packet"
    if getattr(network, "error_rate", 0):
        return "error frames can hold a packet back any number of times"
    if network.jitter and network.jitter_distribution == "exponential":
        return "exponential jitter has no largest value"
    return ""


def _uncontended(network: Any, flow: Flow) -> int:
    before = 0 if flow.follows is None else _uncontended(network, flow.follows) + flow.turnaround
    return before + network.frame_time(flow) + network.latency


def _booked(
    network: Any, flows: list[Flow], min_gaps: Mapping[str, int | None]
) -> tuple[dict[Flow, int | str], list[Bookings]]:
    """The delays of the flows that book slots, and sound views of what they take from the rest."""
    booking = [flow for flow in flows if flow.reserved]
    if not (booking and getattr(network, "reservation", False)):
        return {}, [Bookings(0, {})]
    exchanges = exchange_times(booking, network.frame_time, network.latency)
    slot = slot_length(exchanges, network.timetable(flows).slot if type(network) is Tdma else 1)
    loops = len(exchanges)
    unknown = next((owner for owner in exchanges if min_gaps.get(owner) is None), None)
    if unknown is not None:
        reason = f"the timing of {unknown!r} is unknown, so it may overrun its booked slot"
        return dict.fromkeys(booking, reason), [Bookings(slot, {slot: loops})]
    gaps = {owner: min_gaps[owner] or 0 for owner in exchanges}
    delays: dict[Flow, int | str] = {}
    for flow in booking:
        delays[flow] = exchanges[flow.owner]
        if loops * slot > gaps[flow.owner]:
            delays[flow] = (
                f"the network is overbooked: {loops:,} slots of {_ms(slot)} take "
                f"{_ms(loops * slot)}, but the loop may have to sample again after "
                f"{_ms(gaps[flow.owner])}, which leaves room for {gaps[flow.owner] // slot:,} loops"
            )
    # The others can hold the last N - 1 slots before a deadline, and the loop then samples early.
    spacings = Counter(max(gap // slot - loops + 1, 1) * slot for gap in gaps.values())
    # But together they take at most N of any G slots, if G slots fit into every interval: those
    # who sample within them either book past their end, or find each slot up to their own
    # deadline taken, and only N bookings exist.
    pooled = {max(min(gaps.values()) // slot, 1) * slot: loops}
    patterns = [pooled] if len(set(gaps.values())) == 1 else [spacings, pooled]
    charges = (False,) if type(network) is Tdma else (False, True)
    return delays, [Bookings(slot, pattern, whole) for pattern in patterns for whole in charges]


def _contended(
    network: Any, plan: FlowTable, min_gaps: Mapping[str, int | None], bookings: Bookings
) -> dict[Flow, int | str]:
    queues = list(QUEUES[type(network)](network, plan.flows, bookings))
    tasks = {task.flow: task for queue in queues for task in queue.tasks}
    latency, spread, room = network.latency, to_ticks(network.jitter), network.waiting_room
    for flow, task in tasks.items():
        pace = plan.paces.get(flow) or _pace_of_loop(flow.owner, min_gaps.get(flow.owner))
        if isinstance(pace, str):
            task.period = f"{pace} can send without limit"
        else:
            task.period, task.jitter = pace.period, pace.jitter
        if flow.follows is not None:
            task.leader, task.pause = tasks[flow.follows], latency + flow.turnaround
    for queue in queues:
        queue.tasks.sort(key=lambda task: task.rank)
    _settle(queues, spread, patience=PASSES // 3 if len(tasks) <= EXACT_TASKS else 0)

    def delay(task: FrameStream) -> int | str:
        before = 0 if task.leader is None else delay(task.leader)
        if isinstance(before, str) or isinstance(task.response, str):
            return before if isinstance(before, str) else task.response
        assert isinstance(task.period, int)
        if room and room * task.period - task.jitter < max(task.response, 1):
            return f"more than {room} packets of {task.flow.name!r} can wait, so one can be dropped"
        if task.leader is None:
            return task.response + latency
        whole = before - latency + task.pause + task.response
        return min(whole, whole if task.exchange is None else task.exchange) + latency

    return {flow: delay(task) for flow, task in tasks.items()}


def _pace_of_loop(owner: str, gap: int | None) -> Pace | str:
    return Pace(gap) if gap else f"the loop {owner!r}, which has no known shortest interval,"


def _settle(queues: list[Queue], spread: int, patience: int) -> None:
    """A reply's jitter is its leader's range of delays, so iterate from none to a fixed point."""
    replies = [(task, queue) for queue in queues for task in queue.tasks if task.leader]
    # Queues of replies alone wait for their leaders' results, which saves them a pass.
    stale = [queue for queue in queues if any(task.leader is None for task in queue.tasks)]
    postponed = {id(queue): queue for _, queue in replies}
    for queue in stale:
        postponed.pop(id(queue), None)
    passes = 0
    while stale:
        for queue in stale:
            _analyse(queue)
        changed, postponed, passes = postponed, {}, passes + 1
        for task, queue in replies:
            leader = task.leader
            assert leader is not None
            if isinstance(task.period, str):
                continue
            if isinstance(leader.response, str):
                task.period = leader.response
            elif (
                jitter := leader.jitter + leader.response - leader.fastest + spread
            ) <= task.jitter:
                continue
            elif passes > PASSES or jitter > LONGEST:
                task.period = "the load is so high that the worst-case delays do not settle"
            else:
                # Overshooting a little is sound, and ends a slow creep towards the fixed point.
                task.jitter = jitter if passes <= patience else jitter + jitter // 8
            changed[id(queue)] = queue
        stale = list(changed.values())


def _analyse(queue: Queue) -> None:
    tasks = queue.tasks
    if len(tasks) == 1 and tasks[0].handover is not None and isinstance(tasks[0].period, int):
        tasks[0].response = tasks[0].handover + tasks[0].tail
        return
    analyse(tasks, queue.server)
    if overloaded := [task for task in tasks if task.response == "overload"]:
        demand = Demand(queue.server)
        for task in tasks:
            if isinstance(task.period, int):
                demand.add(Stream(task.cost, task.period, 0))
        askers = "the flows and the loops' bookings" if queue.server.booked else "the flows"
        reason = f"overload: at worst, {askers} ask for {100 * demand.load:.0f} % of {queue.name}"
        for task in overloaded:
            task.response = reason


def _ms(ticks: int) -> str:
    return f"{ticks / 1e9:.4g} ms"
