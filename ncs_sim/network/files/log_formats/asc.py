"""Vector's ASC format, as CANoe, CANalyzer, SavvyCAN, python-can and log2asc write it."""

import re
from itertools import takewhile

from ncs_sim.network.files.log_formats.entries import (
    BadLine,
    Entries,
    FrameShape,
    nanoseconds,
    unmarked_shape,
    unmarked_size,
)
from ncs_sim.network.media.can_frames import EXTENDED_IDS, FD_SIZES, STANDARD_IDS

_BASE = re.compile(r"^[ \t]*+base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?", re.I | re.M)
_TIME = r"-?\d+(?:[.,]\d+)?"
_EVENT = re.compile(rf"({_TIME})\s+(.*)")
# A request to send ("TxRq") is no frame: the frame itself follows it.
_CLASSIC = re.compile(r"(?:CAN\s+)?(\d+)\s+(\S+)\s+[RT]x\s+([dr])\b(.*)", re.I)
_FD = re.compile(r"CANFD\s+(\d+)\s+[RT]x\s+(?!ErrorFrame)(\S+)\s+(.*)", re.I)
_ERROR = re.compile(r"(?:CAN(?:FD)?\s+)?(\d+)\s+(?:[RT]x\s+)?ErrorFrame", re.I)
_ANY_FRAME = re.compile(r"(?<!\S)\d+[ \t]+(?:\S+[ \t]+[RT]x[ \t]+[dr]\b|[RT]x[ \t])", re.I)
_STATED_ID = re.compile(r"\bID = (\d+x?)")
_FD_FLAG, _REMOTE_FLAG = 0x1000, 0x10


def recognises(head: str) -> bool:
    frame = rf"^[ \t]*+{_TIME}[ \t]+(?:CANFD\s|\d+[ \t]+\S+[ \t]+[RT]x[ \t]+[dr]\b)"
    return bool(_BASE.search(head) or re.search(frame, head, re.I | re.M))


def read(text: str, entries: Entries) -> None:
    header = _BASE.search(text, 0, 100_000)
    base = 10 if header and header[1].lower() == "dec" else 16
    entries.differences = header is not None and (header[2] or "").lower() == "relative"
    for line in entries.each_line(text):
        event = _EVENT.fullmatch(line)
        if event is None:  # the header's words differ from one language to the next
            if _ANY_FRAME.search(line):
                raise BadLine("it has no time; correct or remove it")
            continue
        stamp, rest = nanoseconds(event[1]), event[2]
        if found := _CLASSIC.match(rest):
            entries.add_frame(stamp, found[1], *_classic(found, base))
        elif found := _FD.match(rest):
            entries.add_frame(stamp, found[1], *_flexible(found, base))
        elif found := _ERROR.match(rest):
            entries.add_error(stamp, found[1])
        elif re.match(r"CANXL\s+\d+\s+[RT]x\s", rest):
            raise BadLine("it is CAN XL, which is not modelled; remove those frames")
        elif re.match(r"\d+\s+\S+\s+[RT]x(\s|$)", rest):
            raise ValueError(line)
        else:
            entries.add_event(stamp)


def _identity(word: str, rest: str, base: int) -> FrameShape:
    """The id. A message's name may stand in its place, and may even look like a number."""
    if not word[0].isdigit() and (stated := _STATED_ID.search(rest)):
        word, base = stated[1], 10
    digits = word.rstrip("xX")
    identifier = int(digits, base) if _is_number(digits, base) else EXTENDED_IDS
    # Some converters leave the x out, but a name such as EEC1 must not pass for a 29-bit id.
    unmarked = identifier >= STANDARD_IDS and (base == 10 or len(digits) >= 7)
    extended = digits != word or unmarked
    if identifier >= (EXTENDED_IDS if extended else STANDARD_IDS):
        raise BadLine(
            f"{word[:80]!r} is no id, and no 'ID =' gives one for this symbolic name; "
            "export the log with numeric ids"
        )
    return FrameShape(identifier, extended, 0)


def _is_number(word: str, base: int) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,10}" if base == 10 else r"[0-9A-Fa-f]{1,8}", word))


def _classic(found: re.Match[str], base: int) -> tuple[FrameShape, bytes]:
    """The shape and the data of `channel id Rx d length bytes...`."""
    shape, words = _identity(found[2], found[4], base), found[4].split()
    has_length = bool(words) and len(words[0]) <= 2 and _is_number(words[0], 16)
    # SavvyCAN writes an FD frame's length in decimal, whatever the base.
    length = int(words[0], 10 if words[0].isdigit() else 16) if has_length else 0
    if found[3].lower() == "r":
        return shape._replace(remote=length), b""
    if not has_length:
        raise ValueError(found[0])
    cells = list(takewhile(lambda word: len(word) <= 3 and _is_number(word, base), words[1:]))
    if base == 16 and len(cells) > 15 and int(words[0], 16) == len(cells):
        length = len(cells)  # python-can writes it in the file's base
    size = unmarked_size(length, len(cells))
    data = bytes(int(cell, base) for cell in cells[:size])
    return unmarked_shape(shape.id, shape.extended, size), data


def _flexible(found: re.Match[str], base: int) -> tuple[FrameShape, bytes]:
    """The same of `id [name] BRS ESI code length bytes... duration bits flags ...`."""
    shape, words = _identity(found[2], found[3], base), found[3].split()
    switch, passive, code, length, *rest = words if words[0].isdigit() else words[1:]
    size = int(length)
    if not 0 <= size <= len(rest) or switch not in ("0", "1"):
        raise ValueError(found[0])
    data, flags = bytes(int(cell, base) for cell in rest[:size]), rest[size + 2 : size + 3]
    marks = int(flags[0], 16) if flags else _FD_FLAG
    # An FD channel logs its classic frames in this form too, and some tools leave the flags at 0.
    if switch == "1" or size > 8 or marks & _FD_FLAG or (passive == "1" and not marks):
        return shape._replace(size=size, fd=True, rate_switch=switch == "1"), data
    asked = int(code, 10 if code.isdigit() else 16)
    if marks & _REMOTE_FLAG or (not size and 0 < asked < len(FD_SIZES)):
        return shape._replace(remote=asked), b""
    return shape._replace(size=size), data
