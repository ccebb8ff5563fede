"""What travels: flows, their packets, and the ways in which a packet can end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# Stored records hold positions in this tuple, so new fates go at the end.
FATES = ("delivered", "pending", "lost", "outage", "overflow", "replaced", "collided", "busy")


@dataclass(slots=True, eq=False)
class Flow:
    """Packets of one size from one station to another. Times are in ticks."""

    name: str
    owner: str  # the copy of a loop, or the traffic source
    sender: str
    receiver: str
    size: int  # payload bytes
    key: str = ""  # where the scenario describes it, for messages
    priority: int | None = None  # lower wins
    id: int | None = None  # on CAN
    extended: bool = False
    follows: "Flow | None" = None  # a reply, sent `turnaround` after that flow's packet arrives
    turnaround: int = 0
    reserved: bool = False  # sent only in booked slots
    on_delivery: "Callable[[Packet], None] | None" = None
    on_loss: "Callable[[Packet], None] | None" = None

    background: bool = False
    fd: bool | None = None  # None: CAN FD if the bus is
    rate_switch: bool = True  # whether the data of a CAN FD frame go at the data bit rate
    # Told in how many ticks the sender will be done with a packet.
    on_release: "Callable[[Packet, int], None] | None" = None

    # Set by the channel.
    index: int = 0  # position among all flows
    rank: int = 0  # lower goes first; equal ranks go in order of arrival


class Packet:
    """One message. `queued` and `started` are in ticks; `started` is -1 while it waits."""

    __slots__ = ("attempts", "fate", "flow", "number", "part", "payload", "queued", "started")

    def __init__(self, flow: Flow, payload: Any, queued: int, number: int) -> None:
        self.flow = flow
        self.payload = payload
        self.queued = queued
        self.number = number  # rises with each packet, so it breaks ties in order of arrival
        self.started = -1
        self.attempts = 0
        self.part = 0  # frames or hops done, for media that need several
        self.fate = "pending"
