"""Appointments of stations, for media on which thousands can be waiting at once."""

from collections.abc import Callable
from heapq import heappop, heappush

from ncs_sim.core.clock import Alarm, Clock


class Agenda:
    """Calls `serve(number)` at the time set for it, in the given phase. Numbers lie below `size`.

    Only the next appointment is on the clock, and the rest are plain integers, which a large heap
    orders several times faster than events.
    """

    def __init__(self, clock: Clock, phase: int, size: int, serve: Callable[[int], None]) -> None:
        self._clock, self._phase, self._size, self._serve = clock, phase, size, serve
        self._heap: list[int] = []
        self._alarm: Alarm | None = None

    def add(self, time: int, number: int) -> None:
        entry = time * self._size + number
        heappush(self._heap, entry)
        if self._heap[0] == entry:
            if self._alarm is not None:
                self._alarm.cancel()
            self._alarm = Alarm(self._clock, time - self._clock._now, self._phase, self._ring)

    def _ring(self, _: Alarm) -> None:
        heap, clock = self._heap, self._clock
        number = heappop(heap) % self._size
        self._alarm = None
        if heap:
            self._alarm = Alarm(clock, heap[0] // self._size - clock._now, self._phase, self._ring)
        self._serve(number)
