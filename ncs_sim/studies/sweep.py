"""`sweep`: a grid of settings, times seeds."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from ncs_sim.core import progress
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.folders import Folder
from ncs_sim.core.settings import files_relative_to
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.studies import grid
from ncs_sim.studies.execution.context import run_study
from ncs_sim.studies.execution.runner import Case, Runner, refuse_if_all_bad
from ncs_sim.studies.metrics import NUMBERS, Row
from ncs_sim.studies.seeds import check_size, over_seeds, seed_list
from ncs_sim.studies.study import Study, report, study_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep(Study):
    """What `sweep` returns. Its rows run through the grid, the last key and the seed fastest."""

    kind = "sweep"

    def plot(self, metrics: str | Sequence[str] | None = None) -> "Figure":
        """Curves, or heat maps where those would be too many. `metrics` names numeric columns."""
        names = [metrics] if isinstance(metrics, str) else metrics
        for name in names or ():
            if name not in NUMBERS:
                hint = suggest(str(name), NUMBERS)
                raise ScenarioError(f"{shown(name)} is no metric; {hint}", "metrics")
        return report().plot_study(self, metrics=names)


def grid_points(summary: Row) -> list[Row]:
    """The statistics over the seeds of each point of a sweep's grid."""
    rows, each = summary["rows"], len(summary["seeds"])
    return [over_seeds(rows[first : first + each]) for first in range(0, len(rows), each)]


def sweep(
    scenario: Scenario | str | os.PathLike[str],
    settings: Mapping[str, object],
    *,
    seeds: int | Iterable[int] = 1,
    jobs: int = 1,
    cluster: str | None = None,
    out: Folder | None = None,
    figures: str | None = "png",
) -> Sweep:
    """Run a scenario with every combination of some settings.

    A run that fails costs only its own row, which gives the error.

    Args:
        scenario: A `Scenario`, a file name, or the name of a shipped example.
        settings: The values of each key. A key is a path such as "loops.arm.count".
        seeds: How many seeds, counted from the scenario's own, or a list of them.
        jobs: How many processes run the study; -1 takes every core.
        cluster: The address of a Dask scheduler, whose workers then run it.
        out: A folder to save the result in. With it, an interrupted study resumes.
        figures: "png", "pdf", "svg" or None, for the figures in `out`.

    Returns:
        A study with a row for each combination and seed, and a column for each key.

    Example:
        >>> study = ncs_sim.sweep("tabuada", {"loops.plant.trigger.sigma": [0.05, 0.1]})
        >>> list(study.rows["loops.plant.trigger.sigma"])
        [0.05, 0.1]
    """
    base, axes = as_scenario(scenario), grid.read_axes(settings)
    if "seed" in axes:
        if seed_list(seeds, base.seed) != [base.seed]:
            raise ScenarioError("the seeds are given twice; leave this key or `seeds` out", "seed")
        listed = seed_list(axes.pop("seed"), base.seed)
    else:
        listed = seed_list(seeds, base.seed)
    check_size(math.prod(map(len, axes.values())) * len(listed))
    grid.check_parameters(base.given(), axes)
    folder = None if isinstance(scenario, Scenario) else Path(scenario).parent

    def work(runner: Runner) -> Sweep:
        with nullcontext() if folder is None else files_relative_to(folder):
            cases = _prepare(runner, base, axes)
        answers = runner.answers("sweeping", list(product(cases, listed)))
        refuse_if_all_bad(answers)
        columns = _columns(axes, cases)
        rows = [
            {**dict(zip(axes, point, strict=True)), "seed": seed, **answer["row"]}
            for (*point, seed), answer in zip(
                product(*columns.values(), listed), answers, strict=True
            )
        ]
        fields = {"settings": columns, "seeds": listed, "warnings": runner.warnings()}
        source = study_source(base, "sweep", axes, {"seeds": listed}, _flags(axes))
        return Sweep._of(fields, rows, source)

    return run_study(Sweep, work, jobs, cluster, out, figures)


def _prepare(runner: Runner, base: Scenario, axes: grid.Axes) -> list[Case]:
    cases, total = [], math.prod(map(len, axes.values()))
    same_keys_everywhere = not grid.changes_kinds(axes)
    for point in product(*axes.values()):
        case = runner.prepare(partial(base.with_settings, dict(zip(axes, point, strict=True))))
        refusal = case.failure and case.failure["refusal"]
        if refusal and same_keys_everywhere and ScenarioError(*refusal).unknown_key:
            raise ScenarioError(*refusal)
        cases.append(case)
        progress.report("checking the grid", len(cases), total)
    return cases


def _columns(axes: grid.Axes, cases: list[Case]) -> dict[str, list[object]]:
    parsed: dict[str, dict[int, object]] = {key: {} for key in axes}
    places = product(*(range(len(values)) for values in axes.values()))
    for place, case in zip(places, cases, strict=True):
        for key, index in zip(axes, place, strict=True):
            if case.failure is None and index not in parsed[key]:
                parsed[key][index] = grid.look_up(case.data, key)
    return {key: grid.cells(values, parsed[key]) for key, values in axes.items()}


def _flags(axes: grid.Axes) -> list[str] | None:
    """The grid on the command line, if all its values are words or numbers."""
    flags = []
    for key, values in axes.items():
        for value in values:
            is_word = isinstance(value, str) and re.fullmatch(r"[\w .%/-]+", value)
            if not (is_word or type(value) in (int, float)) or "=" in key:
                return None
        flags += ["--set", f"{key}={','.join(map(str, values))}"]
    return flags or None
