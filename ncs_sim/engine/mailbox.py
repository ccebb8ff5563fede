"""How one process hands a message to another."""

from typing import Any

import simpy

from ncs_sim.core.clock import COMPUTE, Alarm, Clock
from ncs_sim.network.packets import Packet


class Mailbox(simpy.Event):
    """A queue with one reader, who wakes in the phase COMPUTE. It is its own event, used again.

    simpy.Store would wake its reader in a phase of its own, and takes two events a message.
    """

    __slots__ = ("_clock", "_items", "_ok", "_value", "_waiting", "callbacks")

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._clock, self._ok = clock, True
        self._items: list[Any] = []
        self._waiting = False

    def get(self) -> simpy.Event:
        if self._items:
            return Alarm(self._clock, 0, COMPUTE, None, self._items.pop(0))
        self.callbacks, self._waiting = [], True
        return self

    def put(self, item: Any) -> None:
        if self._waiting:
            self._waiting, self._value = False, item
            self._clock.schedule(self, COMPUTE)  # type: ignore[arg-type]
        else:
            self._items.append(item)

    def deliver(self, packet: Packet) -> None:
        """`put` as an event's last act. If the reader is next anyway, it skips the event queue."""
        tick, phase, _, _ = self._clock._queue[0]
        if self._waiting and (tick > self._clock._now or phase > COMPUTE):
            self._waiting, self._value = False, packet.payload
            self.callbacks[0](self)
        else:
            self.put(packet.payload)
