"""The files that every command writes: CSV tables, figures, the scenario and the report."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.report.page import Picture, Source, render_page
from ncs_sim.report.tables import Table
from ncs_sim.scenario.files import as_toml, parse_toml
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.storage.folder import Draft

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "pdf", "svg")
_ROWS_AT_ONCE = 50_000
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _inert(text: str) -> str:
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write_csv(path: Path, frame: "pd.DataFrame | Iterable[pd.DataFrame]") -> None:
    """UTF-8 CSV with a header and no index. Floats keep every digit, and a missing value is empty.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. A long table may
    come in parts with the same columns.
    """
    import pandas as pd

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        for number, part in enumerate([frame] if isinstance(frame, pd.DataFrame) else frame):
            if not number:
                writer.writerow([_inert(str(name)) for name in part.columns])
            for first in range(0, len(part), _ROWS_AT_ONCE):
                columns = part.iloc[first : first + _ROWS_AT_ONCE].items()
                writer.writerows(zip(*(_cells(column) for _, column in columns), strict=True))


def _cells(column: "pd.Series") -> list[Any]:
    cells = column.to_numpy(dtype=object, copy=True)
    cells[column.isna().to_numpy()] = None
    if column.dtype.kind in "biuf":
        return cells.tolist()
    texts = {cell: _inert(cell) for cell in {cell for cell in cells if isinstance(cell, str)}}
    return [texts[cell] if isinstance(cell, str) else cell for cell in cells]


def figure_format(figures: str | None) -> str | None:
    """Check a user's choice of "png", "pdf", "svg" or None, in any letter case."""
    if figures is None:
        return None
    if (chosen := str(figures).lower().lstrip(".")) not in FIGURE_FORMATS:
        hint = suggest(chosen, FIGURE_FORMATS)
        raise ScenarioError(f"{shown(figures)} is no figure format; {hint}", "figures")
    return chosen


def write_figures(
    out: Draft, figures: Iterable[tuple[str, str, "Figure"]], file_format: str
) -> list[Picture]:
    """Write each (name, caption, figure) as name.png, say. Returns the pictures for the report."""
    from ncs_sim.report.style import figure_bytes

    pictures = []
    for name, caption, figure in figures:
        png = figure_bytes(figure, "png")
        data = png if file_format == "png" else figure_bytes(figure, file_format)
        out.path(f"{name}.{file_format}").write_bytes(data)
        pictures.append(Picture(caption, png))
    return pictures


def source_of(scenario: Scenario, command: str) -> Source:
    """What reproduces a result. `command` is such as "ncs-sim run scenario.toml"."""
    text, whole = as_toml(scenario)
    return Source(text, whole, scenario.seed, command, scenario.description)


def scenario_of(source: Source) -> Scenario | None:
    """The inverse of `source_of`; None if the scenario needs Python objects or missing files."""
    try:
        return Scenario(**parse_toml(source.scenario)) if source.whole else None
    except ScenarioError:
        return None


def write_report(
    out: Draft,
    title: str,
    summary: dict[str, Any],
    source: Source,
    tables: Sequence[Table],
    pictures: Sequence[Picture] = (),
    explanation: str = "",
) -> None:
    """The three files of every kind of result: summary.json, scenario.toml and report.html."""
    out.json("summary.json", summary)
    out.text("scenario.toml", source.scenario)
    out.text("report.html", render_page(title, source, tables, pictures, explanation))
