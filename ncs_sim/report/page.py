"""The HTML report: one file that asks the network for nothing, and tables for Jupyter."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from ncs_sim.core.version import __version__
from ncs_sim.report.tables import Table

if TYPE_CHECKING:
    import jinja2


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class Source:
    """What reproduces a result. `whole` is False if the `scenario` text names Python objects."""

    scenario: str
    whole: bool
    seed: int
    command: str
    description: str = ""
    version: str = __version__


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("ncs_sim.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render_page(
    title: str,
    source: Source,
    tables: Sequence[Table],
    pictures: Sequence[Picture] = (),
    explanation: str = "",
) -> str:
    """A whole report. `explanation` is plain text whose lines and indents are kept."""
    page = _templates().get_template("page.html")
    return page.render(
        title=title, source=source, tables=tables, pictures=pictures, explanation=explanation
    )


def render_tables(tables: Sequence[Table]) -> str:
    """Tables and their notes as a fragment without a style sheet, for `_repr_html_`."""
    return _templates().get_template("tables.html").render(tables=tables)
