"""Kept until the verdict's report has moved."""

from typing import Any

from ncs_sim.report import export
from ncs_sim.report.findings import Findings
from ncs_sim.scenario.source import source_of as source_of


def write_report(
    out: Any, title: str, summary: Any, source: Any, tables: Any, explanation: str
) -> None:
    export.write_report(out, summary, source, Findings(title, [], (), tables, (), explanation))
