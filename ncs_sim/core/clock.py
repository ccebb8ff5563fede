"""Integer time, and the order of events within one instant."""

from collections.abc import Callable
from heapq import heappush
from typing import Any

import simpy

TICKS_PER_SECOND = 10**12

# Phases of one instant, earliest first. SimPy keeps 0 and 1 for its own events.
DELIVER, COMPUTE, SAMPLE, DISPATCH, ACCESS = range(2, 7)


def to_ticks(seconds: float) -> int:
    """The nearest whole number of picoseconds."""
    if seconds < 1000:
        return round(seconds * 1e12)
    # Up here a float is coarser than a tick, and the decimal that was typed is what is meant.
    from decimal import Decimal

    return round(Decimal(repr(float(seconds))) * TICKS_PER_SECOND)


def to_seconds(ticks: int) -> float:
    return ticks / TICKS_PER_SECOND


class Alarm(simpy.Event):
    """A timeout that fires in a given phase of its instant. Yield it, or give it a callback."""

    __slots__ = ("_ok", "_value", "callbacks", "env")

    def __init__(
        self,
        clock: simpy.Environment,
        delay: int,
        phase: int,
        callback: Callable[[Any], None] | None = None,
        value: Any = None,
    ) -> None:
        # Event.__init__ and Environment.schedule are inlined: this is the hottest constructor.
        self.env = clock
        self.callbacks = [] if callback is None else [callback]
        self._value = value
        self._ok = True
        entry: Any = clock._now + delay, phase, next(clock._eid), self
        heappush(clock._queue, entry)

    def cancel(self) -> None:
        if self.callbacks:
            self.callbacks.clear()


class Clock(simpy.Environment):
    """A SimPy environment whose time is a count of picoseconds."""

    _now: int

    @property
    def now(self) -> int:
        return self._now
