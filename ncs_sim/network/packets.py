"""What travels: flows, their packets, and the ways in which a packet can end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ncs_sim.network.gateway import Gateway

# Stored records hold positions in this tuple, so new fates go at the end.
FATES = ("delivered", "pending", "lost", "outage", "overflow", "replaced", "collided", "busy")


@dataclass(slots=True, eq=False)
class Flow:
    """Packets of one size from one station to another, or to several. Times are in ticks."""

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

    receivers: tuple[str, ...] | None = None  # of a broadcast, in place of `receiver`
    via: tuple[str, ...] = ()  # the networks that it crosses, in order; none means the first
    watch_period: int | None = None  # how often an event trigger wakes the sender; 0 is always

    background: bool = False
    fd: bool | None = None  # None: CAN FD if the bus is
    rate_switch: bool = True  # whether the data of a CAN FD frame go at the data bit rate
    remote: int | None = None  # the length code of a CAN remote frame
    # Told in how many ticks the sender will be done with a packet.
    on_release: "Callable[[Packet, int], None] | None" = None

    # Set by the channel.
    network: str = ""
    legs: "tuple[Flow, ...]" = ()  # a flow for each network, if it crosses several
    gateway: Gateway | None = None  # the one that sends this leg, which `follows` the one before
    gateway_stations: tuple[str, ...] = ()  # which of this leg's two ends are gateways
    on_dequeue: Callable[[], None] | None = None  # tells that gateway that it has room again
    index: int = 0  # position among the flows of its network
    rank: int = 0  # lower goes first; equal ranks go in order of arrival

    @property
    def role(self) -> str:
        """What the flow carries: "sensor", "control", "poll" or "traffic"."""
        return "traffic" if self.background else self.name.rpartition("/")[2]

    @property
    def is_broadcast(self) -> bool:
        return self.receivers is not None

    @property
    def destinations(self) -> tuple[str, ...]:
        """The stations that it is meant for."""
        return (self.receiver,) if self.receivers is None else self.receivers


class Packet:
    """One message. Its times are in ticks, and -1 until they have come."""

    __slots__ = (
        *("flow", "payload", "number", "released", "queued", "started", "ended"),
        *("attempts", "part", "fate", "receiver", "reached", "open_ends"),
    )

    def __init__(self, flow: Flow, payload: Any, queued: int, number: int) -> None:
        self.flow = flow
        self.payload = payload
        self.number = number  # rises with each packet, so it breaks ties in order of arrival
        self.released = self.queued = queued  # on its first network, and on this one
        self.started = self.ended = -1
        self.attempts = 0
        self.part = 0  # frames done, for media that need several
        self.fate = "pending"
        self.receiver = 0  # each receiver of a broadcast gets a copy, with its own position here
        self.reached = 0  # receivers of a broadcast for which it has ended
        self.open_ends = 1  # its record waits for its own end, and perhaps for its sender's

    def copy_for(self, receiver: int) -> "Packet":
        """A broadcast as one of its receivers sees it."""
        copy = Packet(self.flow, self.payload, self.queued, self.number)
        copy.released, copy.started, copy.receiver = self.released, self.started, receiver
        return copy
