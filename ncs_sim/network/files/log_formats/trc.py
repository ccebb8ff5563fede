"""PEAK's TRC format. Versions 1.x have fixed columns, and later ones list theirs in the header."""

import re
from itertools import takewhile

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.network.files.log_formats.entries import (
    BadLine,
    Entries,
    FrameShape,
    nanoseconds,
    unmarked_shape,
    unmarked_size,
)
from ncs_sim.network.media.can_frames import FD_SIZES

_VERSIONS = ("1.0", "1.1", "1.2", "1.3", "2.0", "2.1", "3.0")
_USUAL_COLUMNS = {"2.0": "N,O,T,I,d,l,D", "2.1": "N,O,T,B,I,d,R,L,D"}
# Number, time, [bus], [type], id, [reserved], length, data.
_FIXED = re.compile(
    r"\d+\)\s*(\d+(?:[.,]\d+)?)\s+(?:(?:(\d+)\s+)?(Rx|Tx|Warng|Error)\s+)?"
    r"([0-9A-Fa-f]+)\s+(?:-\s+)?(\d+)(.*)"
)
_RATE_SWITCH = {"FD": False, "FB": True, "FE": False, "BI": True}
_OTHER_EVENTS = ("ST", "EC", "EV", "PE", "OF", "EN")
_BUS_STATUS = "FFFFFFFF"
_MILLISECONDS = 6  # digits of a nanosecond


def recognises(head: str) -> bool:
    return bool(re.search(r"^;\$FILEVERSION|^[ \t]*+\d+\) *\d", head, re.M))


def read(text: str, entries: Entries) -> None:
    version = _stated("FILEVERSION", text) or "1.0"
    if version not in _VERSIONS:
        raise ScenarioError(
            f"the TRC version is {shown(version)}; convert it to one of {', '.join(_VERSIONS)}"
        )
    if version.startswith("1"):
        for line in entries.each_line(text):
            _add_fixed(line, entries)
        return
    columns = (_stated("COLUMNS", text) or _USUAL_COLUMNS.get(version, "")).split(",")
    if not (set("OTID") <= set(columns) and {"l", "L"} & set(columns)):
        raise ScenarioError(
            "the header's $COLUMNS lacks the time, type, id, length or data; export the log again"
        )
    for line in entries.each_line(text):
        _add_listed(dict(zip(columns, line.split(None, len(columns) - 1), strict=False)), entries)


def _stated(name: str, text: str) -> str:
    found = re.search(rf"^;\${name}=([^;\n]*)", text[:100_000], re.M)
    return "".join(found[1].split()) if found else ""


def _cells(text: str) -> list[str]:
    return list(takewhile(re.compile(r"[0-9A-Fa-f]{2}").fullmatch, text.split()))


def _add_fixed(line: str, entries: Entries) -> None:
    found = _FIXED.fullmatch(line)
    if found is None:
        raise ValueError(line)
    time, bus, kind, digits, length, rest = found.groups()
    stamp, bus = nanoseconds(time, _MILLISECONDS), bus or "1"
    if kind == "Warng" or digits.upper() == _BUS_STATUS:
        entries.add_event(stamp)
    elif kind == "Error" or "ERROR" in rest:
        entries.add_error(stamp, bus)
    else:
        _add_classic(stamp, bus, digits, int(length), None if "RTR" in rest else rest, entries)


def _add_listed(row: dict[str, str], entries: Entries) -> None:
    stamp, kind, bus = nanoseconds(row["O"], _MILLISECONDS), row["T"], row.get("B", "1")
    if kind in _OTHER_EVENTS:
        entries.add_event(stamp)
    elif kind == "ER":
        entries.add_error(stamp, bus)
    elif kind == "XL":
        raise BadLine("it is CAN XL, which is not modelled; remove those frames")
    elif kind in ("DT", "RR"):
        payload = None if kind == "RR" else row.get("D", "")
        _add_classic(stamp, bus, row["I"], int(row.get("l") or row["L"]), payload, entries)
    else:
        length, cells = int(row.get("l") or row["L"]), _cells(row.get("D", ""))
        size = length if "l" in row or length == len(cells) else FD_SIZES[length]
        if len(cells) < size:
            raise BadLine(f"it has {len(cells)} of its {size} data bytes; correct or remove it")
        shape = FrameShape(int(row["I"], 16), len(row["I"]) > 4, size, True, _RATE_SWITCH[kind])
        entries.add_frame(stamp, bus, shape, bytes.fromhex("".join(cells[:size])))


def _add_classic(
    stamp: int, bus: str, digits: str, length: int, payload: str | None, entries: Entries
) -> None:
    """A remote frame has no `payload`."""
    identifier, extended = int(digits, 16), len(digits) > 4
    if payload is None:
        entries.add_frame(stamp, bus, FrameShape(identifier, extended, 0, remote=length))
        return
    cells = _cells(payload)
    size = unmarked_size(length, len(cells))
    shape = unmarked_shape(identifier, extended, size)
    entries.add_frame(stamp, bus, shape, bytes.fromhex("".join(cells[:size])))
