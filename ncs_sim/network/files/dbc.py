"""The cyclic messages of a CAN database, as traffic."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import File
from ncs_sim.core.units import PositiveTime, Time
from ncs_sim.network.files.cache import parsed
from ncs_sim.network.files.database_formats import read_database
from ncs_sim.network.files.database_formats.messages import Database, DatabaseMessage
from ncs_sim.network.files.file_traffic import BusName, FileTraffic
from ncs_sim.network.files.recording import read_log
from ncs_sim.network.files.selection import Catalogue, Selector
from ncs_sim.network.pace import Rhythm, rhythm_of
from ncs_sim.network.remarks import some
from ncs_sim.network.sources import Cyclic, Source
from ncs_sim.network.traffic import BitRates, TrafficMessage

_LONGEST_FAST_PACKET = 223


def _a_table(value: object) -> object:
    if isinstance(value, str):
        raise ScenarioError(
            f'{shown(value)} is no table; write it like {{ Speed = "10 ms" }}, or set '
            "default_period for all messages, or periods_from for a log"
        )
    return value


class _Schedule(NamedTuple):
    sent: list[DatabaseMessage]
    remarks: list[str]


class DbcTraffic(FileTraffic):
    """Sends every message of a DBC, ARXML, KCD or SYM database that has a period.

    A message's period is the first that exists of: its entry in `periods`, its cycle time in the
    file, its period in the log `periods_from`, and `default_period`. For example,
    `{"kind": "dbc", "file": "car.dbc", "default_period": "100 ms", "exclude": ["Diag*"]}`.
    """

    kind: Literal["dbc"] = "dbc"
    """Selects this kind of traffic, for all four formats."""
    bus: BusName | None = None
    """The name of the bus to take from an ARXML or KCD file that has several."""
    default_period: PositiveTime | None = None
    """The period in seconds of every message that gets none in another way."""
    periods: Annotated[dict[Selector, Time], BeforeValidator(_a_table)] = {}
    """Periods in seconds by name, pattern or id, which replace the file's. 0 silences one."""
    periods_from: File | None = None
    """A log of the same bus, whose periods serve for the messages that have no cycle time."""

    def sources(self) -> Iterator[Source]:
        for message in self._schedule().sent:
            size = _carried(message)
            flow = self._message_flow(message.name, message.id, message.extended, size)
            # A long message with no mark of how it travels goes in whichever frames the bus has.
            flow.fd = message.fd or (None if message.size > 8 and not message.protocol else False)
            flow.rate_switch = self._switches(message.rate_switch)
            yield Cyclic(flow, to_ticks(message.period), phase=to_ticks(message.start))

    def messages(self) -> list[TrafficMessage]:
        return [self._listed(m.name, m.id, to_ticks(m.period)) for m in self._schedule().sent]

    def packets_in(self, seconds: float) -> float:
        return sum(max(seconds - m.start, 0) / m.period for m in self._schedule().sent)

    def remarks(self, seconds: float | None) -> list[str]:
        return self._schedule().remarks

    def stated_bit_rates(self) -> BitRates:
        database = parsed(self.file, read_database)
        return database.bit_rates.get(self._bus_of(database), BitRates())

    def _bus_of(self, database: Database) -> str:
        buses = list(dict.fromkeys(message.bus for message in database.messages))
        if self.bus is None and len(buses) > 1:
            raise ScenarioError(
                f"the file has several buses; name one. {suggest('', buses)}", "bus"
            )
        if self.bus is not None and self.bus not in buses:
            hint = suggest(self.bus, buses) if any(buses) else "the file names none, so remove this"
            raise ScenarioError(f"no bus is {shown(self.bus)}; {hint}", "bus")
        return self.bus or buses[0]

    def _schedule(self) -> _Schedule:
        database = parsed(self.file, read_database)
        bus = self._bus_of(database)
        known = _uniquely_named([message for message in database.messages if message.bus == bus])
        catalogue, (logged, log_remarks) = Catalogue(known), self._logged(known)
        chosen = catalogue.chosen(self.include, self.exclude)
        periods, ids = catalogue.values(self.periods, "periods"), catalogue.values(self.ids, "ids")
        sent = []
        for position in chosen:
            message = known[position]
            if position in periods:
                message = message._replace(period=periods[position])
            elif not message.period:
                message = self._with_period(message, logged.get((message.id, message.extended)))
            if message.period:
                sent.append(self._checked(message, ids.get(position, message.id)))
        self._check_together(sent, len(chosen))
        silent = len(chosen) - len(sent) - sum(periods.get(place) == 0 for place in chosen)
        remarks = [*database.remarks, *log_remarks, *_remarks_on(sent, silent, len(chosen))]
        return _Schedule(sent, remarks)

    def _logged(
        self, known: list[DatabaseMessage]
    ) -> tuple[dict[tuple[int, bool], Rhythm | None], list[str]]:
        """The rhythm of each id in the log, and what to know about that log."""
        if self.periods_from is None:
            if self.channel is not None:
                raise ScenarioError(
                    f"{shown(self.channel)} names a bus of a log, but there is no periods_from; "
                    "for a bus of the database, set bus",
                    "channel",
                )
            return {}, []
        recording = parsed(self.periods_from, read_log, self.channel, "auto", key="periods_from")
        times: dict[tuple[int, bool], list[np.ndarray]] = {}
        for (_, shape), own in zip(recording.messages, recording.releases.by_kind, strict=True):
            if shape.remote is None:
                times.setdefault((shape.id, shape.extended), []).append(own)
        remarks = [f"in periods_from, {remark}" for remark in recording.remarks]
        if strangers := times.keys() - {(message.id, message.extended) for message in known}:
            remarks.append(
                f"{len(strangers):,} of the log's {len(times):,} ids, such as "
                f"{min(strangers)[0]:#x}, are not in the database, so they are not sent"
            )
        rhythms = {key: rhythm_of(np.sort(np.concatenate(own))) for key, own in times.items()}
        return rhythms, remarks

    def _with_period(self, message: DatabaseMessage, logged: Rhythm | None) -> DatabaseMessage:
        if message.period_fault:
            raise self._refusal(message, message.period_fault)
        if logged is None:
            return message._replace(period=self.default_period or 0.0)
        on_events = message.on_events or not logged.regular
        return message._replace(period=to_seconds(logged.period), on_events=on_events)

    def _checked(self, message: DatabaseMessage, identifier: int) -> DatabaseMessage:
        if message.fault:
            raise self._refusal(message, message.fault)
        if not to_ticks(message.period):
            raise ScenarioError(f"{message.period:g} s is too short; give 1 ps or more", "periods")
        return message if identifier == message.id else message._replace(id=identifier)

    def _check_together(self, sent: list[DatabaseMessage], chosen: int) -> None:
        if not sent:
            raise ScenarioError(
                f"in {str(self.file)!r}, none of the {chosen} messages has a cycle time; set "
                "default_period, periods or periods_from",
                "file",
            )
        holders: dict[tuple[int, bool], DatabaseMessage] = {}
        for message in sent:
            holder = holders.setdefault((message.id, message.extended), message)
            if holder is not message:
                raise ScenarioError(
                    f"in {str(self.file)!r}, {holder.name} and {message.name} both have the id "
                    f"{message.id:#x}; give one of them another, or exclude it",
                    "ids" if self.ids else "file",
                )

    def _refusal(self, message: DatabaseMessage, fault: str) -> ScenarioError:
        return ScenarioError(
            f"in {str(self.file)!r}, {message.name} has {fault}, or exclude the message", "file"
        )


def _uniquely_named(messages: list[DatabaseMessage]) -> list[DatabaseMessage]:
    seen, named = Counter[str](), []
    for message in messages:
        seen[message.name] += 1
        times = seen[message.name]
        named.append(message._replace(name=f"{message.name}-{times}") if times > 1 else message)
    return named


def _carried(message: DatabaseMessage) -> int:
    """The bytes on the bus, with those that a transport protocol adds to a long message."""
    if message.size <= 8 or message.fd or not message.protocol:
        return message.size
    if message.protocol == "NMEA 2000" and message.size <= _LONGEST_FAST_PACKET:
        return 8 * (1 + message.size // 7)  # 6 bytes in the first frame, and 7 in each further one
    return 8 * (1 + -(-message.size // 7))  # an announcement, and 7 bytes in each further frame


def _remarks_on(sent: list[DatabaseMessage], silent: int, chosen: int) -> Iterator[str]:
    if silent:
        yield (
            f"{silent} of {chosen} messages have no cycle time and are left out; "
            "default_period, periods or periods_from gives them one"
        )
    if sporadic := [message.name for message in sent if message.on_events]:
        yield (
            f"{some(sporadic)} can also be sent on events or "
            "faster than their period; loads and bounds count them only once a period"
        )
    if unflagged := [message.name for message in sent if message.unflagged]:
        yield f"the id of {some(unflagged)} lacks the mark of 29 bits, but can be read no other way"
    if cut := [message for message in sent if _carried(message) != message.size]:
        yield (
            f"{some([m.name for m in cut])} must go in several {cut[0].protocol} transport "
            "frames; these are queued together under the message's own id, without pauses"
        )
