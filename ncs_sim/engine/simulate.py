"""`simulate`: a frozen scenario goes in, and a result comes out."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ncs_sim.admission.plan import Group, make_groups, make_plan
from ncs_sim.core.errors import ScenarioError, under, warn
from ncs_sim.core.units import parse_integer, show_time
from ncs_sim.engine.budget import check_foreseen
from ncs_sim.engine.run import Run
from ncs_sim.results.result import Result
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.periodic import Periodic


def simulate(
    scenario: Scenario | str | os.PathLike[str],
    seed: int | None = None,
    *,
    summary_only: bool = False,
) -> Result:
    """Run a scenario, with `seed` in place of its own if one is given.

    With `summary_only` no trajectories or packets are kept, so memory stays nearly flat.
    """
    scenario = as_scenario(scenario)
    if seed is not None:
        with under("seed"):
            if (seed := parse_integer(seed)) < 0:
                raise ScenarioError(f"{seed} is negative; give a whole number of 0 or more")
        scenario = scenario.model_copy(update={"seed": seed})
    groups = make_groups(scenario)
    check_foreseen(scenario, groups)  # before the solver, so that a slip is refused at once
    plan = make_plan(scenario, groups)
    for group in groups:
        _report_refusal(group)
        _report_slips(group, scenario.duration)
    check_foreseen(scenario, groups)
    # What overflows ends in a loop's status, so NumPy's own warnings would only be noise.
    with _collector_paused(), np.errstate(all="ignore"):
        run = Run(plan, keep=not summary_only)
        run.play()
        return run.result()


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
    if any(model.equilibrium) and not model.reference_trees and not model.rests_at_equilibrium():
        warn(
            f"{group.key}: the controller does not hold the plant at plant.equilibrium, from which "
            "the cost and the triggers measure; add the input that is needed there to its law"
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
