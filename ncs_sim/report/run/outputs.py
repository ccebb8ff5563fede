"""What a result's `plot`, `save` and display do. matplotlib is imported only to draw."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ncs_sim.core.folders import Folder
from ncs_sim.report.export import figure_format, write_report
from ncs_sim.report.page import render_findings
from ncs_sim.report.run.answer import run_findings
from ncs_sim.report.run.captions import CAPTIONS, FROM_THE_SUMMARY
from ncs_sim.results.result import Result
from ncs_sim.storage.folder import check_folder, writing
from ncs_sim.storage.run import RECORD, TABLES, write_run
from ncs_sim.storage.spool import spooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXPLORER = "explore.html"


def file_names(figures: str | None = "png", summary_only: bool = False) -> list[str]:
    """The files that a run may write beside the usual three, for `check_folder`."""
    ending = figure_format(figures)
    tables, drawings = ((), FROM_THE_SUMMARY) if summary_only else (TABLES, tuple(CAPTIONS))
    explorer = [EXPLORER] if ending and not summary_only else []
    return [RECORD, *tables, *explorer, *(f"{name}.{ending}" for name in drawings if ending)]


def plot_run(
    result: Result,
    name: str | None,
    loops: str | Iterable[str] | None,
    start: float | str | None,
    stop: float | str | None,
) -> "Figure":
    from ncs_sim.report.run.figures import plot

    return plot(result, name, loops, start, stop)


def save_run(result: Result, folder: Folder, figures: str | None) -> Path:
    ending, findings = figure_format(figures), run_findings(result)
    check_folder(folder, file_names(None, result.summary_only))
    with writing(folder, "run") as out, spooled(result, out) as spool:
        write_run(out, spool)
        if ending is None:
            write_report(out, result.summary(), result.source, findings)
        else:
            from ncs_sim.report.run.explorer import render_explorer
            from ncs_sim.report.run.figures import every_drawing

            if explorer := "" if result.summary_only else EXPLORER:
                out.text(explorer, render_explorer(spool.result))
            drawings = every_drawing(spool.result)
            write_report(out, result.summary(), result.source, findings, drawings, ending, explorer)
    return Path(folder).expanduser()


def run_html(result: Result) -> str:
    return render_findings(run_findings(result))
