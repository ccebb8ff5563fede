"""The messages of a DBC file, and those of their attributes that bear on timing.

Signals and comments are most of a file, and of its faults, so they are not read. cantools would
refuse the whole file for a fault in any message, and cuts a cycle time of 2.5 ms down to 2.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.network.files.database_formats.messages import Database, DatabaseMessage
from ncs_sim.network.files.selection import EXTENDED_FLAG
from ncs_sim.network.media.can_frames import EXTENDED_IDS, STANDARD_IDS
from ncs_sim.network.traffic import BitRates

MOST_STATEMENTS = 200_000

_NAMES = (
    "GenMsgCycleTime|GenMsgCycleTimeFast|GenMsgStartDelayTime|GenMsgSendType|VFrameFormat|"
    "CANFD_BRS|ProtocolType|Baudrate|BaudrateCANFD"
)
# Quoted text is matched too, so that a // inside it begins no comment.
_COMMENT_OR_TEXT = re.compile(
    r'(?P<comment>^[ \t]*+CM_[ \t][^"\n\\]*+"(?:[^"\\]|\\.)*+"\s*+;|//[^\n]*+'
    r'|(?:^|(?<=;))[ \t]*+/\*.*?(?:\*/|(?P<unclosed>\Z)))|"[^"\n]*+"',
    re.M | re.S,
)
_STATEMENT = re.compile(
    r"^[ \t]*+BO_[ \t]++(?P<message>\S.*)"
    rf'|\bBA_(?P<role>DEF_|DEF_DEF_|)\s++(?:BO_\s++)?"(?P<name>{_NAMES})"'
    r"(?P<rest>(?:(?!\bBA_)[^;]){0,2000}+)",
    re.M,
)
_MESSAGE = re.compile(r"(\d{1,10})\s+([^\s:]+)\s*:\s*(\d{1,9})(?:\s|$)")
_NO_MESSAGE = "VECTOR__INDEPENDENT_SIG_MSG"
# Vector's numbering, for files that use a number which they do not define.
_FRAME_FORMATS = {
    "0": "StandardCAN",
    "1": "ExtendedCAN",
    "3": "J1939PG",
    "14": "StandardCAN_FD",
    "15": "ExtendedCAN_FD",
}
_SURELY_LONG = 1 << 18  # a smaller id above 0x7FF is more likely a slip than a 29-bit one
_SWITCHES = {"1": True, "yes": True, "true": True, "0": False, "no": False, "false": False}
_ON_EVENTS = re.compile(r"event|spontan|trigger|change|mixed|request|^c[ae]$", re.I)


class _Value(NamedTuple):
    text: str
    line: int


class _Attributes:
    def __init__(self) -> None:
        self._labels: dict[str, list[str]] = {}
        self._defaults: dict[str, _Value] = {}
        self._values: dict[tuple[str, int | None], _Value] = {}

    def add(self, role: str, name: str, rest: str, line: int) -> None:
        rest = rest.strip()
        if role == "DEF_":
            self._labels[name] = re.findall(r'"([^"]*)"', rest) if rest.startswith("ENUM") else []
        elif role == "DEF_DEF_":
            self._defaults[name] = _Value(rest.partition("\n")[0].strip(), line)
        elif found := re.match(r"BO_\s+(\d{1,10})\b\s*(.*)", rest):
            self._values[name, int(found[1])] = _Value(found[2].strip(), line)
        elif rest.startswith("BO_"):
            raise ScenarioError(f"line {line} gives {name} to no id ({shown(rest)}); correct it")
        elif not rest.startswith(("SG_", "BU_", "EV_")):
            self._values[name, None] = _Value(rest.partition("\n")[0].strip(), line)

    def _lookup(self, name: str, owner: int | None) -> _Value:
        return self._values.get((name, owner)) or self._defaults.get(name) or _Value("", 0)

    def label(self, name: str, owner: int | None) -> str:
        """The attribute as text. A bare number is a position in its list of choices."""
        text = self._lookup(name, owner).text
        labels = self._labels.get(name, [])
        if re.fullmatch(r"\d{1,9}", text) and int(text) < len(labels):
            return labels[int(text)]
        return text.strip('"')

    def number(self, name: str, owner: int | None) -> float:
        """NaN if it is none."""
        try:
            return float(self.label(name, owner) or 0)
        except ValueError:
            return math.nan

    def fault(self, name: str, owner: int, remedy: str) -> str:
        value = self._lookup(name, owner)
        return f"the {name} {shown(value.text)} (line {value.line}); {remedy}"


def read(text: str) -> Database:
    attributes, lines = _Attributes(), []
    for count, (line, found) in enumerate(_statements(text)):
        if count >= MOST_STATEMENTS:
            raise ScenarioError(
                f"the messages and their attributes are past the limit of {MOST_STATEMENTS:,}; "
                "use a smaller database"
            )
        if found["message"] is None:
            attributes.add(found["role"], found["name"], found["rest"], line)
        elif _NO_MESSAGE not in found["message"]:
            lines.append(_Value(found["message"].strip(), line))
    if not lines:
        raise ScenarioError(
            "there is no message (no line begins with BO_); give a DBC, ARXML, KCD or SYM file"
        )
    rates = [_bit_rate(attributes.number(name, None)) for name in ("Baudrate", "BaudrateCANFD")]
    return Database([_message(line, attributes) for line in lines], {"": BitRates(*rates)})


def _statements(text: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Each statement of interest, after the number of its line."""
    text, line, position = _COMMENT_OR_TEXT.sub(_blanked, text), 1, 0
    for found in _STATEMENT.finditer(text):
        line, position = line + text.count("\n", position, found.start()), found.start()
        yield line, found


def _blanked(found: re.Match[str]) -> str:
    if found["unclosed"] is not None:
        line = found.string.count("\n", 0, found.start()) + 1
        raise ScenarioError(f"the comment that line {line} opens with /* never ends; add */")
    return found[0] if found["comment"] is None else "\n" * found[0].count("\n")


def _bit_rate(number: float) -> float | None:
    """Some files give kbit/s."""
    return None if not 0 < number < math.inf else number * 1000 if number <= 8000 else number


def _message(statement: _Value, attributes: _Attributes) -> DatabaseMessage:
    faults = []
    if found := _MESSAGE.match(statement.text):
        raw, name, size = int(found[1]), found[2][:200], int(found[3])
    else:
        words = re.split(r"[\s:]+", statement.text)
        raw = int(words[0]) if re.fullmatch(r"\d{1,10}", words[0]) else -1
        name, size = words[min(1, len(words) - 1)][:200], 0
        faults.append(
            f"a statement that is not valid DBC (line {statement.line}); "
            "write it like BO_ 256 Speed: 8 Engine"
        )
    form = attributes.label("VFrameFormat", raw)
    form = _FRAME_FORMATS.get(form, form).lower()
    identifier = raw & ~EXTENDED_FLAG
    long_ids = "extended" in form or "j1939" in form
    flagged = raw != identifier or (long_ids and identifier >= STANDARD_IDS)
    extended = flagged or identifier >= _SURELY_LONG
    if identifier >= (EXTENDED_IDS if extended else STANDARD_IDS):
        hint = "correct it" if extended else f"if it has 29 bits, write {raw + EXTENDED_FLAG}"
        faults.append(f"{identifier:#x}, which is no CAN id (line {statement.line}); {hint}")
    if form.isdigit() or "xl" in form:
        remedy = "give 0 or 1 for classic frames, or 14 or 15 for CAN FD"
        faults.append(attributes.fault("VFrameFormat", raw, remedy))
    switch = attributes.label("CANFD_BRS", raw).lower()
    if switch and switch not in _SWITCHES:
        faults.append(attributes.fault("CANFD_BRS", raw, "give 0 or 1"))
    period, start = (
        attributes.number(name, raw) / 1000 for name in ("GenMsgCycleTime", "GenMsgStartDelayTime")
    )
    if not 0 <= start <= limits.SECONDS:
        faults.append(attributes.fault("GenMsgStartDelayTime", raw, "give milliseconds"))
    usable = not period or 1e-9 <= period <= limits.SECONDS
    return DatabaseMessage(
        name,
        identifier,
        extended,
        size,
        period if usable else 0.0,
        start,
        fd="fd" in form,
        rate_switch=_SWITCHES.get(switch),
        protocol=_protocol(attributes.label("ProtocolType", None), form) if extended else "",
        on_events=bool(_ON_EVENTS.search(attributes.label("GenMsgSendType", raw)))
        or 0 < attributes.number("GenMsgCycleTimeFast", raw) / 1000 < period,
        unflagged=extended and not flagged,
        fault=faults[0] if faults else "",
        period_fault=""
        if usable
        else attributes.fault("GenMsgCycleTime", raw, "give milliseconds with a point, or 0"),
    )


def _protocol(stated: str, form: str) -> str:
    if "nmea" in stated.lower():
        return "NMEA 2000"
    return "J1939" if re.search("j1939|iso ?11783", f"{stated.lower()} {form}") else ""
