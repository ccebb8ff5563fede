"""How one process hands a message to another."""

from typing import Any

import simpy

from ncs_sim.core.clock import COMPUTE, Alarm, Clock


class Mailbox:
    """A queue with one reader, who wakes in the phase COMPUTE.

    simpy.Store would wake its reader in a phase of its own, and takes two events a message.
    """

    __slots__ = ("_clock", "_items", "_reader")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._items: list[Any] = []
        self._reader: simpy.Event | None = None

    def put(self, item: Any) -> None:
        reader = self._reader
        if reader is None:
            self._items.append(item)
        else:
            self._reader, reader._ok, reader._value = None, True, item
            self._clock.schedule(reader, COMPUTE)  # type: ignore[arg-type]

    def get(self) -> simpy.Event:
        if self._items:
            return Alarm(self._clock, 0, COMPUTE, None, self._items.pop(0))
        self._reader = reader = simpy.Event(self._clock)
        return reader
