"""Many loops or sources in few rows: copies are pooled, and the worst is named."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

from ncs_sim.report.tables import Entry, shortened

MOST_ROWS = 25
_MOST_NOTES = 8
_COPY = re.compile(r"(.+)-([1-9][0-9]{0,8})", re.S)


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


def pooled_rows(
    entries: list[Entry],
    cells: Callable[[list[Entry]], list[str]],
    badness: Callable[[Entry], float | tuple[float, ...]],
    pooling: str,
    unpooled: int = MOST_ROWS,
    most: int = MOST_ROWS,
) -> tuple[list[list[str]], list[str]]:
    """A row for each entry; or, past `unpooled`, for each of `most` families and its worst one."""
    if len(entries) <= unpooled:
        return [[shortened(entry["name"]), *cells([entry])] for entry in entries], []
    families = _families(entries)
    if len(families) > most:
        ranked = sorted(families, key=lambda family: max(map(badness, family[1])), reverse=True)
        others = [entry for _, members in ranked[most - 1 :] for entry in members]
        families = [*ranked[: most - 1], ("others", others)]
    rows = []
    for stem, members in families:
        worst = max(members, key=badness)
        if len(members) == 1:
            rows.append([shortened(worst["name"]), *cells(members)])
            continue
        rows.append([f"{shortened(stem, 12)} ×{len(members)}", *cells(members)])
        rows.append([f"↳ {shortened(worst['name'], 16)}", *cells([worst])])
    note = f"Rows with × {pooling}. ↳ marks the worst member."
    return rows, [note] * any(len(members) > 1 for _, members in families)


def _values(group: list[Entry], keys: tuple[str, ...]) -> list[float | None]:
    *tables, last = keys
    for key in tables:
        group = [entry[key] for entry in group]
    return [entry[last] for entry in group]


def of_any(pool: Callable[[list[float]], float], group: list[Entry], *keys: str) -> float | None:
    known = [value for value in _values(group, keys) if value is not None]
    return pool(known) if known else None


def of_all(pool: Callable[[list[float]], float], group: list[Entry], *keys: str) -> float | None:
    """For a cost or a bound, where leaving out the unknown ones would flatter the rest."""
    return None if None in _values(group, keys) else of_any(pool, group, *keys)


def average(values: list[float]) -> float:
    return sum(value / len(values) for value in values)


def weighted_mean(group: list[Entry], key: str, weight: Callable[[Entry], int]) -> float | None:
    known = [(entry[key]["mean"], weight(entry)) for entry in group]
    known = [(mean, count) for mean, count in known if mean is not None]
    weights = sum(count for _, count in known)
    return sum(mean * count for mean, count in known) / weights if weights else None


def total(group: list[Entry], key: str) -> str:
    return f"{sum(entry[key] for entry in group):,}"


def tally(words: list[str], worst_first: tuple[str, ...]) -> str:
    """The one word that all share, or else the worst one with its count."""
    counts = Counter(words)
    if len(counts) == 1:
        return words[0]
    worst = next(word for word in (*worst_first, *counts) if word in counts)
    return f"{worst} ×{counts[worst]}"


def reasons(findings: Iterable[tuple[str, str, str]]) -> list[str]:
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
