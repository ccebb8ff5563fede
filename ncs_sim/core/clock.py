"""Integer time, and the order of events within one instant.

A tick is a picosecond. Every conversion between ticks and seconds is in this file.
"""

import math
from collections.abc import Callable, Generator
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeAlias, cast, overload

import simpy
from simpy.events import NORMAL, EventPriority

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

TICKS_PER_SECOND = 10**12
TICK = 1 / TICKS_PER_SECOND
_SCALE = float(TICKS_PER_SECOND)

# The phases of one instant, earliest first. They are SimPy's priorities, and COMPUTE is its normal
# one, so whatever waits on a plain SimPy event wakes in that phase.
_PHASES = range(NORMAL - 2, NORMAL + 5)
END, DELIVER, COMPUTE, SAMPLE, DISPATCH, ACCESS, SETTLE = _PHASES

Process: TypeAlias = Generator[simpy.Event, Any, None]


def to_ticks(seconds: float) -> int:
    """The nearest whole number of ticks."""
    if seconds < 1000:
        return round(seconds * _SCALE)
    # Up here a float is coarser than a tick, and the decimal that was typed is what is meant.
    return round(Decimal(repr(float(seconds))) * TICKS_PER_SECOND)


def floor_ticks(seconds: float) -> int:
    """Rounded down, as a proved interval must be."""
    return math.floor(seconds * _SCALE)


def ceil_ticks(seconds: float) -> int:
    """Rounded up, as a bound on a delay must be."""
    return math.ceil(seconds * _SCALE)


@overload
def to_seconds(ticks: float) -> float: ...
@overload
def to_seconds(ticks: "NDArray[Any]") -> "NDArray[np.float64]": ...
def to_seconds(ticks: Any) -> Any:
    return ticks / TICKS_PER_SECOND


def floor_to_tick(seconds: float) -> float:
    """Seconds again, rounded down to whole ticks."""
    return math.floor(seconds * _SCALE) / _SCALE


class _Phase:
    """Stands in for the clock when an event is made, so that it is queued with this priority."""

    def __init__(self, clock: simpy.Environment, phase: int) -> None:
        self._clock, self._priority = clock, EventPriority(phase)

    def schedule(self, event: simpy.Event, _priority: int = NORMAL, delay: int = 0) -> None:
        self._clock.schedule(event, self._priority, delay)


class Clock(simpy.Environment):
    """A SimPy environment that counts ticks, and orders the events of an instant by phase."""

    if TYPE_CHECKING:

        @property
        def now(self) -> int: ...

    def __init__(self) -> None:
        super().__init__()
        self.phases = {phase: cast(simpy.Environment, _Phase(self, phase)) for phase in _PHASES}
        """Give one of these to a SimPy event in place of the clock, and it fires in that phase."""

    def at(self, tick: int, phase: int) -> simpy.Timeout:
        """An event for a process to yield."""
        return simpy.Timeout(self.phases[phase], tick - self.now)


class Alarm(simpy.Timeout):
    """A timeout that fires in a given phase of its instant, and then calls back."""

    def __init__(
        self,
        clock: Clock,
        delay: int,
        phase: int,
        callback: Callable[[Any], None] | None = None,
        value: Any = None,
    ) -> None:
        simpy.Timeout.__init__(self, clock.phases[phase], delay, value)
        if callback is not None:
            self.callbacks.append(callback)

    def cancel(self) -> None:
        """Let it pass unnoticed. Only for an alarm that no process waits on."""
        if self.callbacks:
            self.callbacks.clear()
