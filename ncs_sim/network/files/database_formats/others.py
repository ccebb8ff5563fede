"""ARXML, KCD and SYM databases, read by cantools once they are in a form that it reads rightly."""

import re
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, import_extra
from ncs_sim.network.files.database_formats.messages import Database, DatabaseMessage
from ncs_sim.network.media.can_frames import EXTENDED_IDS, STANDARD_IDS
from ncs_sim.network.traffic import BitRates

if TYPE_CHECKING:
    from cantools.database.can import Message

MOST_TAGS, MOST_KCD_TAGS = 4_000_000, 500_000
MOST_SYM_MESSAGES = 20_000

_FINER = 10**6  # cantools keeps whole milliseconds of an ARXML period, so it gets them scaled up
_SYM_SECTION = re.compile(r"^\[(.+?)\][^\n]*((?:\n(?![\[{]).*)*)", re.M)


def read_arxml(text: str) -> Database:
    root, offsets = _xml(text, "ARXML"), 0
    for element in root.iter():
        tag = element.tag.rpartition("}")[2]
        if tag not in ("TIME-PERIOD", "REPEATING-TIME", "TIME-OFFSET", "STARTING-TIME"):
            continue
        for value in element.findall("{*}VALUE"):
            seconds = _seconds(value.text or "", tag)
            if tag in ("TIME-OFFSET", "STARTING-TIME"):
                offsets += seconds > 0
            else:
                value.text = repr((round(seconds * 1000 * _FINER) + 0.5) / 1000)
    database = _load(ElementTree.tostring(root, encoding="unicode"), "arxml", 1000 * _FINER)
    remark = f"the start offsets of {offsets:,} PDUs are not read, so all messages start together"
    return database._replace(remarks=(remark,) if offsets else ())


def read_kcd(text: str) -> Database:
    """Signals take most of the memory, and matter only where they decide a message's length."""
    root = _xml(text, "KCD")
    for message in root.findall("{*}Bus/{*}Message"):
        if message.get("length", "auto") != "auto":
            del message[:]
    if sum(1 for _ in root.iter()) > MOST_KCD_TAGS:
        raise ScenarioError(
            f"the messages, and the signals of those with no length, are past the limit of "
            f"{MOST_KCD_TAGS:,} tags; export an extract for one bus"
        )
    return _load(ElementTree.tostring(root, encoding="unicode"), "kcd")


class _Symbol(NamedTuple):
    name: str
    keys: dict[str, str]
    multiplexed: bool = False  # further parts of it have cycle times of their own


def read_sym(text: str) -> Database:
    """cantools knows only version 6, and not CAN FD, so it gets each message's bare timing."""
    text = re.sub(r"//.*", "", text)
    symbols, lines = _symbols(text), ["FormatVersion=6.0 // timing only", "{SENDRECEIVE}"]
    for number, (_, keys, _) in enumerate(symbols):
        lines += [f"[M{number}]", f"Len={keys.get('Len', keys.get('DLC', '8'))}"]
        lines += ["ID=" + re.sub(r"\b(?=[A-Fa-f])", "0", keys["ID"])]  # or it passes for a name
        lines += [f"{key}={keys[key]}" for key in ("Type", "CycleTime") if key in keys]
    database, messages = _load("\n".join(lines) + "\n", "sym"), []
    shared = re.search(r"^BRS *= *(\w+)", re.split(r"\n[\[{]", text, maxsplit=1)[0], re.M)
    for message in database.messages:
        name, keys, multiplexed = symbols[int(message.name[1:])]
        switch = keys.get("BRS", shared[1] if shared else None)
        messages.append(
            message._replace(
                name=name,
                fd=keys.get("Type", "").upper().startswith("FD"),
                rate_switch=None if switch is None else switch.lower() == "true",
                on_events=multiplexed,
            )
        )
    return database._replace(messages=messages)


def _symbols(text: str) -> list[_Symbol]:
    """A multiplexed message has a section for each part, and only the first need state the id."""
    symbols: dict[tuple[str, str], _Symbol] = {}
    latest: dict[str, str] = {}
    count = 0
    for section in _SYM_SECTION.finditer(text):
        name = section[1].strip('"')[:200]
        keys = dict(re.findall(r"^(ID|Len|DLC|Type|CycleTime|BRS) *= *(\S+)", section[2], re.M))
        identity = name, keys.get("ID", latest.get(name, ""))
        if identity not in symbols and "ID" in keys:
            symbols[identity], latest[name] = _Symbol(name, keys), keys["ID"]
            count += max(_ids_in(keys["ID"]), 1)
        elif identity in symbols and "CycleTime" in keys:
            symbols[identity] = symbols[identity]._replace(multiplexed=True)
        if count > MOST_SYM_MESSAGES:
            raise ScenarioError(
                f"the messages are past the limit of {MOST_SYM_MESSAGES:,}; use a smaller database"
            )
    return list(symbols.values())


def _ids_in(text: str) -> int:
    found = re.fullmatch(r"([0-9A-Fa-f]+)h-([0-9A-Fa-f]+)h", text)
    return int(found[2], 16) - int(found[1], 16) + 1 if found else 1


def _seconds(text: str, tag: str) -> float:
    try:
        if 0 <= (seconds := float(text)) <= limits.SECONDS:
            return seconds
    except ValueError:
        pass
    raise ScenarioError(f"a {tag} is {text[:80]!r}; give seconds, with a decimal point")


def _xml(text: str, name: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise ScenarioError(f"the XML defines entities, which {name} does not use; remove them")
    if text.count("<") > MOST_TAGS:
        raise ScenarioError(
            f"the XML is past the limit of {MOST_TAGS:,} tags; export an extract for one bus"
        )
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ScenarioError(f"the XML is damaged ({error}); correct it") from None


def _load(text: str, form: str, per_second: int = 1000) -> Database:
    cantools = import_extra("cantools", "can")
    try:
        found = cantools.database.load_string(text, database_format=form, strict=False)
    except Exception as error:  # cantools lets many kinds through
        cause = " ".join(str(error.__cause__ or error).split())[:200]
        raise ScenarioError(f"this is not valid {form.upper()} ({cause}); correct it") from None
    if not found.messages:
        raise ScenarioError(f"there is no CAN message; give a {form.upper()} file that has some")
    return Database(
        [_message(message, per_second) for message in found.messages],
        {bus.name: BitRates(bus.baudrate, bus.fd_baudrate) for bus in found.buses},
    )


def _message(found: "Message", per_second: int) -> DatabaseMessage:
    period, extended = (found.cycle_time or 0) / per_second, found.is_extended_frame
    usable = not period or 1e-9 <= period <= limits.SECONDS
    valid = 0 <= found.frame_id < (EXTENDED_IDS if extended else STANDARD_IDS)
    return DatabaseMessage(
        found.name,
        found.frame_id,
        extended,
        found.length,
        period if usable else 0.0,
        fd=found.is_fd,
        bus=found.bus_name or "",
        fault="" if valid and 0 <= found.length < 10**9 else "a wrong id or length; correct it",
        period_fault="" if usable else f"the period {period:g} s; correct it",
    )
