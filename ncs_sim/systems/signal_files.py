"""Signals from CSV files."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Array
from ncs_sim.core.spreadsheet import Sheet, read_sheet
from ncs_sim.equations.table import TabulatedSignal

_TIME_HEADINGS = ("time", "t", "seconds", "timestamp", "elapsed", "date", "datetime")


def read_tables(
    path: Path, columns: tuple[str | int, ...] | None, held: bool
) -> tuple[TabulatedSignal, ...]:
    """One table for each of the `columns`, or for each but the time."""
    try:
        status = path.stat() if path.is_file() else None
        version = status and (status.st_mtime_ns, status.st_size)
        return _read(path, version, columns, held)
    except ScenarioError as error:
        named = path.name in error.problem
        raise ScenarioError(
            ("" if named else f"in {path.name!r}, ") + error.problem, "file"
        ) from None


@lru_cache(maxsize=8)  # a study builds its scenario again for each of its runs
def _read(
    path: Path, _version: object, columns: tuple[str | int, ...] | None, held: bool
) -> tuple[TabulatedSignal, ...]:
    wanted = [*_TIME_HEADINGS, *(column for column in columns or () if isinstance(column, str))]
    sheet = read_sheet(path, wanted, limits.SIGNAL_JUMPS)
    # pandas writes its index under an empty heading.
    named = [k for k in range(len(sheet.rows[0])) if not sheet.header or sheet.header[k] or k]
    found = (sheet.find(heading) for heading in _TIME_HEADINGS)
    time = next((index for index in found if index is not None), named[0] if len(named) > 1 else 0)
    chosen = _indices(sheet, columns) if columns else [k for k in named if k != time]
    if not 0 < len(chosen) <= limits.SIGNALS:
        raise ScenarioError(
            f"there are {len(chosen)} signals; give a column of times, and from 1 to "
            f"{limits.SIGNALS} more"
        )
    times, tables = _times(sheet, time), []
    for column in chosen:
        text = "".join(row[column] for row in sheet.rows)
        if text and not re.search(r"\d", text):
            raise sheet.fault(0, column, "which holds no numbers; name the others in columns")
        values = sheet.numbers(column)
        known = ~np.isnan(values)
        if not known.any():
            raise sheet.fault(0, column, "which is empty throughout; leave it out of columns")
        tables.append(TabulatedSignal(times[known], values[known], held))
    return tuple(tables)


def _indices(sheet: Sheet, columns: Sequence[str | int]) -> list[int]:
    width = len(sheet.rows[0])
    for column in columns:
        if isinstance(column, int) and not 1 <= column <= width:
            raise ScenarioError(f"there is no column {column}; count from 1 to {width}")
    return [column - 1 if isinstance(column, int) else sheet.column(column) for column in columns]


def _times(sheet: Sheet, column: int) -> Array:
    times = sheet.seconds(column)
    for faulty, problem in (
        (np.isnan(times), "where a time should be; add it, or remove the row"),
        (np.diff(times, prepend=times[0]) < 0, "which is before the time above it; sort the rows"),
        (np.abs(times) > limits.SECONDS, "which is no time of a run; count seconds from its start"),
    ):
        if faulty.any():
            raise sheet.fault(int(faulty.argmax()), column, problem)
    return times
