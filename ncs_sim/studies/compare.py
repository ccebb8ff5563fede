"""`compare`: one scenario under several triggers, each beside its fair baseline."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.folders import Folder
from ncs_sim.core.plain import finite
from ncs_sim.scenario.files import as_scenario
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.studies.baseline import matching_period
from ncs_sim.studies.execution.context import run_study
from ncs_sim.studies.execution.runner import Runner, refuse_if_all_bad
from ncs_sim.studies.mechanisms import StudiedTrigger, as_flag, read_mechanisms, with_triggers
from ncs_sim.studies.metrics import Row
from ncs_sim.studies.seeds import CONFIDENCE, check_size, estimate, over_seeds, seed_list
from ncs_sim.studies.study import Study, study_source


class Comparison(Study):
    """What `compare` returns. Its summary's `triggers` holds the means and confidence intervals."""

    kind = "compare"


def compare(
    scenario: Scenario | str | os.PathLike[str],
    triggers: Iterable[object],
    *,
    seeds: int | Iterable[int] = 5,
    jobs: int = 1,
    cluster: str | None = None,
    out: Folder | None = None,
    figures: str | None = "png",
) -> Comparison:
    """Run a scenario with each of several triggers in every loop, on the same random draws.

    Each trigger that is not periodic gets a baseline: periodic sampling at the same mean load.

    Args:
        scenario: A `Scenario`, a file name, or the name of a shipped example.
        triggers: Each is a kind, a table such as {"kind": "stc-fir", "window": 5}, or an object
            of your own. A table or an object may have a `label`.
        seeds: How many seeds, counted from the scenario's own, or a list of them.
        jobs: How many processes run the study; -1 takes every core.
        cluster: The address of a Dask scheduler, whose workers then run it.
        out: A folder to save the result in. With it, an interrupted study resumes.
        figures: "png", "pdf", "svg" or None, for the figures in `out`.

    Returns:
        A study with a row for each trigger and seed, and for each baseline.

    Example:
        >>> study = ncs_sim.compare("tabuada", ["etc-relative"], seeds=1)
        >>> list(study.rows["trigger"])
        ['etc-relative', 'periodic at the load of etc-relative']
    """
    base = as_scenario(scenario)
    mechanisms, listed = read_mechanisms(triggers, base), seed_list(seeds, base.seed)
    check_size(2 * len(mechanisms) * len(listed))
    # Where the certificate is found anyway, periods are checked against it too.
    build = partial(with_triggers, base, certify=any(each.certifies for each in mechanisms))

    def work(runner: Runner) -> Comparison:
        cases = [runner.prepare(partial(build, each.triggers)) for each in mechanisms]
        answers = runner.answers("comparing", list(product(cases, listed)))
        refuse_if_all_bad(answers)
        runs = list(zip(product(mechanisms, listed), answers, strict=True))
        matched = [
            (mechanism, seed, runner.prepare(partial(_baseline, build, base, answer)))
            for (mechanism, seed), answer in runs
            if mechanism.kind != "periodic"
        ]
        # The user chose neither their periods nor their proof, so a remedy would only mislead.
        baselines = runner.answers(
            "running baselines", [(case, seed) for _, seed, case in matched], mute="certificate"
        )

        groups: dict[tuple[str, bool], list[Row]] = {}
        for (mechanism, seed), answer in runs:
            row = trigger_row(base, mechanism, False, seed, answer)
            groups.setdefault((mechanism.label, False), []).append(row)
            if mechanism.kind != "periodic":
                groups.setdefault((mechanism.label, True), [])
        for (mechanism, seed, _), answer in zip(matched, baselines, strict=True):
            groups[mechanism.label, True].append(trigger_row(base, mechanism, True, seed, answer))

        short_labels = {each.label: each.short_label for each in mechanisms}
        fields = {
            "seeds": listed,
            "confidence": CONFIDENCE,
            "triggers": [
                {
                    **_statistics(rows, None if is_baseline else groups.get((label, True))),
                    "label": None if is_baseline else short_labels[label],
                }
                for (label, is_baseline), rows in groups.items()
            ],
            "warnings": runner.warnings(),
        }
        given = [each.given for each in mechanisms]
        source = study_source(base, "compare", given, {"seeds": listed}, as_flag(given))
        return Comparison._of(fields, [row for rows in groups.values() for row in rows], source)

    return run_study(Comparison, work, jobs, cluster, out, figures)


def _baseline(build: Callable[[list[object]], Scenario], base: Scenario, answer: Row) -> Scenario:
    if answer["row"]["error"]:
        raise ScenarioError("there is no load to match, because the mechanism's run failed")
    entries = answer["entries"]
    periods = [matching_period(loop, base.duration, entries[loop.name]) for loop in base.loops]
    return build([{"kind": "periodic", "period": period} for period in periods])


def trigger_row(
    base: Scenario, mechanism: StudiedTrigger, is_baseline: bool, seed: int, answer: Row
) -> Row:
    label, kind = mechanism.label, "periodic" if is_baseline else mechanism.kind
    periods = {}
    for loop in base.loops:
        entry = answer.get("entries", {}).get(loop.name, {})
        periods["period" if len(base.loops) == 1 else f"period[{loop.name}]"] = entry.get("period")
    return {
        "trigger": f"periodic at the load of {label}" if is_baseline else label,
        "kind": kind,
        "baseline_of": label if is_baseline else None,
        "seed": seed,
        **periods,
        **answer["row"],
    }


def _statistics(rows: list[Row], baselines: list[Row] | None) -> Row:
    """The ratio of costs is taken seed by seed, so the luck that both runs share cancels."""
    ratios = [
        finite(own["cost"] / other["cost"]) if own["cost"] is not None and other["cost"] else None
        for own, other in zip(rows, baselines or (), strict=False)
    ]
    periods = [key for key in rows[0] if key.partition("[")[0] == "period"]
    return {
        **{key: rows[0][key] for key in ("trigger", "kind", "baseline_of")},
        **over_seeds(rows),
        **{key: estimate([row[key] for row in rows]) for key in periods},
        "cost_ratio": estimate(ratios or [None]),
    }
