"""Tables of ready text, for the terminal and the report alike, and how figures are written."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ncs_sim.core.summary import Summary
from ncs_sim.core.units import show_time

MISSING = "–"
_FIGURE = re.compile(r"[-+<≤≥]? ?\.?\d.*|–|")

Entry = Summary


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


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(parts: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
