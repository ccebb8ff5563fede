"""A verdict's tables: one row for each [[loops]] entry, and the traffic that has least room."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ncs_sim.admission.verdict import EntryVerdict, LoopVerdict, Verdict
from ncs_sim.report.tables import MISSING, Table, seconds, shortened
from ncs_sim.report.verdict.words import bound, limit, loss_limit

_MOST_ENTRIES, _MOST_SOURCES = 25, 8
_LOOP_COLUMNS = (
    *("loop", "answer", "worst delay", "tolerated delay", "fall-back"),
    *("period", "longest period", "tolerated loss"),
)


class Sender(NamedTuple):
    """A source of traffic, or one of its messages. Times are in seconds."""

    name: str
    id: int | None
    period: float | None
    deadline: float | str | None
    worst_delay: float | None
    reason: str = ""

    @property
    def due(self) -> float | None:
        """Its deadline, or else its period."""
        return self.period if isinstance(self.deadline, str | None) else self.deadline

    @property
    def share_used(self) -> float:
        return math.inf if self.worst_delay is None else self.worst_delay / (self.due or math.inf)


def verdict_tables(verdict: Verdict) -> list[Table]:
    """The overview."""
    tables = [
        _entries(verdict),
        _senders("Traffic", sources(verdict), _MOST_SOURCES),
        _senders("Messages", messages(verdict), _MOST_SOURCES),
    ]
    return [table for table in tables if table.rows]


def detail_tables(verdict: Verdict) -> list[Table]:
    """Every copy and every message, where the overview leaves some out."""
    tables = []
    if len(verdict.loops) > min(len(verdict.entries), _MOST_ENTRIES):
        rows = [[shortened(x.name), x.stability, *_figures(x)] for x in verdict.loops]
        tables.append(_table("Every loop", _LOOP_COLUMNS, rows, []))
    for title, senders in (
        ("Every source", sources(verdict)),
        ("Every message", messages(verdict)),
    ):
        if len(senders) > _MOST_SOURCES:
            tables.append(_senders(title, senders, len(senders)))
    return tables


def _table(title: str, columns: Sequence[str], rows: list[list[str]], notes: list[str]) -> Table:
    """Without the columns that hold nothing."""
    kept = [
        k
        for k, column in enumerate(columns)
        if column == "worst delay" or any(row[k] != MISSING for row in rows)
    ]
    return Table(title, [columns[k] for k in kept], [[row[k] for k in kept] for row in rows], notes)


def _entries(verdict: Verdict) -> Table:
    entries, notes = list(verdict.entries), []
    if len(entries) > _MOST_ENTRIES:
        notes.append(f"These are {_MOST_ENTRIES} of {len(entries):,} entries, the failing first.")
        entries = sorted(entries, key=lambda entry: entry.worst.certified)[:_MOST_ENTRIES]
    pooled = [entry for entry in entries if len(entry.loops) > 1]
    if pooled:
        worst = ", ".join(shortened(entry.worst.name) for entry in pooled)
        notes.append(f"A row with × gives the figures of its worst copy: {worst}.")
    if any(entry.worst.has_local_margins for entry in entries):
        notes.append(
            "A nonlinear loop that is not certified has margins near its equilibrium only."
        )
    if any(entry.worst.certified and (entry.worst.margin or 0) < 0 for entry in entries):
        notes.append(
            "The tolerated delay is for delays that vary from 0 up to it, and is at most one "
            "period. A delay that varies less can be proved beyond it, as here."
        )
    passed = sum(loop.certified for loop in verdict.loops)
    title = f"Loops: {passed:,} of {len(verdict.loops):,} certified"
    return _table(title, _LOOP_COLUMNS, [_entry_row(entry) for entry in entries], notes)


def _entry_row(entry: EntryVerdict) -> list[str]:
    worst, copies = entry.worst, len(entry.loops)
    alike = sum(loop.stability == worst.stability for loop in entry.loops)
    return [
        shortened(entry.name) + (f" ×{copies}" if copies > 1 else ""),
        worst.stability + (f" ×{alike}" if alike < copies else ""),
        *_figures(worst),
    ]


def _figures(loop: LoopVerdict) -> list[str]:
    margins, proof = loop.margins, loop.certificate
    return [
        bound(loop.worst_delay),
        limit(margins.tolerated_delay),
        limit(proof.fallback_interval if proof and loop.period is None else None),
        seconds(loop.period),
        limit(margins.longest_period),
        loss_limit(margins.tolerated_loss),
    ]


def sources(verdict: Verdict) -> list[Sender]:
    """The traffic's sources, each with the worst delay of all its messages."""
    return [
        Sender(x["name"], None, x["period"], x["deadline"], x["worst_delay"], x["reason"])
        for x in verdict.traffic
    ]


def messages(verdict: Verdict) -> list[Sender]:
    """The messages of the traffic that comes from files."""
    return [
        Sender(x["name"], x["id"], x["period"], source["deadline"], x["worst_delay"])
        for source in verdict.traffic
        for x in source.get("messages", ())
    ]


def _senders(title: str, senders: Sequence[Sender], most: int) -> Table:
    if len(senders) > most:
        title += f": the {most} of {len(senders):,} with the least room"
        senders = sorted(senders, key=lambda sender: -sender.share_used)[:most]
    rows = [
        [
            shortened(sender.name, 28),
            MISSING if sender.id is None else f"0x{sender.id:X}",
            seconds(sender.period),
            seconds(sender.due if sender.deadline else None),
            bound(sender.worst_delay),
            MISSING if not sender.due else "yes" if sender.share_used <= 1 else "not proved",
        ]
        for sender in senders
    ]
    unbounded = [sender for sender in senders if sender.reason]
    notes = [f"{shortened(x.name, 60)}: no bound: {x.reason}." for x in unbounded[:1]]
    columns = ("name", "id", "period", "deadline", "worst delay", "in time")
    return _table(title, columns, rows, notes)
