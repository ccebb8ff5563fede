"""Booking of slots, each of which carries one loop's whole exchange."""

from collections.abc import Callable, Iterable
from heapq import heappop, heappush

from ncs_sim.core.clock import Clock
from ncs_sim.network.packets import Flow


def exchange_times(
    flows: Iterable[Flow], frame_time: Callable[[Flow], int], latency: int
) -> dict[str, int]:
    """For each loop that books, the most ticks from its sample to the arrival of its last frame."""
    times: dict[str, int] = {}
    for flow in flows:
        if flow.reserved:
            turnaround = flow.turnaround if flow.follows else 0
            times[flow.owner] = times.get(flow.owner, 0) + turnaround + frame_time(flow) + latency
    return times


def slot_length(exchanges: dict[str, int], grid: int = 1) -> int:
    """The fewest ticks, in whole multiples of `grid`, that hold any exchange."""
    return max(-(-max(exchanges.values(), default=0) // grid), 1) * grid


class Reservations:
    """Equal slots from time 0 on. Each loop holds one booking at a time. Times are in ticks."""

    def __init__(self, clock: Clock, exchanges: dict[str, int], grid: int = 1) -> None:
        self.slot = slot_length(exchanges, grid)
        self.missed = dict.fromkeys(exchanges, 0)
        self.busy_until = 0  # the end of the last unbooked frame, which nothing can interrupt
        self._clock, self._exchanges = clock, exchanges
        self._booked: list[tuple[int, int]] = []  # a heap of each exchange's start and end
        # From each taken slot towards the nearest free one, earlier and later.
        self._earlier: dict[int, int] = {}
        self._later: dict[int, int] = {}

    def first(self, owner: str, earliest: int) -> int:
        """Book the first free slot that starts at or after `earliest`, and give its start."""
        earliest = max(earliest, self._clock.now, self.busy_until)
        return self._take(owner, _free(self._later, -(-earliest // self.slot)))

    def book(self, owner: str, deadline: int) -> int:
        """Book the latest free slot that starts after now and by `deadline`, and give its start.

        If there is none, it is the first free one after that, and the deadline counts as missed.
        """
        self._forget()
        soonest = max(self._clock.now, self.busy_until - 1) // self.slot + 1
        slot = _free(self._earlier, deadline // self.slot)
        if slot < soonest:
            self.missed[owner] = self.missed.get(owner, 0) + 1
            slot = _free(self._later, soonest)
        return self._take(owner, slot)

    def claim(self, ticks: int) -> int:
        """Take the next `ticks` for an unbooked frame and give 0, or give the ticks to wait.

        Bookings still to come cannot clash with the frame: they start after `busy_until`.
        """
        self._forget()
        now = self._clock.now
        if self._booked and self._booked[0][0] < now + max(ticks, 1):
            return self._booked[0][1] - now
        self.busy_until = now + ticks
        return 0

    def _take(self, owner: str, slot: int) -> int:
        self._earlier[slot], self._later[slot] = slot - 1, slot + 1
        start = slot * self.slot
        heappush(self._booked, (start, start + max(self._exchanges.get(owner, 0), 1)))
        return start

    def _forget(self) -> None:
        while self._booked and self._booked[0][1] <= self._clock.now:
            slot = heappop(self._booked)[0] // self.slot
            del self._earlier[slot], self._later[slot]


def _free(pointers: dict[int, int], slot: int) -> int:
    """Follow the pointers to a free slot, and shorten them so that full stretches cost little."""
    found = slot
    while found in pointers:
        found = pointers[found]
    while slot != found:
        pointers[slot], slot = found, pointers[slot]
    return found
