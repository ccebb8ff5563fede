"""candump, ASC, BLF and TRC logs, told apart by content and read by python-can.

Each is tidied first, because python-can skips or misreads some common forms without a word.
"""

import io
import logging
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, import_extra, shown
from ncs_sim.core.files import decode

_STAMP = r"\( *(\d+(?:\.\d+)?)\)\s+(\S+)\s+([0-9A-Fa-f]{1,8})"
_CANDUMP = re.compile(
    _STAMP + r"#(?:#([0-9A-Fa-f]))?([Rr]\d?|(?:[0-9A-Fa-f]{2})*+)(?:_\w)?(?:\s+[RrTt])?"
)
_CANDUMP_SCREEN = re.compile(_STAMP + r"\s+\[(\d+)\]((?:\s+[0-9A-Fa-f]{2}\b)*+)(\s.*)?")
_ERROR_FLAG = 0x20000000
_ASC_BASE = re.compile(r"^[ \t]*+base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?", re.I | re.M)
_ASC_EVENT = re.compile(r"(\d+[.,]\d+)\s+(.*)")
_ASC_FRAME = re.compile(r"^[ \t]*+\d+\.\d+\s+(?:CANFD\s|\d+\s+\w+\s+[RT]x\s)", re.I | re.M)
_ASC_FD_FLAG = 0x1000
_BLF_OBJECT = struct.Struct("<4sHHLL")
_BLF_CONTAINER, _BLF_CONTAINER_HEAD = 10, 16


class _Lines(io.TextIOBase):
    """A text's lines without blanks and comments, which knows the one that was read last."""

    def __init__(self, text: str) -> None:
        self.number, self.line = 0, ""
        self.tidied: Iterator[str] = self._split(text)

    def _split(self, text: str) -> Iterator[str]:
        for self.number, found in enumerate(re.finditer(r"^.*", text, re.M), 1):
            self.line = found[0].strip()
            if self.line and not self.line.startswith(("#", "//")):
                yield self.line

    def __next__(self) -> str:  # type: ignore[override]
        return next(self.tidied)


def read_frames(content: bytes) -> Iterator[tuple[Any, str]]:
    """Each python-can message, with its bus named as the file names it."""
    can = import_extra("can", "can")
    if content.startswith(b"LOGG"):
        yield from _read_blf(can, content)
        return
    text = decode(content).replace("\N{NO-BREAK SPACE}", " ")
    lines, head = _Lines(text), text[:100_000]
    if re.search(r"^[ \t]*+\( *\d", head, re.M) and not _ASC_BASE.search(head):
        name, reader, lines.tidied = "candump", can.CanutilsLogReader, _candump(lines.tidied)
    elif _ASC_BASE.search(head) or _ASC_FRAME.search(head):
        name, reader, lines.tidied = "ASC", can.ASCReader, _asc(lines.tidied, head)
    elif re.search(r"^;\$FILEVERSION|^ *\d+\) +\d", head, re.M):
        name, reader = "TRC", can.TRCReader
        if version := re.search(r"^;\$FILEVERSION=(?!1\.[013]|2\.[01])(\S*)", head, re.M):
            raise ScenarioError(
                f"the TRC version is {shown(version[1])}; convert it to 1.0, 1.1, 1.3, 2.0 or 2.1"
            )
    else:
        raise ScenarioError(
            "the format is unknown; give a candump log with times (candump -l), or an ASC, BLF "
            "or TRC file"
        )
    logger = logging.getLogger("can.io.trc")
    logger.addFilter(_refuse_skipping)
    try:
        for message in reader(lines):
            if message.is_error_frame:
                continue
            if not message.is_remote_frame and len(message.data) < min(message.dlc, 8):
                raise ValueError("data bytes are missing")
            if name == "ASC":
                message.channel += 1
                message.is_fd = message.is_fd and _marked_as_fd(lines.line, len(message.data))
            yield message, str(message.channel)
    except (ValueError, LookupError, ArithmeticError) as error:
        comma = re.search(r"\d,\d", lines.line) and not lines.line.startswith(";")
        remedy = "use a decimal point, not a comma" if comma else "correct or remove it"
        raise ScenarioError(
            f"line {lines.number}, {shown(lines.line)}, is no {name} frame; {remedy}"
        ) from error
    finally:
        logger.removeFilter(_refuse_skipping)


def _refuse_skipping(record: logging.LogRecord) -> bool:
    if record.levelno >= logging.WARNING:
        raise ValueError(record.getMessage())
    return True


def _candump(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        if found := _CANDUMP.fullmatch(line):
            time, bus, identifier, flags, data = found.groups()
        elif found := _CANDUMP_SCREEN.fullmatch(line):
            time, bus, identifier, length, spaced, rest = found.groups()
            # The screen format gives the length of an FD frame in two digits.
            flags, data = "1" if len(length) > 1 else None, "".join(spaced.split())
            if len(data) != 2 * int(length) and "remote" not in (rest or ""):
                raise ValueError(line)
        else:
            raise ValueError(line)
        if not int(identifier, 16) & _ERROR_FLAG:
            fd = "" if flags is None else f"#{int(flags, 16) & 1}"
            yield f"({time}) {bus} {identifier}#{fd}{data}"


def _asc(lines: Iterable[str], head: str) -> Iterator[str]:
    base = _ASC_BASE.search(head)
    relative = base is not None and (base[2] or "").lower() == "relative"
    yield f"base {base[1].lower() if base else 'hex'} timestamps absolute"
    yield "internal events logged"
    time = Decimal(0)
    for line in lines:
        if event := _ASC_EVENT.fullmatch(line):
            # A relative time counts from the event before, be that a frame or not.
            time = Decimal(event[1]) + (time if relative else 0)
            if " TxRq " not in event[2]:  # the request is logged, and then the frame itself
                yield f"{time:f} {event[2]}"


def _marked_as_fd(line: str, size: int) -> bool:
    """An FD channel logs its classic frames as CANFD events too, and only a flag tells."""
    fields = line.split()
    position = 11 + size + (not fields[5].isdigit())  # the message's name is optional
    return position >= len(fields) or bool(int(fields[position], 16) & _ASC_FD_FLAG)


def _read_blf(can: Any, content: bytes) -> Iterator[tuple[Any, str]]:
    try:
        _check_blf(content)
        for message in can.BLFReader(io.BytesIO(content)):
            if not message.is_error_frame:
                yield message, str(message.channel + 1)
    except ScenarioError:
        raise
    except (ValueError, struct.error, zlib.error, can.io.blf.BLFParseError) as error:
        raise ScenarioError(
            "the BLF data are damaged or cut short; export the log again"
        ) from error


def _check_blf(content: bytes) -> None:
    """Refuse what python-can would unpack without limit, go round in for ever, or cut short."""
    position, unpacked = struct.unpack_from("<L", content, 4)[0], bytearray()
    while position < len(content):
        *_, size, kind = _BLF_OBJECT.unpack_from(content, position)
        if size < _BLF_OBJECT.size or position + size > len(content):
            raise ValueError(size)
        if kind == _BLF_CONTAINER:
            body = content[position + _BLF_OBJECT.size : position + size]
            room = limits.TRAFFIC_FILE_BYTES + 1 - len(unpacked)
            packed, data = struct.unpack_from("<H", body)[0], body[_BLF_CONTAINER_HEAD:]
            unpacked += zlib.decompressobj().decompress(data, room) if packed else data
            if len(unpacked) > limits.TRAFFIC_FILE_BYTES:
                raise ScenarioError(
                    f"the data unpack to more than the limit of {limits.TRAFFIC_FILE_BYTES / 1e6:g}"
                    " MB; use a shorter log"
                )
        position += size + size % 4
    position = 0
    while (position := unpacked.find(b"LOBJ", position)) >= 0:
        size = _BLF_OBJECT.unpack_from(unpacked, position)[3]
        if size < _BLF_OBJECT.size:
            raise ValueError(size)
        position += size
