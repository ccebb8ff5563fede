"""The cyclic messages of a DBC database."""

import math
import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from ncs_sim.core import limits
from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError, import_extra, shown
from ncs_sim.core.files import decode
from ncs_sim.core.settings import File
from ncs_sim.network.files.cache import parsed
from ncs_sim.network.sources import Cyclic, Source
from ncs_sim.network.traffic import Background

_COMMENT = re.compile(r'^[ \t]*+CM_[ \t][^"\n\\]*+"(?:[^"\\]|\\.)*+"\s*+;', re.M | re.S)
_MESSAGE = re.compile(r"^[ \t]*+BO_[ \t].*", re.M)
_ATTRIBUTE = re.compile(
    r'\bBA_(DEF_|DEF_DEF_)?\s++(?:BO_\s++)?"(GenMsgCycleTime|VFrameFormat)"[^;]{0,2000}+;?'
)
_CYCLE_TIME_DEFINITION = 'BA_DEF_ BO_ "GenMsgCycleTime" FLOAT 0 0;'
_WHOLE_CYCLE_TIMES = re.compile(r'(?<="GenMsgCycleTime")\s+INT\b')
_NO_MESSAGE = "VECTOR__INDEPENDENT_SIG_MSG"
_MOST_STATEMENTS = 60_000


class Message(NamedTuple):
    name: str
    id: int
    extended: bool
    size: int
    fd: bool | None
    period: float  # seconds, or 0 if it is not cyclic


class DbcTraffic(Background):
    """Every message that has a cycle time, all first released at `offset`."""

    kind: Literal["dbc"] = "dbc"
    file: File

    def _cyclic(self) -> list[Message]:
        return [message for message in parsed(self.file, read_dbc) if message.period]

    def sources(self) -> Iterator[Source]:
        for name, identifier, extended, size, fd, period in self._cyclic():
            flow = self._flow(
                self.name, f"{self.name}/{name}", size, id=identifier, extended=extended, fd=fd
            )
            yield Cyclic(flow, to_ticks(period))

    def packets_in(self, seconds: float) -> float:
        return sum(seconds / message.period for message in self._cyclic())

    def remarks(self, seconds: float | None) -> list[str]:
        messages = parsed(self.file, read_dbc)
        silent = sum(not message.period for message in messages)
        remark = f"{silent} of {len(messages)} messages have no cycle time and are left out"
        return [remark] if silent else []


def read_dbc(content: bytes) -> list[Message]:
    cantools = import_extra("cantools", "can")
    statements = _statements(_text(content))
    try:
        database = cantools.database.load_string(
            "\n".join(statements) + "\n", database_format="dbc", strict=False
        )
    except Exception as error:  # cantools lets many kinds through
        cause = " ".join(str(error.__cause__ or error).split())[:200]
        cause = re.sub(r" at line \d+, column \d+", "", cause)  # they count the excerpt's lines
        raise ScenarioError(f"a statement is not valid DBC ({cause}); correct it") from None
    messages = [_message(found) for found in database.messages if found.name != _NO_MESSAGE]
    holders: dict[tuple[int, bool], Message] = {}
    for message in messages:
        if message.period and (
            (holder := holders.setdefault((message.id, message.extended), message)) is not message
        ):
            raise ScenarioError(
                f"{holder.name} and {message.name} both have the id {message.id:#x}; remove one"
            )
    if not holders:
        raise ScenarioError(
            f"none of the {len(messages)} messages has a cycle time; set GenMsgCycleTime there, "
            'or describe the messages with kind = "periodic"'
        )
    return messages


def _text(content: bytes) -> str:
    try:
        content.decode()
    except UnicodeDecodeError:
        # Read as cp1252, the second byte of a GBK character can be a backslash before a quote.
        if b"\0" not in content[:200]:
            try:
                return decode(content.decode("gbk").encode())
            except UnicodeDecodeError:
                pass
    return decode(content)


def _statements(text: str) -> list[str]:
    """What bears on timing. Signals and comments are most of a file, and of its faults."""
    text = _COMMENT.sub("", text.replace("\N{NO-BREAK SPACE}", " "))
    messages = _MESSAGE.findall(text)
    if not messages:
        raise ScenarioError("there is no message (no line begins with BO_); give a DBC file")
    attributes = list(_ATTRIBUTE.finditer(text))
    if len(messages) + len(attributes) > _MOST_STATEMENTS:
        raise ScenarioError(
            f"the messages and their attributes are past the limit of {_MOST_STATEMENTS:,}; "
            "use a smaller database"
        )
    if not any(found.groups() == ("DEF_", "GenMsgCycleTime") for found in attributes):
        messages.append(_CYCLE_TIME_DEFINITION)
    # cantools would cut 2.5 ms down to 2 where the file declares whole numbers.
    return messages + [_WHOLE_CYCLE_TIMES.sub(" FLOAT", found[0]) for found in attributes]


def _message(found: Any) -> Message:
    try:
        period = float(found.cycle_time or 0) / 1000
    except (ValueError, OverflowError):
        period = math.nan
    if period and not 1e-9 <= period <= limits.SECONDS:
        raise ScenarioError(
            f"{found.name} has the cycle time {shown(found.cycle_time)}; give milliseconds, or 0"
        )
    if not 0 <= found.length < 2**32:
        raise ScenarioError(f"{found.name} has the length {shown(found.length)}; give its bytes")
    # A long message that is not marked as FD goes in whichever frames the bus has.
    fd = found.is_fd or (None if found.length > 8 else False)
    return Message(found.name, found.frame_id, found.is_extended_frame, found.length, fd, period)
