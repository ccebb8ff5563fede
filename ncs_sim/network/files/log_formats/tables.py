"""The CSV logs of python-can and of SavvyCAN, also after a spreadsheet has saved them."""

import base64
import csv
import re
from decimal import Decimal

from ncs_sim.network.files.log_formats.entries import BadLine, Entries, FrameShape, unmarked_shape

_HEADER = re.compile(
    r"^(?=.{0,400}\btime[ _]?stamp\b)(?=.{0,400}\bextended\b)[^,;\t\n]*+([,;\t])", re.I | re.M
)
_TRUTHS = {"1": True, "true": True, "0": False, "false": False}


def recognises(head: str) -> bool:
    return bool(_HEADER.search(head))


def read(text: str, entries: Entries) -> None:
    header = _HEADER.search(text)
    assert header is not None
    names: list[str] = []
    # A spreadsheet's "#N/A" at the start of a row is no comment.
    for row in csv.reader(entries.each_line(text, ("# ",)), delimiter=header[1]):
        cells = [cell.strip() for cell in row]
        if "xtended" in entries.line.lower() and _HEADER.match(entries.line):
            names = [re.sub("[ _]", "", cell.lower()) for cell in cells]
        elif names and any(cells):
            add = _add_python_can if "arbitrationid" in names else _add_savvycan
            add(dict(zip(names, cells, strict=False)), cells[len(names) :], entries)


def _add_python_can(row: dict[str, str], _: list[str], entries: Entries) -> None:
    stamp = int(Decimal(row["timestamp"].replace(",", ".")).scaleb(9).quantize(1))
    identifier, extended = int(row["arbitrationid"], 16), _TRUTHS[row["extended"].lower()]
    if _TRUTHS[row["error"].lower()]:
        entries.add_error(stamp, "1")
    elif _TRUTHS[row["remote"].lower()]:
        entries.add_frame(stamp, "1", FrameShape(identifier, extended, 0, remote=int(row["dlc"])))
    else:
        data = base64.b64decode(row["data"], validate=True)
        if len(data) < min(int(row["dlc"]), 8):
            raise BadLine("data bytes are missing; correct or remove it")
        entries.add_frame(stamp, "1", unmarked_shape(identifier, extended, len(data)), data)


def _add_savvycan(row: dict[str, str], further: list[str], entries: Entries) -> None:
    time = row["timestamp"]
    if not re.fullmatch(r"-?\d+", time):
        raise BadLine("its time is not in whole microseconds; use the file as SavvyCAN saved it")
    size = int(row["len"])
    cells = [row[f"d{number}"] for number in range(1, 65) if f"d{number}" in row] + further
    # Of an FD frame it may keep only the first 8 bytes.
    data = bytes(int(cell, 16) for cell in cells[:size] if cell)
    if len(data) < min(size, 8):
        raise BadLine("data bytes are missing; correct or remove it")
    shape = unmarked_shape(int(row["id"], 16), _TRUTHS[row["extended"].lower()], size)
    entries.add_frame(int(time) * 1000, row.get("bus", "0"), shape, data)
