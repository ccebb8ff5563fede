"""The files that every command writes: CSV tables, figures, the scenario and the report."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.report.page import Picture, Source, render_page
from ncs_sim.report.tables import Table
from ncs_sim.results.folder import Draft
from ncs_sim.scenario.files import as_toml
from ncs_sim.scenario.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "pdf", "svg")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _inert(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def write_csv(path: Path, frame: "pd.DataFrame") -> None:
    """UTF-8 CSV with a header and no index. Floats keep every digit, and a missing value is empty.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    import pandas as pd

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([_inert(str(name)) for name in frame.columns])
        for first in range(0, len(frame), 50_000):
            columns = []
            for _, column in frame.iloc[first : first + 50_000].items():
                if not pd.api.types.is_numeric_dtype(column):
                    column = column.astype(object)
                cells = column.to_numpy(dtype=object, na_value=None, copy=True).tolist()
                columns.append(map(_inert, cells) if column.dtype == object else cells)
            writer.writerows(zip(*columns, strict=True))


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
