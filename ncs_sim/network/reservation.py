"""Booking of slots, each of which carries one loop's whole exchange."""

from collections.abc import Callable, Iterable
from heapq import heappop, heappush
from typing import NamedTuple

from ncs_sim.core.clock import Clock
from ncs_sim.network.packets import Flow
from ncs_sim.network.turns import Turns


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


class BookingPlan(NamedTuple):
    """When the slots that can be booked begin, and the most ticks of each loop's exchange."""

    grid: Turns
    exchanges: dict[str, int]

    @classmethod
    def back_to_back(cls, exchanges: dict[str, int], unit: int = 1) -> "BookingPlan":
        """Slots from time 0 on, each a whole number of `unit` ticks long."""
        return cls(Turns(slot_length(exchanges, unit), (0,)), exchanges)

    @classmethod
    def grouped(cls, slots: Turns, size: int, exchanges: dict[str, int]) -> "BookingPlan":
        """Of a medium's own `slots`, each `size` in a row make one booking."""
        firsts = slots.starts[: len(slots.starts) - size + 1 : size]
        return cls(Turns(slots.period, firsts), exchanges)


def slotted_exchanges(
    flows: Iterable[Flow],
    slot: int,
    slots_of: Callable[[Flow], int],
    arrival_time: Callable[[Flow], int],
) -> tuple[int, dict[str, int]]:
    """The slots in a row that hold any exchange, and the most ticks of each loop's.

    A packet begins with a slot, takes at most `slots_of` it, and arrives at most `arrival_time`
    after the start of the last.
    """

    def last_slot(flow: Flow) -> int:
        first = 0
        if flow.follows is not None:
            first = -(-(arrival(flow.follows) + flow.turnaround) // slot)
        return first + slots_of(flow) - 1

    def arrival(flow: Flow) -> int:
        return last_slot(flow) * slot + arrival_time(flow)

    slots, exchanges = 1, dict[str, int]()
    for flow in flows:
        slots = max(slots, last_slot(flow) + 1)
        exchanges[flow.owner] = max(exchanges.get(flow.owner, 0), arrival(flow))
    return slots, exchanges


class Reservations:
    """The bookings of one run. Each loop holds one at a time. Times are in ticks."""

    def __init__(self, clock: Clock, plan: BookingPlan) -> None:
        self.grid, self._exchanges = plan
        self.missed = dict.fromkeys(plan.exchanges, 0)
        self.busy_until = 0  # the end of the last unbooked frame, which nothing can interrupt
        self._clock = clock
        self._booked: list[tuple[int, int]] = []  # a heap of each exchange's start and end
        # From each taken slot towards the nearest free one, earlier and later.
        self._earlier: dict[int, int] = {}
        self._later: dict[int, int] = {}

    def first(self, owner: str, earliest: int) -> int:
        """Book the first free slot that starts at or after `earliest`, and give its start."""
        earliest = max(earliest, self._clock.now, self.busy_until)
        return self._take(owner, _free(self._later, self.grid.number_from(earliest)))

    def book(self, owner: str, deadline: int) -> int:
        """Book the latest free slot that starts after now and by `deadline`, and give its start.

        If there is none, it is the first free one after that, and the deadline counts as missed.
        """
        self._forget()
        soonest = self.grid.number_from(max(self._clock.now + 1, self.busy_until))
        slot = _free(self._earlier, self.grid.number_from(deadline + 1) - 1)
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
        start = self.grid.start(slot)
        heappush(self._booked, (start, start + max(self._exchanges.get(owner, 0), 1)))
        return start

    def _forget(self) -> None:
        while self._booked and self._booked[0][1] <= self._clock.now:
            slot = self.grid.number_from(heappop(self._booked)[0])
            del self._earlier[slot], self._later[slot]


def _free(pointers: dict[int, int], slot: int) -> int:
    """Follow the pointers to a free slot, and shorten them so that full stretches cost little."""
    found = slot
    while found in pointers:
        found = pointers[found]
    while slot != found:
        pointers[slot], slot = found, pointers[slot]
    return found
