"""Tables in the forms in which spreadsheets and loggers save them as text."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.files import decode, read_bytes
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import plain, seconds_in

_LINES_TO_SNIFF = 200
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_CELL = re.compile(r"([-+]?[.,]?\d[\d.,' ’]*?(?:[eE][-+]?\d+)?) ?([^\W\d_]*)")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_UNIT = re.compile(r"(.+?) ?(?:[(\[](?:in )?(.*)[)\]]|(?:[_/ ]| in )([^\W\d_]+))")
_PLAIN = {mark: re.compile(rf"-?\d+(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?") for mark in ".,"}
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # #REF! is none
# With each mark as the decimal one: the other may only stand between groups of three digits.
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ’]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def _title(heading: str) -> tuple[str, str]:
    """A heading's name in lower case, and its unit: "Delay (ms)" and "delay_ms" have one."""
    text = plain(heading).casefold().lstrip("#% ")
    match = _UNIT.fullmatch(text[:200])
    if match and (match[2] is not None or seconds_in(match[3])):
        return match[1], match[2] or match[3] or ""
    return text, ""


def _is_value(cell: str) -> bool:
    text = plain(cell[:100])
    return bool(_CELL.fullmatch(text) or re.match(r"\d+[-:/.]\d+[-:/.]\d", text))


@dataclass(frozen=True)
class Sheet:
    """The cells of a table, as text without surrounding spaces. All rows are equally long."""

    header: tuple[str, ...]
    """Empty if the table begins with numbers."""
    rows: list[list[str]]
    lines: list[int]
    """Each row's line in the file, from 1."""
    delimiter: str

    def find(self, name: str) -> int | None:
        """The index of the column with this heading, in any letter case and with any unit."""
        exact = [k for k, text in enumerate(self.header) if plain(text) == plain(name)]
        wanted = plain(name).casefold()
        found = exact or [
            k
            for k, text in enumerate(self.header)
            if wanted in (plain(text).casefold(), _title(text)[0])
        ]
        if len(found) > 1:
            raise ScenarioError(
                f"{len(found)} columns are headed {shown(name)}; rename all but one"
            )
        return found[0] if found else None

    def column(self, name: str) -> int:
        """As `find`, for a column that must be there."""
        index = self.find(name)
        if index is None:
            remedy = suggest(name, self.header) if self.header else "add a row of headings"
            raise ScenarioError(f"there is no column {shown(name)}; {remedy}")
        return index

    def numbers(self, column: int) -> Array:
        """A column's numbers, with NaN for an empty cell."""
        return self._converted(column, times=False)

    def seconds(self, column: int) -> Array:
        """A column of times, in the unit that the cell or else the heading gives.

        Cells may also be hours:minutes:seconds, or ISO dates, which count from the first.
        """
        first = next((row[column] for row in self.rows if row[column]), "")
        if re.match(r"\d{4}-\d\d-\d\d", first):
            return self._since_first_date(column)
        return self._converted(column, times=True)

    def fault(self, row: int, column: int, problem: str) -> ScenarioError:
        """An error that names a cell's line, column and text."""
        heading = shown(self.header[column]) if self.header else column + 1
        cell = shown(self.rows[row][column])
        return ScenarioError(f"line {self.lines[row]} has {cell} in column {heading}, {problem}")

    @cached_property
    def _mark_elsewhere(self) -> str:
        return _evident_mark(cell for row in self.rows for cell in row)

    def _decimal_mark(self, column: int) -> str:
        cells = [row[column] for row in self.rows]
        with_comma = next((k for k, cell in enumerate(cells) if "," in cell), None)
        if with_comma is None and self.delimiter == ",":
            return "."
        if mark := _evident_mark(cells) or self._mark_elsewhere:
            return mark
        if with_comma is None:
            return "."
        if self.delimiter == ";":
            return ","
        raise self.fault(
            with_comma,
            column,
            "whose comma may be a decimal comma or a thousands separator; "
            "use decimal points and no separators throughout",
        )

    def _converted(self, column: int, times: bool) -> Array:
        unit = _title(self.header[column])[1] if times and self.header else ""
        scale = seconds_in(unit or "s")
        if scale is None:
            raise ScenarioError(
                f"the heading {shown(self.header[column])} has no unit of time; give s, ms or us"
            )
        mark, values = self._decimal_mark(column), np.empty(len(self.rows))
        for index, row in enumerate(self.rows):
            value = _number(row[column], mark, scale if times else None)
            if value is None or math.isinf(value):
                what = "time, such as 0.5, 20 ms or 2024-01-31 12:00:00" if times else "number"
                raise self.fault(index, column, f"which is not a {what}; correct or remove it")
            values[index] = value
        return values

    def _since_first_date(self, column: int) -> Array:
        values, first = np.full(len(self.rows), math.nan), None
        for index, row in enumerate(self.rows):
            if row[column]:
                try:
                    moment = datetime.fromisoformat(row[column])
                    first = first or moment
                    values[index] = (moment - first).total_seconds()
                except (ValueError, TypeError):
                    problem = "which is not a date like the first; correct it"
                    raise self.fault(index, column, problem) from None
        return values


def _evident_mark(cells: Iterable[str]) -> str:
    """The decimal mark of the first cell that can be read in only one way; or ""."""
    for cell in cells:
        if ("," in cell or "." in cell) and (match := _CELL.fullmatch(plain(cell[:100]))):
            fitting = [mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(match[1])]
            if len(fitting) == 1:
                return fitting[0]
    return ""


def _number(cell: str, mark: str, scale: float | None) -> float | None:
    """A cell's value, or None. `scale` is the seconds in the column's unit, if it holds times."""
    if _PLAIN[mark].fullmatch(cell):
        return _times(float(cell.replace(",", ".")), scale or 1.0)
    text = plain(cell[:101])
    if text.casefold() in _EMPTY:
        return math.nan
    match = _CELL.fullmatch(text) if len(cell) <= 100 else None
    if match is None:
        clock = _CLOCK.fullmatch(text) if scale else None
        if clock is None:
            return None
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    factor = scale or 1.0
    if match[2]:
        factor = (seconds_in(match[2]) or 0.0) if scale else 0.0
    if not factor or not _WRITTEN_WITH[mark].fullmatch(match[1]):
        return None
    return _times(float(re.sub(rf"[^-+\deE{mark}]", "", match[1]).replace(",", ".")), factor)


def _times(value: float, factor: float) -> float:
    # Dividing by 1000 gives the float that was meant, where multiplying by 0.001 may not.
    return value / round(1 / factor) if factor < 1 else value * factor


def _delimiter(text: str) -> str:
    """The sign that splits most lines alike. For a single column it is a semicolon."""
    lines = [line.strip(" \n") for line in islice(io.StringIO(text), _LINES_TO_SNIFF)]
    lines = [line[:10_000] for line in lines if line.strip() and not line.startswith("#")]
    for sign in "\t;|, ":
        rows = list(csv.reader(lines, delimiter=sign, skipinitialspace=True))
        width, times = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        if sign not in ", " and sum(len(row) > 1 for row in rows) > len(rows) / 2:
            return sign
        if width < 2 or 2 * times < len(rows):
            continue
        body = [row for row in rows if len(row) == width]
        if sign == " " and not all(re.fullmatch(r"[-+.,\deE]+", cell) for cell in body[-1]):
            continue
        headed = not all(_is_value(cell) for cell in body[0] if cell)
        # Under a lone heading, 0,25 is one number.
        halves = width == 2 and all(
            re.fullmatch(r"[-+]?\d+ \d\S*( \w+)?", " ".join(r)) for r in body
        )
        if headed or not (halves and not _is_value(rows[0][0])):
            return sign
    return ";"


def _header_index(rows: Sequence[list[str]], wanted: Collection[str]) -> int:
    """The row of headings, below any titles; −1 if the table has none."""
    names = {plain(name).casefold() for name in wanted}
    candidates = []
    for index, row in enumerate(rows[:_LINES_TO_SNIFF]):
        filled = [cell for cell in row if cell]
        if filled and all(_is_value(cell) or cell.casefold() in _EMPTY for cell in filled):
            break
        if names & {name for cell in filled for name in (cell.casefold(), _title(cell)[0])}:
            candidates.append((True, len(filled), index))
        elif filled and not any(map(_is_value, filled)):
            candidates.append((False, len(filled), -index if len(filled) > 1 else index))
    return abs(max(candidates)[2]) if candidates else -1


def _units_in(rows: Sequence[list[str]], width: int) -> list[str]:
    """The cells of a row of units under the headings, if `rows` begins with one."""
    cells = [cell.strip("()[]-") for row in rows for cell in row]
    fits = len(cells) == width and not any(map(_is_value, cells))
    return cells if fits and any(map(seconds_in, cells)) else []


def parse_sheet(
    text: str, wanted: Collection[str] = (), most_rows: int = limits.SHEET_ROWS
) -> Sheet:
    """The table in `text`. A row that holds one of the `wanted` headings is its header.

    Empty rows are dropped, except between the rows of a single column.
    """
    cells = max(map(text.count, ",;\t| "))
    if text.count("\n") > most_rows + _LINES_TO_SNIFF or cells > limits.SHEET_CELLS:
        raise ScenarioError(
            f"the table is past the limit of {most_rows:,} rows or {limits.SHEET_CELLS:,} cells; "
            "use a shorter one"
        )
    stated = re.match(r'"?sep=([^\n"])"?[,;\t]*\n', text, re.I)
    text = (text[stated.end() :] if stated else text).replace("\0", "").rstrip("\n\x1a ")
    rows, lines = [], []
    try:
        delimiter = stated[1] if stated else _delimiter(text)
        source = (line.strip(" \n") if delimiter == " " else line for line in io.StringIO(text))
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            rows.append([cell.strip() for cell in row])
            lines.append(reader.line_num + bool(stated))
    except (csv.Error, ValueError) as error:
        raise ScenarioError(f"this is not a CSV table ({error}); save it as one") from None
    top = _header_index(rows, wanted)
    header = rows[top] if top >= 0 else []
    if header and (units := _units_in(rows[top + 1 : top + 2], len(header))):
        pairs = zip(header, units, strict=True)
        header, top = [f"{name} ({unit})" if unit else name for name, unit in pairs], top + 1
    body = [
        (line, row)
        for line, row in zip(lines[top + 1 :], rows[top + 1 :], strict=True)
        if not (row and _COMMENT.match(row[0]))
    ]
    return _trimmed(header, body, delimiter)


def _trimmed(header: list[str], body: list[tuple[int, list[str]]], delimiter: str) -> Sheet:
    """Without the empty rows and columns that spreadsheets leave around a table."""
    used = {k for _, row in body for k, cell in enumerate(row) if cell}
    if not used:
        raise ScenarioError("the table has no rows of values; add some")
    if header and max(used) >= len(header):
        line = next(line for line, row in body if any(row[len(header) :]))
        raise ScenarioError(
            f"line {line} has more cells than the {len(header)} heading(s); if it holds a decimal "
            "comma, use a point"
        )
    columns = sorted(used | {k for k, cell in enumerate(header) if cell})
    if len(columns) * len(body) > 2 * limits.SHEET_CELLS:
        raise ScenarioError(f"the table is past the limit of {limits.SHEET_CELLS:,} cells; trim it")
    if len(columns) > 1:
        body = [(line, row) for line, row in body if any(row)]
    whole = len(columns) if columns[-1] < len(columns) else -1
    rows = [
        row if len(row) == whole else [row[k] if k < len(row) else "" for k in columns]
        for _, row in body
    ]
    headings = tuple(header[k] for k in columns) if header else ()
    return Sheet(headings, rows, [line for line, _ in body], delimiter)


def read_sheet(
    path: Path, wanted: Collection[str] = (), most_rows: int = limits.SHEET_ROWS
) -> Sheet:
    """The table in a file of any common encoding. See `parse_sheet`."""
    data = read_bytes(path, limits.SHEET_BYTES)
    if data.startswith(_WORKBOOKS):
        raise ScenarioError(f"{path.name!r} is a workbook or an archive; save the table as CSV")
    return parse_sheet(decode(data), wanted, most_rows)
