"""Summaries as tables of ready text, for the terminal and the report alike."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ncs_sim.core.units import show_time

MOST_ROWS = 25
MISSING = "–"
_MOST_NOTES = 8
_FIGURE = re.compile(r"[-+<≤≥]? ?\.?\d.*|–|")
_COPY = re.compile(r"(.+)-([1-9][0-9]{0,8})", re.S)

Entry = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """Cells are plain text with their units. They hold users' names, so never read them as markup.

    `notes` are sentences that go below the table.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = field(default_factory=list)

    @property
    def alignments(self) -> list[str]:
        """For each column, "right" if it holds figures, or else "left"."""
        return [
            "right" if all(_FIGURE.fullmatch(row[k]) for row in self.rows) else "left"
            for k in range(len(self.columns))
        ]


def shortened(name: str, longest: int = 18) -> str:
    """A name on one line. The end is kept, since it numbers the copies."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    tail = longest // 2 - 1
    return text if len(text) <= longest else f"{text[: longest - tail - 1]}…{text[-tail:]}"


def number(value: float | None) -> str:
    if value is None:
        return MISSING
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def ratio(value: float | None) -> str:
    """With enough digits to tell on which side of 1 it lies."""
    return f"{value:.7g}" if value is not None and number(value) == "1" else number(value)


def seconds(value: float | None) -> str:
    return MISSING if value is None else show_time(value)


def percent(share: float | None) -> str:
    if share is None:
        return MISSING
    return f"{100 * share:.1f} %" if share >= 0.01 or not share else f"{100 * share:.2g} %"


def bit_rate(rate: float) -> str:
    prefixes = (("G", 1e9), ("M", 1e6), ("k", 1e3))
    prefix, size = next((entry for entry in prefixes if rate >= entry[1]), ("", 1.0))
    return f"{rate / size:.4g} {prefix}bit/s"


def run_tables(summary: Entry) -> list[Table]:
    """The channel, links, loops, traffic and processors of a run, as far as it has them."""
    network = summary["network"]
    tables = [
        _channel(summary),
        _links(network.get("links", [])),
        *_loops(summary["loops"]),
        _traffic(summary["traffic"]),
        _processors(summary["processors"]),
    ]
    return [table for table in tables if table.rows]


def verdict_tables(summary: Entry) -> list[Table]:
    """Each loop's worst and tolerated delay with its verdict, and the traffic's worst delays.

    The loops' reasons are left to the verdict's words, which always follow these tables.
    """
    loops, traffic = summary["loops"], summary["traffic"]
    passed = sum(loop["certified"] for loop in loops)
    rows, notes = _rows(
        loops,
        lambda group: [
            _tally(["yes" if loop["certified"] else "no" for loop in group], ("no",)),
            seconds(_of_all(max, group, "worst_delay")),
            seconds(_of_all(min, group, "tolerated_delay")),
            seconds(_of_all(min, group, "margin")),
            seconds(_of_all(min, group, "fallback_interval")),
        ],
        lambda loop: (not loop["certified"], -(loop["margin"] or 0.0)),
        "give the worst of each column",
    )
    sources, remarks = _rows(
        traffic,
        lambda group: [seconds(_of_all(max, group, "worst_delay"))],
        lambda source: (source["worst_delay"] is None, source["worst_delay"] or 0.0),
        "give the worst of each column",
    )
    remarks += _reasons(
        (source["name"], "no bound", source["reason"])
        for source in traffic
        if source["worst_delay"] is None
    )
    tables = [
        Table(
            f"Loops: {passed:,} of {len(loops):,} certified",
            ["loop", "certified", "worst delay", "tolerated delay", "margin", "fall-back"],
            rows,
            notes,
        ),
        Table("Traffic", ["source", "worst delay"], sources, remarks),
    ]
    return [table for table in tables if table.rows]


def _channel(summary: Entry) -> Table:
    network = summary["network"]
    queue, sent, lost = network["queue"], network["sent"], network["lost"]
    pairs = [
        ("load", percent(network["utilization"])),
        (f"peak over {show_time(network['peak_window'])}", percent(network["peak_utilization"])),
        ("throughput", bit_rate(network["throughput"])),
        ("queue, mean / max", f"{number(queue['mean'])} / {queue['max']:,}"),
        ("fairness", number(network["fairness"])),
        ("packets sent", f"{sent:,}"),
        ("delivered", f"{network['delivered']:,}"),
        ("lost", f"{lost:,} ({percent(lost / sent)})" if lost else "0"),
        ("collisions", f"{network['collisions']:,}"),
        ("missed deadlines", f"{network['missed_deadlines']:,}"),
    ]
    notes = []
    if lost or network["fates"]["pending"]:
        fates = [f"{n:,} {fate}" for fate, n in network["fates"].items() if n]
        notes.append(f"Packets by fate: {', '.join(fates)}.")
    if "links" in network:
        notes.append("The load is that of the busiest link.")
    return Table(
        f"Channel: {network['kind']}, {show_time(summary['duration'])}, seed {summary['seed']}",
        ["metric", "value", "packets", "count"],
        [[*left, *right] for left, right in zip(pairs[:5], pairs[5:], strict=True)],
        notes,
    )


def _links(links: list[Entry]) -> Table:
    busiest = sorted(links, key=lambda link: -link["utilization"])[:10]
    rows = [
        [
            f"{shortened(link['source'])} → {shortened(link['target'])}",
            bit_rate(link["bit_rate"]),
            percent(link["utilization"]),
            f"{link['queue']['max']:,}",
            f"{link['lost']:,}",
        ]
        for link in busiest
    ]
    title = "Links" if len(rows) == len(links) else f"Links: the 10 busiest of {len(links):,}"
    return Table(title, ["link", "rate", "load", "max queue", "lost"], rows)


def _loops(loops: list[Entry]) -> list[Table]:
    timing, timing_notes = _rows(
        loops,
        lambda group: [
            _total(group, "samples"),
            seconds(_of_any(min, group, "interval", "min")),
            seconds(_mean(group, "interval", lambda loop: loop["samples"] - 1)),
            seconds(_of_any(max, group, "interval", "max")),
            seconds(_of_any(_average, group, "delay", "mean")),
            seconds(_of_any(max, group, "delay", "max")),
        ],
        lambda loop: loop["delay"]["max"] or 0.0,
        "give total samples, extremes, and the average of the loops' mean delays",
    )
    control, notes = _rows(
        loops,
        lambda group: [
            _tally([loop["status"] for loop in group], ("diverged", "zeno")),
            _total(group, "lost"),
            _total(group, "missed_deadlines"),
            number(_of_all(_average, group, "cost")),
            _tally([loop["guarantee"]["status"] for loop in group], ("violated", "none", "held")),
            ratio(_of_any(max, group, "guarantee", "worst_ratio")),
        ],
        lambda loop: (
            loop["status"] != "ok",
            loop["guarantee"]["status"] == "violated",
            loop["cost"] or 0.0,
        ),
        "give total losses, the mean cost and the largest ratio",
    )
    stopped = [loop for loop in loops if loop["status"] != "ok"]
    notes += _reasons(
        (loop["name"], f"{loop['status']} at {seconds(loop['stop_time'])}", loop["reason"])
        for loop in stopped
    )
    for status, words in (("violated", "bound violated"), ("held", "bound held, but unproved")):
        notes += _reasons(
            (loop["name"], words, loop["guarantee"]["reason"])
            for loop in loops
            if loop["guarantee"]["status"] == status
        )
    return [
        Table(
            "Loops: sampling",
            ["loop", "samples", "shortest", "mean interval", "longest", "mean delay", "max delay"],
            timing,
            timing_notes,
        ),
        Table(
            "Loops: control",
            ["loop", "status", "lost", "missed", "cost", "guarantee", "worst V/bound"],
            control,
            notes,
        ),
    ]


def _traffic(sources: list[Entry]) -> Table:
    rows, notes = _rows(
        sources,
        lambda group: [
            *(_total(group, key) for key in ("sent", "delivered", "lost")),
            seconds(_mean(group, "delay", lambda source: source["delivered"])),
            *(seconds(_of_any(max, group, "delay", key)) for key in ("p99", "max")),
        ],
        lambda source: (source["lost"], source["delay"]["max"] or 0.0),
        "give totals, the mean delay, and the largest p99 and maximum",
    )
    columns = ["source", "sent", "delivered", "lost", "mean delay", "p99 delay", "max delay"]
    return Table("Traffic", columns, rows, notes)


def _processors(processors: list[Entry]) -> Table:
    rows = [
        [
            shortened(cpu["name"]),
            cpu["policy"],
            percent(cpu["utilization"]),
            f"{cpu['jobs']:,}",
            f"{cpu['missed_deadlines']:,}",
        ]
        for cpu in processors
    ]
    return Table("Processors", ["processor", "policy", "load", "jobs", "missed deadlines"], rows)


def _families(entries: list[Entry]) -> list[tuple[str, list[Entry]]]:
    """Runs of entries that are named name-1, name-2 and so on; any other entry stands alone."""
    families: list[tuple[str, list[Entry]]] = []
    for entry in entries:
        copy = _COPY.fullmatch(entry["name"])
        if copy and families and (copy[1], int(copy[2]) - 1) == _state(families[-1]):
            families[-1][1].append(entry)
        else:
            families.append((copy[1] if copy and copy[2] == "1" else entry["name"], [entry]))
    return families


def _state(family: tuple[str, list[Entry]]) -> tuple[str, int]:
    stem, members = family
    return stem, len(members) if members[0]["name"] != stem else -1


def _rows(
    entries: list[Entry],
    cells: Callable[[list[Entry]], list[str]],
    badness: Callable[[Entry], Any],
    pooling: str,
) -> tuple[list[list[str]], list[str]]:
    """A row for each entry; or, if they are many, for each family and for its worst member."""
    if len(entries) <= MOST_ROWS:
        return [[shortened(entry["name"]), *cells([entry])] for entry in entries], []
    families = _families(entries)
    if len(families) > MOST_ROWS:
        ranked = sorted(families, key=lambda family: max(map(badness, family[1])), reverse=True)
        others = [entry for _, members in ranked[MOST_ROWS - 1 :] for entry in members]
        families = [*ranked[: MOST_ROWS - 1], ("others", others)]
    rows = []
    for stem, members in families:
        worst = max(members, key=badness)
        if len(members) == 1:
            rows.append([shortened(worst["name"]), *cells(members)])
            continue
        rows.append([f"{shortened(stem, 12)} ×{len(members)}", *cells(members)])
        rows.append([f"↳ {shortened(worst['name'], 16)}", *cells([worst])])
    return rows, [f"Rows with × {pooling}. ↳ marks the worst member."]


def _values(group: list[Entry], keys: tuple[str, ...]) -> list[Any]:
    values: list[Any] = group
    for key in keys:
        values = [value[key] for value in values]
    return values


def _of_any(pool: Callable[[list[float]], float], group: list[Entry], *keys: str) -> float | None:
    known = [value for value in _values(group, keys) if value is not None]
    return pool(known) if known else None


def _of_all(pool: Callable[[list[float]], float], group: list[Entry], *keys: str) -> float | None:
    """For a cost or a bound, where leaving out the unknown ones would flatter the rest."""
    values = _values(group, keys)
    return None if None in values else pool(values)


def _average(values: list[float]) -> float:
    return sum(value / len(values) for value in values)


def _mean(group: list[Entry], key: str, weight: Callable[[Entry], int]) -> float | None:
    known = [(entry[key]["mean"], weight(entry)) for entry in group]
    known = [(mean, count) for mean, count in known if mean is not None]
    total = sum(count for _, count in known)
    return sum(mean * count for mean, count in known) / total if total else None


def _total(group: list[Entry], key: str) -> str:
    return f"{sum(entry[key] for entry in group):,}"


def _tally(words: list[str], worst_first: tuple[str, ...]) -> str:
    """The one word that all share, or else the worst one with its count."""
    counts = Counter(words)
    if len(counts) == 1:
        return words[0]
    worst = next(word for word in (*worst_first, *counts) if word in counts)
    return f"{worst} ×{counts[worst]}"


def _reasons(findings: Iterable[tuple[str, str, str]]) -> list[str]:
    """A sentence for each (name, what, why). Findings that differ only in figures share one."""
    alike: dict[str, list[tuple[str, str, str]]] = {}
    for finding in findings:
        pattern = re.sub(r"\d[\d.e+-]*( [mµn]?s\b)?", "", " ".join(finding[1:]))
        alike.setdefault(pattern, []).append(finding)
    notes = []
    for (name, what, why), *others in list(alike.values())[:_MOST_NOTES]:
        note = f"{shortened(name, 60)}: {what}" + (f": {why.rstrip('.')}." if why else ".")
        if others:
            names = ", ".join(shortened(other[0], 60) for other in others[:3])
            more = f" and {len(others) - 3:,} more" if len(others) > 3 else ""
            note += f" Likewise {names}{more}."
        notes.append(note)
    if len(alike) > _MOST_NOTES:
        notes.append("The JSON summary gives the reasons for the rest.")
    return notes
