"""What a verdict's `explain`, `save` and display do. matplotlib is imported only to draw."""

from collections.abc import Iterable
from pathlib import Path

from ncs_sim.admission.verdict import Verdict
from ncs_sim.core.folders import Folder
from ncs_sim.report.export import figure_format, write_report
from ncs_sim.report.findings import Drawing, Findings
from ncs_sim.report.page import render_findings
from ncs_sim.report.verdict.tables import detail_tables, verdict_tables
from ncs_sim.report.verdict.words import answer, entry_paragraph, last_lines
from ncs_sim.storage.folder import writing
from ncs_sim.storage.verdict import write_verdict

_MOST_PARAGRAPHS = 8


def verdict_findings(verdict: Verdict) -> Findings:
    word = "yes" if verdict.certified else "no"
    return Findings(
        title=f"Certified: {word}" if verdict.loops else "Worst-case delays",
        answer=answer(verdict),
        warnings=verdict.warnings,
        tables=verdict_tables(verdict),
        details=detail_tables(verdict),
        explanation=_paragraphs(verdict, _MOST_PARAGRAPHS),
    )


def explanation(verdict: Verdict) -> str:
    parts = " ".join(answer(verdict)), _paragraphs(verdict, len(verdict.entries))
    return "\n\n".join(filter(None, parts))


def _paragraphs(verdict: Verdict, most: int) -> str:
    entries = list(verdict.entries)
    if len(entries) > most:
        entries = sorted(entries, key=lambda entry: entry.worst.certified)[:most]
    paragraphs = [entry_paragraph(entry) for entry in entries]
    if more := len(verdict.entries) - len(entries):
        paragraphs.append(f"The JSON summary has the other {more:,} entries.")
    return "\n\n".join(filter(None, [*paragraphs, "\n".join(last_lines(verdict))]))


def save_verdict(verdict: Verdict, folder: Folder, figures: str | None) -> Path:
    ending = figure_format(figures)
    drawings: Iterable[Drawing] = ()
    if ending:
        from ncs_sim.report.verdict.figures import verdict_drawings

        drawings = verdict_drawings(verdict)
    with writing(folder, "certify") as out:
        write_verdict(out, verdict, with_maps=bool(ending))
        findings = verdict_findings(verdict)
        write_report(out, verdict.summary(), verdict.source, findings, drawings, ending)
    return Path(folder).expanduser()


def verdict_html(verdict: Verdict) -> str:
    return render_findings(verdict_findings(verdict))
