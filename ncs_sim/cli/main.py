"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import io
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import ncs_sim
from ncs_sim.cli import options, terminal
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.summary import Summary

if TYPE_CHECKING:
    from ncs_sim.report.findings import Findings
    from ncs_sim.studies.study import Study

app = typer.Typer(
    help="Simulate control loops that share a network, and prove them stable.",
    epilog="Start with: ncs-sim run demo",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ncs-sim {ncs_sim.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the shipped scenarios, or print one."""
    import tomllib

    from ncs_sim.core.examples import example_path, example_paths

    if name is None:
        for known, path in example_paths().items():
            terminal.output(f"{known:20}{tomllib.loads(path.read_text('utf-8'))['description']}")
        return
    with terminal.working():
        found = example_path(name.removesuffix(".toml"))
        if found is None:
            raise ScenarioError(f"{shown(name)} is no example; {suggest(name, example_paths())}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # a redirected copy is whole in any locale
    terminal.output(found.read_text("utf-8").removesuffix("\n"))


def _load(file: str, changes: list[str] | None, allow_fmu: bool) -> "ncs_sim.Scenario":
    return ncs_sim.load(file, options.settings(changes), allow_fmu=allow_fmu)


def _show(
    summary: Callable[[], Summary],
    findings: Callable[[], "Findings"],
    details: bool,
    as_json: bool,
    out: Path | None,
) -> None:
    if as_json:
        terminal.print_json(summary())
    else:
        terminal.print_findings(findings(), details)
    if out is not None:
        terminal.say(f"Wrote {out / 'report.html'} and the files beside it.")


def _show_study(study: "Study", details: bool, as_json: bool, out: Path | None) -> None:
    from ncs_sim.report.study.outputs import study_findings

    _show(study.summary, partial(study_findings, study), details, as_json, out)


@app.command()
def run(
    file: options.File,
    seed: Annotated[int | None, typer.Option(metavar="N", help="In place of the file's.")] = None,
    changes: options.Set = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    summary_only: Annotated[
        bool, typer.Option("--summary-only", help="Keep no trajectories, for very long runs.")
    ] = False,
    details: options.Details = False,
    as_json: options.Json = False,
    allow_fmu: options.AllowFmu = False,
) -> None:
    """Simulate a scenario, and print its metrics."""
    from ncs_sim.report.run.answer import run_findings

    with terminal.working(file):
        scenario = _load(file, changes, allow_fmu)
        form = options.figures(figures)
        if out is not None:
            from ncs_sim.report.run.outputs import file_names
            from ncs_sim.storage.folder import check_folder

            check_folder(out, file_names(form, summary_only))
        result = ncs_sim.simulate(scenario, seed, summary_only=summary_only)
        if out is not None:
            result.save(out, figures=form)
    _show(result.summary, partial(run_findings, result), details, as_json, out)


@app.command()
def certify(
    file: options.File,
    changes: options.Set = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    details: options.Details = False,
    as_json: options.Json = False,
    allow_fmu: options.AllowFmu = False,
) -> None:
    """Prove every loop stable on its network, or say why not."""
    from ncs_sim.report.verdict.findings import verdict_findings
    from ncs_sim.storage.folder import check_folder

    with terminal.working(file):
        scenario = _load(file, changes, allow_fmu)
        form = options.figures(figures)
        if out is not None:
            check_folder(out)
        verdict = ncs_sim.certify(scenario)
        if out is not None:
            verdict.save(out, form)
    _show(verdict.summary, partial(verdict_findings, verdict), details, as_json, out)
    raise typer.Exit(0 if verdict.certified else 1)


@app.command()
def compare(
    file: options.File,
    triggers: options.Triggers,
    changes: options.Set = None,
    seeds: options.Seeds = 5,
    jobs: options.Jobs = 1,
    cluster: options.Cluster = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    details: options.Details = False,
    as_json: options.Json = False,
    allow_fmu: options.AllowFmu = False,
) -> None:
    """Run a scenario under several triggers, on the same random draws."""
    with terminal.working(file):
        study = ncs_sim.compare(
            _load(file, changes, allow_fmu),
            options.triggers(triggers),
            seeds=seeds,
            jobs=jobs,
            cluster=cluster,
            out=out,
            figures=options.figures(figures),
        )
    _show_study(study, details, as_json, out)


@app.command()
def tradeoff(
    file: options.File,
    triggers: options.Triggers,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range", metavar="KIND.KEY=LOW..HIGH", help="What to sweep; or give V1,V2... or auto."
        ),
    ] = None,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="About how many points a curve gets.")
    ] = None,
    changes: options.Set = None,
    seeds: options.Seeds = 3,
    jobs: options.Jobs = 1,
    cluster: options.Cluster = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    details: options.Details = False,
    as_json: options.Json = False,
    allow_fmu: options.AllowFmu = False,
) -> None:
    """Draw cost against load, as one curve for each trigger."""
    with terminal.working(file):
        study = ncs_sim.tradeoff(
            _load(file, changes, allow_fmu),
            options.triggers(triggers),
            ranges=options.ranges(ranges),
            seeds=seeds,
            jobs=jobs,
            cluster=cluster,
            out=out,
            figures=options.figures(figures),
            **({} if points is None else {"points": points}),
        )
    _show_study(study, details, as_json, out)


@app.command()
def sweep(
    file: options.File,
    grid: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=V1,V2...", help="One axis of the grid."),
    ] = None,
    seeds: options.Seeds = 1,
    jobs: options.Jobs = 1,
    cluster: options.Cluster = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    details: options.Details = False,
    as_json: options.Json = False,
    allow_fmu: options.AllowFmu = False,
) -> None:
    """Run a grid of settings. With --out, an interrupted sweep resumes."""
    from ncs_sim.core.settings import files_relative_to

    with terminal.working(file), files_relative_to(Path(file).parent):
        study = ncs_sim.sweep(
            _load(file, None, allow_fmu),
            options.grid(grid),
            seeds=seeds,
            jobs=jobs,
            cluster=cluster,
            out=out,
            figures=options.figures(figures),
        )
    _show_study(study, details, as_json, out)


@app.command()
def capacity(
    file: options.File,
    loop: Annotated[
        str | None, typer.Option(metavar="NAME", help="The loop to copy, if there are several.")
    ] = None,
    changes: options.Set = None,
    cost_limit: Annotated[
        float | None, typer.Option(metavar="COST", help="The most that one copy may cost.")
    ] = None,
    max_count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Where the search stops.")
    ] = None,
    seeds: options.Seeds = 1,
    jobs: options.Jobs = 1,
    cluster: options.Cluster = None,
    out: options.Out = None,
    figures: options.Figures = "png",
    details: options.Details = False,
    as_json: options.Json = False,
    allow_fmu: options.AllowFmu = False,
) -> None:
    """Find how many copies of a loop the network carries."""
    with terminal.working(file):
        study = ncs_sim.capacity(
            _load(file, changes, allow_fmu),
            loop,
            cost_limit=cost_limit,
            seeds=seeds,
            jobs=jobs,
            cluster=cluster,
            out=out,
            figures=options.figures(figures),
            **({} if max_count is None else {"max_count": max_count}),
        )
    _show_study(study, details, as_json, out)


def main() -> None:
    # The matrices are tiny, so a pool of threads only costs time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.stdout = sys.stdout or io.StringIO()  # None if the caller closed it
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    app(prog_name="ncs-sim")
