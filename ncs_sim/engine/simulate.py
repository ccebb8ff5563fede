"""`simulate`: a frozen scenario goes in, and a result comes out."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ncs_sim.admission.plan import Group, make_groups, make_plan
from ncs_sim.core.errors import ScenarioError, collected_warnings, under, warn
from ncs_sim.core.units import parse_integer, show_time
from ncs_sim.engine.assembly import Assembly
from ncs_sim.engine.budget import check_foreseen
from ncs_sim.engine.outcome import Bookkeeper
from ncs_sim.engine.run import play
from ncs_sim.results.result import Result
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import is_polled
from ncs_sim.triggers.periodic import Periodic


def simulate(
    scenario: Scenario | str | os.PathLike[str],
    seed: int | None = None,
    *,
    summary_only: bool = False,
) -> Result:
    """Run a scenario once.

    Args:
        scenario: A `Scenario`, the name of a scenario file, or that of a shipped example.
        seed: A whole number of 0 or more, in place of the scenario's own.
        summary_only: Keep no trajectories and no packets, so that memory stays nearly flat.

    Returns:
        The metrics, and each loop's trajectories as arrays of signal × time, in SI units.

    Raises:
        ScenarioError: The scenario cannot run. The message names the key and the remedy.

    Example:
        >>> result = ncs_sim.simulate("tabuada")
        >>> result.summary()["loops"][0]["samples"]
        220
    """
    with collected_warnings() as warnings:
        return _simulate(_seeded(as_scenario(scenario), seed), not summary_only, warnings)


def _seeded(scenario: Scenario, seed: int | None) -> Scenario:
    if seed is None:
        return scenario
    with under("seed"):
        if (seed := parse_integer(seed)) < 0:
            raise ScenarioError(f"{seed} is negative; give a whole number of 0 or more")
    return scenario.model_copy(update={"seed": seed})


def _simulate(scenario: Scenario, keep: bool, warnings: list[str]) -> Result:
    groups = make_groups(scenario)
    check_foreseen(scenario, groups)  # before the solver, so that a slip is refused at once
    plan = make_plan(scenario, groups)
    for group in groups:
        _report_refusal(group)
        _report_slips(group, scenario.duration)
    _report_idle_scheduler(scenario)
    check_foreseen(scenario, groups)
    # What overflows ends in a loop's status, so NumPy's own warnings would only be noise.
    with _collector_paused(), np.errstate(all="ignore"):
        parts = Assembly(plan, keep)
        books = Bookkeeper(parts)
        play(parts, books)
        return books.result(warnings)


def _report_refusal(group: Group) -> None:
    trigger = group.loop.trigger
    if group.certificate is not None:
        if group.refusal:
            warn(f"{group.key}: runs on its delay-free certificate, because {group.refusal}")
    elif isinstance(trigger, DynamicStc):
        raise ScenarioError(
            f"{trigger.kind!r} needs a certificate, and {group.refusal}",  # type: ignore[attr-defined]
            f"{group.key}.trigger",
        )
    elif isinstance(trigger, Periodic) and trigger.period is None:
        period = show_time(trigger.period_for(group.context))
        warn(f"{group.key}: has no period, so {period} is a guess; {group.refusal}")


def _report_slips(group: Group, duration: float) -> None:
    loop, model = group.loop, group.context.program.model
    if (last := loop.offset + (loop.count - 1) * loop.offset_step) >= duration:
        warn(f"{group.key}: {group.names[-1]!r} never samples, as its offset is {show_time(last)}")
    if isinstance(loop.trigger, Periodic):
        _report_long_period(
            f"{group.key}.trigger", loop.trigger.period_for(group.context), duration
        )
    if any(model.equilibrium) and not model.reference_trees and not model.rests_at_equilibrium():
        warn(
            f"{group.key}: the controller does not hold the plant at plant.equilibrium, from which "
            "the cost and the triggers measure; add the input that is needed there to its law"
        )


def _report_idle_scheduler(scenario: Scenario) -> None:
    if (scheduler := scenario.scheduler) is None:
        return
    if not any(is_polled(loop.trigger) for loop in scenario.loops):
        warn('scheduler: has nothing to poll; give some loops the trigger "polled"')
    elif scheduler.offset >= scenario.duration:
        warn(f"scheduler: never polls, as its offset is {show_time(scheduler.offset)}")
    else:
        _report_long_period("scheduler", scheduler.period, scenario.duration)


def _report_long_period(key: str, period: float, duration: float) -> None:
    if period > duration:
        warn(
            f"{key}: the period of {show_time(period)} is longer than the run of "
            f"{show_time(duration)}, so there is only one sample; a bare number means seconds"
        )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Full collections walk every loop, so their cost would grow with the square of the count."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
