"""The files that every command writes: the summary, the scenario, figures and the report."""

from collections.abc import Iterable

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.summary import Summary
from ncs_sim.report.findings import Drawing, Findings
from ncs_sim.report.page import Picture, render_page
from ncs_sim.scenario.source import Source
from ncs_sim.storage.folder import Draft

_FIGURE_FORMATS = ("png", "pdf", "svg", "none")


def figure_format(figures: str | None, key: str = "figures") -> str | None:
    """Check a user's choice of "png", "pdf", "svg" or none, in any letter case."""
    if (chosen := str(figures).strip().lower().lstrip(".")) not in _FIGURE_FORMATS:
        hint = suggest(chosen, _FIGURE_FORMATS)
        raise ScenarioError(f"{shown(figures)} is no figure format; {hint}", key)
    return None if chosen == "none" else chosen


def write_report(
    out: Draft,
    summary: Summary,
    source: Source,
    findings: Findings,
    drawings: Iterable[Drawing] = (),
    figures: str | None = None,
    explorer: str = "",
) -> None:
    """The first of `drawings` is the main figure. With `figures` = None, none is drawn."""
    ending = figure_format(figures)
    pictures = [_write_figure(out, drawing, ending) for drawing in drawings] if ending else []
    out.json("summary.json", summary)
    out.text("scenario.toml", source.scenario)
    out.text("report.html", render_page(findings, source, pictures, explorer))


def _write_figure(out: Draft, drawing: Drawing, ending: str) -> Picture:
    from ncs_sim.report.style import figure_bytes

    figure = drawing.draw(False)
    png = figure_bytes(figure, "png")
    data = png if ending == "png" else figure_bytes(figure, ending)
    out.path(f"{drawing.name}.{ending}").write_bytes(data)
    figure.clear()  # its cycles would keep every curve until the next full collection
    return Picture(drawing.caption, png)
