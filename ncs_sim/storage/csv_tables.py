"""Tables as CSV files, written a part at a time."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ncs_sim.results.frames import ROWS_AT_ONCE, Columns

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def write_csv(path: Path, parts: Iterable[Columns]) -> None:
    """UTF-8 CSV with a header. Floats keep every digit, and a missing value is empty.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        for number, part in enumerate(parts):
            if not number:
                writer.writerow(map(_inert, part))
            columns = list(part.values())
            for first in range(0, len(columns[0]), ROWS_AT_ONCE):
                cells = (_cells(column[first : first + ROWS_AT_ONCE]) for column in columns)
                writer.writerows(zip(*cells, strict=True))


def _inert(text: str) -> str:
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _cells(column: NDArray[np.generic]) -> list[object]:
    if column.dtype.kind == "f" and (missing := np.isnan(column)).any():
        objects = column.astype(object)
        objects[missing] = None
        return objects.tolist()
    cells = column.tolist()
    if column.dtype.kind in "biuf":
        return cells
    texts = {cell: _inert(cell) for cell in set(cells) if isinstance(cell, str)}
    return [texts.get(cell, cell) for cell in cells]
