"""The worst-case delays of a whole scenario, and what they mean for its traffic."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, NotRequired, TypedDict

from ncs_sim.admission.flows import Legs, all_flows, make_legs
from ncs_sim.core.clock import floor_ticks, to_seconds, to_ticks
from ncs_sim.core.units import show_time
from ncs_sim.network.analysis import Bound, Computation, Span, TaskTiming, worst_delays
from ncs_sim.network.analysis.media import RANDOM_LOSS
from ncs_sim.network.analysis.processors import ROUNDING
from ncs_sim.network.files.file_traffic import FileTraffic
from ncs_sim.network.packets import Flow
from ncs_sim.network.traffic import Background, TrafficMessage
from ncs_sim.scenario.loop import Loop, copy_names, edges_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.kinds import is_polled
from ncs_sim.triggers.periodic import Periodic


def delay_bounds(
    scenario: Scenario, gaps: Mapping[str, int | None], *, ignore_loss: bool = False
) -> dict[str, Bound]:
    """The delays of each copy of a loop, from sample to actuation, and of each traffic source.

    `gaps` has the fewest ticks between two samples that each copy's trigger asks for, or None.
    With `ignore_loss` the bounds hold for the packets that `loss` and `burst` spare.
    """
    flows, all_gaps, computations = inputs_of(scenario, gaps)
    bounds = worst_delays(
        scenario.internetwork,
        scenario.traffic,
        flows,
        all_gaps,
        computations,
        ignore_loss=ignore_loss,
    )
    for loop in scenario.loops:
        if loop.graph is not None:
            bounds |= _as_heard(loop, bounds)
    return bounds | {name: replace(bounds[name], gap=None) for name in _polled(scenario)}


def _as_heard(loop: Loop, bounds: Mapping[str, Bound]) -> dict[str, Bound]:
    """An agent acts on its neighbours' samples, so its bound covers theirs as well as its own."""
    names = copy_names(loop)
    heard = {name: bounds[name] for name in names}
    for edge in edges_of(loop):
        name, theirs = names[edge.target], bounds[names[edge.source]]
        own = heard[name]
        if own.delay is not None and (theirs.delay is None or theirs.delay > own.delay):
            heard[name] = replace(
                own,
                delay=theirs.delay,
                reason=theirs.reason,
                arrival=theirs.arrival,
                start=theirs.start,
            )
    return heard


class LoopInputs(NamedTuple):
    """What the analysis needs to know of the loops."""

    flows: list[Flow]
    gaps: Mapping[str, int | None]
    computations: dict[str, Computation]


def inputs_of(scenario: Scenario, gaps: Mapping[str, int | None]) -> LoopInputs:
    legs = make_legs(scenario)
    policies = {processor.name: processor.policy for processor in scenario.processors}
    computations = {
        name: _computation(loop, legs[name], gaps.get(name), policies)
        for loop in scenario.loops
        for name in copy_names(loop)
    }
    return LoopInputs(all_flows(legs), {**gaps, **_polled(scenario)}, computations)


def _polled(scenario: Scenario) -> dict[str, int]:
    """Any one loop may be polled in every period, since the others may have stopped."""
    if scenario.scheduler is None:
        return {}
    loops = (loop for loop in scenario.loops if is_polled(loop.trigger))
    gap = max(floor_ticks(scenario.scheduler.period), 1)
    return {name: gap for loop in loops for name in copy_names(loop)}


def _computation(
    loop: Loop, legs: Legs, gap: int | None, policies: Mapping[str, str]
) -> Computation:
    task, most, agent = loop.task, to_ticks(loop.compute_time), loop.graph is not None
    if task is None:
        return Computation(Span(most, most), legs.sensor, legs.control, agent=agent)
    period = gap and round(gap * (1 + loop.sensor.drift))  # the scheduler knows of no drift
    typed = to_ticks(loop.trigger.period or 0) if isinstance(loop.trigger, Periodic) else 0
    exact = period is not None and abs(period - typed) <= ROUNDING
    timing = TaskTiming(
        task.processor,
        policies[task.processor],
        period=typed if exact else period,
        priority=task.priority,
        deadline=None if task.deadline is None else to_ticks(task.deadline),
        overrun=task.overrun,
        samples_at_start=task.sample_at == "start",
        rounded=not exact,
    )
    time = Span(to_ticks(task.least_time(loop.compute_time)), most)
    return Computation(time, legs.sensor, legs.control, timing, agent)


class MessageEntry(TypedDict):
    name: str
    id: int | None
    period: float | None
    worst_delay: float | None


class TrafficEntry(TypedDict):
    """One traffic source in a verdict. Times are in seconds."""

    name: str
    worst_delay: float | None
    reason: str
    period: float | None
    deadline: float | str | None
    on_time: bool | None  # None if it states no deadline
    messages: NotRequired[list[MessageEntry]]


def traffic_entries(scenario: Scenario, bounds: Mapping[str, Bound]) -> list[TrafficEntry]:
    entries = []
    for traffic in scenario.traffic:
        sources: dict[str, list[TrafficMessage]] = {}
        for message in traffic.messages():
            sources.setdefault(message.owner, []).append(message)
        entries += [_entry(traffic, name, own, bounds[name]) for name, own in sources.items()]
    return entries


def _entry(
    traffic: Background, name: str, messages: list[TrafficMessage], bound: Bound
) -> TrafficEntry:
    rows = [
        MessageEntry(
            name=message.name,
            id=message.id,
            period=_seconds(message.period),
            worst_delay=_seconds(bound.flows[message.flow]),
        )
        for message in messages
    ]
    from_file = isinstance(traffic, FileTraffic)
    entry = TrafficEntry(
        name=name,
        worst_delay=_seconds(bound.delay),
        reason=bound.reason,
        period=None if from_file else rows[0]["period"],
        deadline=traffic.deadline,
        on_time=None,
    )
    if from_file:
        entry["messages"] = rows
    if traffic.deadline is not None:
        entry["on_time"] = not _overdue(entry, traffic.deadline)
    return entry


def deadline_problems(entries: Sequence[TrafficEntry]) -> list[str]:
    """A sentence for each source whose stated deadline is not proved."""
    stated = [(entry, entry["deadline"]) for entry in entries if entry["deadline"] is not None]
    return _sentences(
        [(entry, _overdue(entry, deadline)) for entry, deadline in stated], "deadline"
    )


def late_messages(entries: Sequence[TrafficEntry]) -> list[str]:
    """A sentence for each source without a deadline that may wait longer than its period."""
    free = [entry for entry in entries if entry["deadline"] is None]
    return _sentences([(entry, _overdue(entry, "period")) for entry in free], "period")


def _overdue(entry: TrafficEntry, deadline: float | str) -> list[tuple[MessageEntry, float]]:
    """The messages that are not proved to arrive in time, each with its limit, the worst first."""
    single = MessageEntry(
        name=entry["name"], id=None, period=entry["period"], worst_delay=entry["worst_delay"]
    )
    overdue = []
    for row in entry.get("messages", [single]):
        limit, worst = row["period"] if isinstance(deadline, str) else deadline, row["worst_delay"]
        if limit is not None and (worst is None or to_ticks(worst) > to_ticks(limit)):
            overdue.append((row, limit))
    return sorted(overdue, key=_lateness, reverse=True)


def _lateness(overdue: tuple[MessageEntry, float]) -> float:
    row, limit = overdue
    return row["worst_delay"] / limit if row["worst_delay"] and limit else float("inf")


def _sentences(
    found: list[tuple[TrafficEntry, list[tuple[MessageEntry, float]]]], limit_name: str
) -> list[str]:
    sentences = []
    found = [(entry, overdue) for entry, overdue in found if overdue]
    for entry, overdue in sorted(found, key=lambda pair: _lateness(pair[1][0]), reverse=True):
        row, limit = overdue[0]
        who = f"The traffic {entry['name']!r}"
        if "messages" in entry:
            who = f"The message {row['name']} of {entry['name']!r}"
        within = f"its {limit_name} of {show_time(limit)}"
        if row["worst_delay"] is None:
            sentence = f"{who} is not proved to arrive within {within}: {entry['reason']}."
            if entry["reason"].endswith(RANDOM_LOSS) and limit_name == "deadline":
                sentence += " To check the deadline alone, certify once more without the loss."
        else:
            worst = _rounded_up(row["worst_delay"])
            sentence = f"{who} may take up to {worst} to arrive, which is past {within}."
        if more := len(overdue) - 1:
            others = "1 other message" if more == 1 else f"{more} other messages"
            sentence += f" {others} of {entry['name']!r} may be late too."
        sentences.append(sentence)
    return sentences


def _rounded_up(seconds: float) -> str:
    """To the four digits that are shown, so that a bound stays one."""
    ticks = to_ticks(seconds)
    unit = 10 ** max(len(str(ticks)) - 4, 0)
    return show_time(to_seconds(-(-ticks // unit) * unit))


def _seconds(ticks: int | None) -> float | None:
    return None if ticks is None else to_seconds(ticks)
