"""What every database format is read into."""

from collections.abc import Mapping
from typing import NamedTuple

from ncs_sim.network.traffic import BitRates


class DatabaseMessage(NamedTuple):
    """One message. Times are in seconds."""

    name: str
    id: int
    extended: bool
    size: int
    period: float = 0.0  # 0 if it has none
    start: float = 0.0
    fd: bool = False
    rate_switch: bool | None = None
    protocol: str = ""  # "J1939" or "NMEA 2000", which say how a long message is cut up
    on_events: bool = False  # it can also be sent between its cycles
    unflagged: bool = False  # its id can only have 29 bits, but the file does not say so
    bus: str = ""
    fault: str = ""  # why it cannot be sent, with the remedy
    period_fault: str = ""  # why it has a period, but none that can be used


class Database(NamedTuple):
    messages: list[DatabaseMessage]
    bit_rates: Mapping[str, BitRates]  # by bus
    remarks: tuple[str, ...] = ()
