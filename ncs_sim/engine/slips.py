"""Warnings of settings that can run, but are hardly what was meant."""

from collections.abc import Sequence
from dataclasses import replace

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import warn
from ncs_sim.core.units import show_time
from ncs_sim.engine.assembly import Assembly, Member
from ncs_sim.scenario.loop import edges_of
from ncs_sim.triggers.periodic import Periodic


def report_slips(parts: Assembly) -> None:
    duration, scheduler = parts.scenario.duration, parts.scenario.scheduler
    for entry in parts.entries:
        _report_timing(entry, duration)
        _report_control(entry[0])
        _report_graph(entry)
    if scheduler is None or parts.poller is None:
        return
    if not parts.poller.loops:
        warn('scheduler: has nothing to poll; give some loops the trigger "polled"')
    elif scheduler.offset >= duration:
        warn(f"scheduler: never polls, as its offset is {show_time(scheduler.offset)}")
    else:
        _report_long_period("scheduler", scheduler.period, duration)


def _report_timing(entry: Sequence[Member], duration: float) -> None:
    last = max((member.copy for member in reversed(entry)), key=lambda copy: copy.offset)
    key, trigger, offset = last.group.key, last.group.loop.trigger, to_seconds(last.offset)
    if offset >= duration:
        warn(f"{key}: {last.name!r} never samples, as its offset is {show_time(offset)}")
    if isinstance(trigger, Periodic):
        _report_long_period(f"{key}.trigger", trigger.period_for(last.context), duration)


def _report_long_period(key: str, period: float, duration: float) -> None:
    if period > duration:
        warn(
            f"{key}: the period of {show_time(period)} is longer than the run of "
            f"{show_time(duration)}, so there is only one sample; a bare number means seconds"
        )


def _report_control(member: Member) -> None:
    key, settings, model = member.copy.group.key, member.loop.settings, member.loop.model
    if isinstance(settings.plant, str):
        if settings.route == "sensor" and replace(model, at_actuator=True).acts_continuously:
            warn(
                f"{key}: on a shared plant the controller at the actuator does not act "
                "continuously; it computes its input when a sample arrives, and holds it"
            )
    elif any(model.equilibrium) and not model.reference_trees and not model.rests_at_equilibrium():
        warn(
            f"{key}: the controller does not hold the plant at plant.equilibrium, from which "
            "the cost and the triggers measure; add the input that is needed there to its law"
        )


def _report_graph(entry: Sequence[Member]) -> None:
    key, settings, model = entry[0].copy.group.key, entry[0].loop.settings, entry[0].loop.model
    if settings.graph is None:
        return
    linked = {agent for edge in edges_of(settings) for agent in (edge.source, edge.target)}
    if alone := [member.loop.name for k, member in enumerate(entry) if k not in linked]:
        more = f" or {len(alone) - 1:,} more" if len(alone) > 1 else ""
        warn(f"{key}.graph: no edge meets {alone[0]!r}{more}; add edges, or check the loop's count")
    if model.control.own is None and len(model.first_measurement) == len(model.measured):
        warn(
            f"{key}.controller: ignores what the agents hear; write a law with a sum such as "
            "neighbours(x_j - x)"
        )
