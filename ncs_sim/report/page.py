"""The HTML report: one file that asks the network for nothing, and tables for Jupyter."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from ncs_sim.report.findings import Findings
from ncs_sim.scenario.source import Source

if TYPE_CHECKING:
    import jinja2


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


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


def render(template: str, **values: object) -> str:
    return "".join(render_in_parts(template, **values))


def render_in_parts(template: str, **values: object) -> Iterator[str]:
    return _templates().get_template(template).generate(**values)


def render_page(
    findings: Findings, source: Source, pictures: Sequence[Picture] = (), explorer: str = ""
) -> str:
    """A whole report. The first picture is the main one. `explorer` names a page beside it."""
    return render(
        "page.html", findings=findings, source=source, pictures=pictures, explorer=explorer
    )


def render_findings(findings: Findings) -> str:
    """The answer and its tables, as a fragment without a style sheet, for `_repr_html_`."""
    return render("fragment.html", findings=findings)
