"""Runs each trigger over its range, with every seed."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.core.folders import Folder
from ncs_sim.core.units import parse_integer, show_time
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.studies.compare import trigger_row
from ncs_sim.studies.execution.context import run_study
from ncs_sim.studies.execution.runner import Case, Runner, refuse_if_all_bad
from ncs_sim.studies.execution.tasks import caught_warnings
from ncs_sim.studies.grid import as_data
from ncs_sim.studies.mechanisms import as_flag, as_list, with_triggers
from ncs_sim.studies.metrics import Row
from ncs_sim.studies.seeds import CONFIDENCE, check_size, over_seeds, seed_list
from ncs_sim.studies.study import Study, study_source
from ncs_sim.studies.tradeoff.parameters import (
    MOST_POINTS,
    Parameter,
    Values,
    read_parameters,
    rounded,
)
from ncs_sim.studies.tradeoff.search import RangeSearch

DEFAULT_POINTS = 7
_GUARD, _MOST_LISTED = 5, 6


class Tradeoff(Study):
    """What `tradeoff` returns. Its summary's `curves` holds the statistics of each point."""

    kind = "tradeoff"


def tradeoff(
    scenario: Scenario | str | os.PathLike[str],
    triggers: Iterable[object],
    *,
    ranges: Mapping[str, object] | None = None,
    points: int = DEFAULT_POINTS,
    seeds: int | Iterable[int] = 3,
    jobs: int = 1,
    cluster: str | None = None,
    out: Folder | None = None,
    figures: str | None = "png",
) -> Tradeoff:
    """Sweep the main parameter of each trigger, to draw cost against load as one curve for each.

    Periodic sampling is the reference, and is added if it is not among the triggers.

    Args:
        scenario: A `Scenario`, a file name, or the name of a shipped example.
        triggers: Kinds, tables or objects of your own, as for `compare`.
        ranges: What to sweep, by "LABEL.KEY", where the key may be an attribute of your object.
            Give a list of values, text such as "5 ms..0.2 s", or "auto" to have the range found.
            A trigger that is not named here has its main parameter's range found.
        points: About how many points a curve gets, unless you list its values.
        seeds: How many seeds, counted from the scenario's own, or a list of them.
        jobs: How many processes run the study; -1 takes every core.
        cluster: The address of a Dask scheduler, whose workers then run it.
        out: A folder to save the result in. With it, an interrupted study resumes.
        figures: "png", "pdf", "svg" or None, for the figures in `out`.

    Returns:
        A study whose rows are those of `compare`, with `parameter` and `value` in SI units.

    Example:
        >>> ranges = {"periodic.period": ["50 ms", "100 ms"], "etc-relative.sigma": [0.1, 0.2]}
        >>> study = ncs_sim.tradeoff("tabuada", ["etc-relative"], ranges=ranges, seeds=1)
        >>> list(study.rows["value"])
        [0.05, 0.1, 0.1, 0.2]
    """
    base, given = as_scenario(scenario), as_list(triggers)
    with under("points"):
        if not 2 <= (points := parse_integer(points)) <= MOST_POINTS:
            raise ScenarioError(f"{points} is out of range; give 2 to {MOST_POINTS}")
    with caught_warnings() as messages:
        parameters = read_parameters(given, ranges, points, base)
    listed = seed_list(seeds, base.seed)
    check_size(sum(len(each.given or range(points)) for each in parameters) * len(listed))

    def work(runner: Runner) -> Tradeoff:
        runner.note(messages)
        curves = _Tracer(runner, base, listed, points).trace(parameters)
        rows = [[_rows(base, curve, point) for point in curve.in_order()] for curve in curves]
        fields = {
            "seeds": listed,
            "confidence": CONFIDENCE,
            "curves": [_statistics(*pair) for pair in zip(curves, rows, strict=True)],
            "warnings": runner.warnings(),
        }
        options = {"ranges": as_data(ranges), "points": points, "seeds": listed}
        kinds = None if ranges else as_flag(given)
        flags = kinds and [*kinds, "--points", str(points)]
        source = study_source(base, "tradeoff", given, options, flags)
        return Tradeoff._of(fields, [row for each in rows for at in each for row in at], source)

    return run_study(Tradeoff, work, jobs, cluster, out, figures)


@dataclass
class _Setting:
    """One point of a curve."""

    values: Values
    case: Case
    answers: dict[int, Row] = field(default_factory=dict)
    """By seed."""


@dataclass
class _Sweep:
    """One curve while it is traced."""

    parameter: Parameter
    search: RangeSearch | None
    start: Values = ()
    settings: dict[Values, _Setting] = field(default_factory=dict)
    min_intervals: Values = ()
    """Those that the study had to add."""

    def in_order(self) -> list[_Setting]:
        return [self.settings[values] for values in sorted(self.settings)]


class _Tracer:
    """Finds all ranges with the first seed, a round at a time, and then runs the other seeds."""

    def __init__(self, runner: Runner, base: Scenario, seeds: list[int], points: int) -> None:
        self._runner, self._base, self._seeds, self._points = runner, base, seeds, points

    def trace(self, parameters: list[Parameter]) -> list[_Sweep]:
        curves = [self._begin(parameter) for parameter in parameters]
        reference = next(each for each in curves if each.parameter.mechanism.kind == "periodic")
        first, rate = self._seeds[0], None
        while wanted := [
            (curve.search, factor, self._setting(curve, _scaled(curve.start, factor)))
            for curve in curves
            if curve.search is not None
            for factor in curve.search.wanted(rate)
        ]:
            self._run("finding the ranges", [setting for _, _, setting in wanted], [first])
            for search, factor, setting in wanted:
                search.add(factor, setting.answers[first]["row"])
            curves = [self._guarded(curve, reference) for curve in curves]
            if reference.search is not None:
                rate = reference.settings[reference.start].answers[first]["row"]["sample_rate"]
        settings = [setting for curve in curves for setting in curve.in_order()]
        self._run("tracing the curves", settings, self._seeds)
        refuse_if_all_bad([setting.answers[first] for setting in settings])
        return curves

    def _guarded(self, curve: _Sweep, reference: _Sweep) -> _Sweep:
        """A curve begun anew with a `min_interval`, if its trigger has sampled infinitely fast."""
        rows = (answer["row"] for each in curve.in_order() for answer in each.answers.values())
        if not (curve.parameter.lacks_min_interval and any(r["status"] == "zeno" for r in rows)):
            return curve
        periods = reference.start or max(reference.settings)
        times = tuple(float(f"{period / _GUARD:.2g}") for period in periods)
        listed = ", ".join(dict.fromkeys(map(show_time, times[:_MOST_LISTED])))
        self._runner.note(
            [
                f"{curve.parameter.mechanism.label} sampled infinitely fast, so its whole curve "
                f"has a min_interval of a fifth of the periodic reference ({listed}"
                f"{', ...' * (len(times) > _MOST_LISTED)}); state min_interval to choose another"
            ]
        )
        guarded = self._begin(curve.parameter.with_min_intervals(times))
        guarded.min_intervals = times
        return guarded

    def _begin(self, parameter: Parameter) -> _Sweep:
        loops = self._base.loops
        if parameter.name is None or parameter.given is not None:
            curve = _Sweep(parameter, None)
            for values in [(value,) * len(loops) for value in parameter.given or ()] or [()]:
                self._setting(curve, values)
            return curve
        pilot: Mapping[str, Row] = {}
        if parameter.needs_pilot:
            case = self._runner.prepare(partial(self._with, parameter.mechanism.triggers))
            (answer,) = self._runner.answers("starting", [(case, self._seeds[0])], "is a guess")
            pilot = answer.get("entries", {})
        # A little shorter, so that rounding never takes a certified interval past its proof.
        shrink = 0.995 if parameter.needs_pilot else 1
        start = tuple(rounded(shrink * value, value) for value in parameter.start(loops, pilot))
        return _Sweep(parameter, RangeSearch(self._points), start)

    def _with(self, triggers: list[object]) -> Scenario:
        return with_triggers(self._base, triggers, certify=True)

    def _setting(self, curve: _Sweep, values: Values) -> _Setting:
        if values not in curve.settings:
            case = self._runner.prepare(lambda: self._with(curve.parameter.triggers(values)))
            curve.settings[values] = _Setting(values, case)
        return curve.settings[values]

    def _run(self, title: str, settings: list[_Setting], seeds: list[int]) -> None:
        missing = [(each, seed) for each in settings for seed in seeds if seed not in each.answers]
        runs = [(setting.case, seed) for setting, seed in missing]
        # The ends of a range are meant to go past what can be proved.
        answers = self._runner.answers(title, runs, mute="certificate")
        for (setting, seed), answer in zip(missing, answers, strict=True):
            setting.answers[seed] = answer


def _scaled(start: Values, factor: float) -> Values:
    return tuple(rounded(value * factor, value) for value in start)


def _rows(base: Scenario, curve: _Sweep, setting: _Setting) -> list[Row]:
    parameter = curve.parameter
    swept = {"parameter": parameter.name, "value": next(iter(setting.values), None)}
    if len(base.loops) > 1:
        names = (f"value[{loop.name}]" for loop in base.loops)
        swept |= dict(zip(names, setting.values, strict=False))
    rows = (
        trigger_row(base, parameter.mechanism, False, seed, answer)
        for seed, answer in setting.answers.items()
    )
    return [{"trigger": row["trigger"], **swept, **row} for row in rows]


def _statistics(curve: _Sweep, rows: list[list[Row]]) -> Row:
    mechanism = curve.parameter.mechanism
    return {
        "trigger": mechanism.label,
        "label": mechanism.short_label,
        "kind": mechanism.kind,
        "parameter": curve.parameter.name,
        "same_in_all_loops": all(len(set(values)) <= 1 for values in curve.settings),
        "added_min_intervals": list(curve.min_intervals),
        "points": [{"value": each[0]["value"], **over_seeds(each)} for each in rows],
    }
