"""How one process hands a message to another."""

from collections import deque
from typing import Generic, TypeVar

import simpy

from ncs_sim.core.clock import Clock
from ncs_sim.network.packets import Packet

Message = TypeVar("Message")


class Mailbox(Generic[Message]):
    """A queue with one reader. It is a simpy.Store that takes one event a message, not two.

    The reader wakes in the phase COMPUTE, and so after every delivery of the instant.
    """

    __slots__ = ("_clock", "_messages", "_reader")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._messages: deque[Message] | None = None  # few mailboxes ever need a queue
        self._reader: simpy.Event | None = None

    def get(self) -> simpy.Event:
        """An event that gives the next message."""
        event = simpy.Event(self._clock)
        if self._messages:
            return event.succeed(self._messages.popleft())
        self._reader = event
        return event

    def put(self, message: Message) -> None:
        if self._reader is not None:
            self._reader.succeed(message)
            self._reader = None
        elif self._messages is None:
            self._messages = deque([message])
        else:
            self._messages.append(message)

    def deliver(self, packet: Packet) -> None:
        self.put(packet.payload)
