"""`sweep`: a grid of settings, times seeds."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ncs_sim.core import progress
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import files_relative_to
from ncs_sim.report.study.tables import sweep_tables
from ncs_sim.report.tables import Table
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.storage.folder import Folder
from ncs_sim.studies import grid
from ncs_sim.studies.execution.context import conduct
from ncs_sim.studies.execution.runner import Case, Runner, refuse_if_all_bad
from ncs_sim.studies.metrics import NUMBERS, Row
from ncs_sim.studies.seeds import check_size, over_seeds, seed_list
from ncs_sim.studies.study import Drawing, Study, source_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MISSPELT = re.compile(r"unknown key|has no (entry|key)|names no key")


class Sweep(Study):
    """What `sweep` returns. Its rows run through the grid, the last key and the seed fastest."""

    _KIND, _TITLE, _FIGURES = "sweep", "Sweep", ("curves", "heat-maps")

    @cached_property
    def _points(self) -> list[Row]:
        rows, each = self._summary["rows"], len(self._summary["seeds"])
        return [over_seeds(rows[first : first + each]) for first in range(0, len(rows), each)]

    def _tables(self) -> list[Table]:
        return sweep_tables(self._summary, self._points)

    def _drawings(self, metrics: Sequence[str] | None = None) -> dict[str, Drawing]:
        from ncs_sim.report.study.sweep import sweep_drawings

        return sweep_drawings(self._summary["settings"], self._points, metrics)

    def plot(self, metrics: str | Sequence[str] | None = None) -> "Figure":
        """Curves, or heat maps where those would be too many. `metrics` names numeric columns."""
        names = [metrics] if isinstance(metrics, str) else metrics
        for name in names or ():
            if name not in NUMBERS:
                hint = suggest(str(name), NUMBERS)
                raise ScenarioError(f"{shown(name)} is no metric; {hint}", "metrics")
        _, draw = next(iter(self._drawings(names).values()))
        return draw(shown=True)


def sweep(
    scenario: Scenario | str | os.PathLike[str],
    settings: Mapping[str, Any],
    *,
    seeds: int | Iterable[int] = 1,
    jobs: int = 1,
    cluster: str | None = None,
    out: Folder | None = None,
    figures: str | None = "png",
) -> Sweep:
    """Run every combination of `settings`, such as {"loops.arm.count": range(10, 50, 10)}.

    `seeds` is a list, or a count from the scenario's own seed upward. Runs go to `jobs` processes,
    or to the Dask scheduler at `cluster`. With `out`, the result is saved there, and an
    interrupted sweep resumes. A run that fails costs only its own row, which gives the error.
    """
    base, axes = as_scenario(scenario), grid.read_axes(settings)
    if "seed" in axes:
        if seed_list(seeds, base.seed) != [base.seed]:
            raise ScenarioError("the seeds are given twice; leave this key or `seeds` out", "seed")
        seeds = axes.pop("seed")
    listed = seed_list(seeds, base.seed)
    check_size(math.prod(map(len, axes.values())) * len(listed))
    grid.check_parameters(base.given(), axes)
    folder = Path() if isinstance(scenario, Scenario) else Path(scenario).parent

    def work(runner: Runner) -> Sweep:
        with files_relative_to(folder):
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
        source = source_of(base, "sweep", axes, {"seeds": listed}, _flags(axes))
        return Sweep._of(fields, rows, source)

    return conduct(Sweep, work, jobs, cluster, out, figures)


def _prepare(runner: Runner, base: Scenario, axes: grid.Axes) -> list[Case]:
    cases, total = [], math.prod(map(len, axes.values()))
    same_keys_everywhere = not grid.changes_kinds(axes)
    for point in product(*axes.values()):
        case = runner.prepare(partial(base.with_settings, dict(zip(axes, point, strict=True))))
        refusal = case.failure and case.failure["refusal"]
        if refusal and same_keys_everywhere and _MISSPELT.search(refusal[0]):
            raise ScenarioError(*refusal)
        cases.append(case)
        progress.report("checking the grid", len(cases), total)
    return cases


def _columns(axes: grid.Axes, cases: list[Case]) -> dict[str, list[Any]]:
    parsed: dict[str, dict[int, Any]] = {key: {} for key in axes}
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
