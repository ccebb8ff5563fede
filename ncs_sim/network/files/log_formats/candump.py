"""What candump writes: its log format, and its screen output with any of the display options."""

import re
from datetime import datetime

from ncs_sim.network.files.log_formats.entries import BadLine, Entries, FrameShape, nanoseconds

_HEAD = r"\( *(\d{4}-\d\d-\d\d \d\d:\d\d:)?(\d+(?:[.,]\d+)?)\)\s+(\S+)\s+"
_ID = r"([0-9A-Fa-f]{1,8})"
_LOGGED = re.compile(
    rf"{_HEAD}{_ID}#(?:#([0-9A-Fa-f]))?(?:[Rr](\d?)|((?:\.?[0-9A-Fa-f]{{2}})*+))"
    r"(?:_\w)?(?:\s+[RrTt])?"
)
_ON_SCREEN = re.compile(rf"{_HEAD}(?:[RT]X ([B-]) [E-]\s+)?{_ID}\s+([\[{{])(\w+)[\]}}]\s*(.*)")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_DROPPED = re.compile(r"DROPCOUNT: dropped (\d{1,10})")
_STATUS = re.compile(
    r"(Enabling Logfile|Disabled standard output|Warning: console|read: |\w+: interface )"
)
_ERROR_FLAG = 0x20000000
_EPOCH = datetime(1970, 1, 1)


def recognises(head: str) -> bool:
    return bool(re.search(r"^[ \t]*+\( *\d[^)\n]{0,40}\)[ \t]", _COLOUR.sub("", head), re.M))


def read(text: str, entries: Entries) -> None:
    entries.differences = None
    for line in entries.each_line(_COLOUR.sub("", text)):
        if found := _LOGGED.fullmatch(line):
            _add_logged(found, entries)
        elif found := _ON_SCREEN.fullmatch(line):
            _add_shown(found, entries)
        elif found := _DROPPED.match(line):
            entries.dropped += int(found[1])
        elif (entries.after_error and not line.startswith("(")) or _STATUS.match(line):
            continue  # -e explains an error frame on the lines below it
        elif re.search(r"\w#\w\w:\w\w:\w{8}#|\w\[\d{4}\]|\s\[\d{4}\]", line):
            raise BadLine("it is CAN XL, which is not modelled; remove those frames")
        else:
            raise ValueError(line)


def _stamp(minute: str | None, seconds: str) -> int:
    start = (datetime.fromisoformat(f"{minute}00") - _EPOCH).total_seconds() if minute else 0
    return int(start) * 10**9 + nanoseconds(seconds)


def _add_logged(found: re.Match[str], entries: Entries) -> None:
    minute, seconds, bus, digits, flags, remote, payload = found.groups()
    stamp, identifier, extended = _stamp(minute, seconds), int(digits, 16), len(digits) > 3
    if identifier & _ERROR_FLAG:
        entries.add_error(stamp, bus)
    elif remote is not None:
        entries.add_frame(stamp, bus, FrameShape(identifier, extended, 0, remote=int(remote or 0)))
    else:
        data, fd = bytes.fromhex(payload.replace(".", "")), flags is not None
        shape = FrameShape(identifier, extended, len(data), fd, fd and bool(int(flags, 16) & 1))
        entries.add_frame(stamp, bus, shape, data)


def _add_shown(found: re.Match[str], entries: Entries) -> None:
    minute, seconds, bus, switch, digits, bracket, length, rest = found.groups()
    stamp, identifier, extended = _stamp(minute, seconds), int(digits, 16), len(digits) > 3
    # An FD frame's length has two digits, and with -8 a classic frame's code stands in braces.
    fd, code = len(length) == 2, int(length, 16 if bracket == "{" else 10)
    if len(length) > 2:
        raise BadLine("it is CAN XL, which is not modelled; remove those frames")
    if identifier & _ERROR_FLAG:
        entries.add_error(stamp, bus)
    elif rest.startswith("remote request"):
        entries.add_frame(stamp, bus, FrameShape(identifier, extended, 0, remote=code))
    else:
        size = min(code, 8) if bracket == "{" else code
        rate_switch = fd and (None if switch is None else switch == "B")
        shape = FrameShape(identifier, extended, size, fd, rate_switch)
        entries.add_frame(stamp, bus, shape, _shown_bytes(rest, size))


def _shown_bytes(text: str, size: int) -> bytes:
    """In hexadecimal or (-i) binary, perhaps swapped (-S), and perhaps followed by text (-a)."""
    words = text.split()
    if size > 1 and words and "`" in words[0]:
        words = words[0].split("`")[::-1]
    words = words[:size]
    if len(words) < size:
        raise BadLine(f"it has {len(words)} of its {size} data bytes; correct or remove it")
    return bytes(int(word, 2 if len(word) == 8 else 16) for word in words)
