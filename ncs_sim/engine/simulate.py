"""`simulate`: a frozen scenario goes in, and a result comes out."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ncs_sim.admission.plan import make_groups, make_plan
from ncs_sim.core.errors import ScenarioError, collected_warnings, refusing_faults, under
from ncs_sim.core.units import parse_integer
from ncs_sim.engine.assembly import Assembly
from ncs_sim.engine.budget import check_foreseen
from ncs_sim.engine.outcome import Bookkeeper
from ncs_sim.engine.run import play
from ncs_sim.engine.slips import report_slips
from ncs_sim.integrators.compiler import Compiler
from ncs_sim.results.result import Result
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario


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
    with collected_warnings() as warnings, refusing_faults(), Compiler() as compiler:
        scenario = _seeded(as_scenario(scenario), seed)
        return _simulate(scenario, not summary_only, compiler, warnings)


def _seeded(scenario: Scenario, seed: int | None) -> Scenario:
    if seed is None:
        return scenario
    with under("seed"):
        if (seed := parse_integer(seed)) < 0:
            raise ScenarioError(f"{seed} is negative; give a whole number of 0 or more")
    return scenario.model_copy(update={"seed": seed})


def _simulate(scenario: Scenario, keep: bool, compiler: Compiler, warnings: list[str]) -> Result:
    groups = make_groups(scenario)
    check_foreseen(scenario, groups)  # before the solver, so that a slip is refused at once
    plan = make_plan(scenario, groups)
    plan.check_runnable()
    check_foreseen(scenario, groups)
    # What overflows ends in a loop's status, so NumPy's own warnings would only be noise.
    with _collector_paused(), np.errstate(all="ignore"):
        parts = Assembly(plan, keep)
        report_slips(parts)
        books = Bookkeeper(parts)
        play(parts, books)
        return books.result(compiler, warnings)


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
