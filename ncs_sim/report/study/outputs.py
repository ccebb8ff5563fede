"""What a study's `plot`, `save`, exports and display do. matplotlib is imported only to draw."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from ncs_sim.core.folders import Folder
from ncs_sim.report.export import figure_format, write_report
from ncs_sim.report.findings import Drawing, Findings
from ncs_sim.report.markup import as_latex, as_markdown
from ncs_sim.report.page import render_findings
from ncs_sim.report.study import capacity, compare, sweep, tradeoff
from ncs_sim.report.study.cells import Naming, whole
from ncs_sim.report.tables import Table, shortened
from ncs_sim.storage import folder as folders
from ncs_sim.storage.study import FILES, write_study
from ncs_sim.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FINDINGS = {
    "compare": compare.findings,
    "sweep": sweep.findings,
    "capacity": capacity.findings,
    "tradeoff": tradeoff.findings,
}
_FIGURES = {
    "compare": ("cost-against-load", "metrics"),
    "sweep": ("curves", "heat-maps"),
    "capacity": ("capacity",),
    "tradeoff": ("tradeoff",),
}
_MARKDOWN, _LATEX = "tables.md", "tables.tex"

journal_path = folders.journal_path


def study_findings(study: Study, name: Naming = shortened) -> Findings:
    return _FINDINGS[study.kind](study.summary(), name)


def _drawings(study: Study, **options: Sequence[str] | None) -> list[Drawing]:
    figures = import_module(f"{__package__}.{study.kind}_figures")
    return figures.drawings(study.summary(), **options)


def _whole_tables(study: Study) -> list[Table]:
    findings = study_findings(study, whole)
    return [*findings.tables, *findings.details]


def plot_study(study: Study, **options: Sequence[str] | None) -> "Figure":
    return _drawings(study, **options)[0].draw(True)


def study_markdown(study: Study) -> str:
    return as_markdown(_whole_tables(study))


def study_latex(study: Study) -> str:
    return as_latex(_whole_tables(study))


def study_html(study: Study) -> str:
    return render_findings(study_findings(study))


def check_output(kind: str, folder: Folder | None, figures: str | None) -> None:
    """Raise now, before the runs, the ScenarioError that saving would raise after them."""
    ending = figure_format(figures)
    if folder is not None:
        pictures = [f"{name}.{ending}" for name in _FIGURES[kind] if ending]
        folders.check_folder(folder, [*FILES, _MARKDOWN, _LATEX, *pictures])


def save_study(study: Study, folder: Folder, figures: str | None) -> Path:
    ending, tables = figure_format(figures), _whole_tables(study)
    with folders.writing(folder, study.kind) as out:
        write_study(out, study)
        out.text(_MARKDOWN, as_markdown(tables))
        out.text(_LATEX, as_latex(tables))
        drawings = _drawings(study) if ending else []
        write_report(out, study.summary(), study.source, study_findings(study), drawings, ending)
    return Path(folder).expanduser()
