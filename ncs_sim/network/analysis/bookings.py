"""Loops that book their slots: what they are promised, and what they take from the others."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from ncs_sim.core.clock import to_seconds
from ncs_sim.network.reservation import BookingPlan
from ncs_sim.network.turns import Turns

Gaps = Mapping[str, int | None]
"""Each loop's fewest ticks between two samples, or None if its timing is unknown."""


class Booking(NamedTuple):
    """One loop's share of the slots. Times are in ticks."""

    problem: str  # why it may miss its slot, or ""
    shift: int  # the most by which its first sample is put off, or a later one brought forward
    gap: int | None  # the fewest ticks between two of its samples


class BookedLoad(NamedTuple):
    """One way to bound what reservations take. `slot` and the spacings are in ticks."""

    slot: int = 0
    spacings: Mapping[int, int] = {}  # how many bookings can recur at each shortest spacing
    whole_slots: bool = False  # charge each unbooked frame a slot, and not each booking a frame


def bookings_of(plan: BookingPlan, gaps: Gaps) -> dict[str, Booking]:
    grid, loops = plan.grid, len(plan.exchanges)
    needed, unknown = grid.span(loops), _unknown(plan, gaps)
    slot = needed // loops  # on average, where the bookable slots are only part of a cycle
    rooms = {gap: _room(grid, loops, gap) for gap in {gaps.get(o) or 0 for o in plan.exchanges}}
    bookings = {}
    for owner in plan.exchanges:
        gap = gaps.get(owner) or 0
        problem, (fitting, spacing) = "", rooms[gap]
        if unknown is not None:
            problem = f"the timing of {unknown!r} is unknown, so it may overrun its booked slot"
        elif needed > gap:
            problem = (
                f"the network is overbooked: {loops:,} slots of {_ms(slot)} take {_ms(needed)}, "
                f"but the loop may have to sample again after {_ms(gap)}, which leaves room for "
                f"{fitting:,} loops"
            )
        bookings[owner] = Booking(problem, needed - 1, spacing if gap else None)
    return bookings


def _room(grid: Turns, loops: int, gap: int) -> tuple[int, int]:
    """The fewest slots within a gap after any slot, and the fewest ticks between two samples."""
    fitting = min(grid.number_from(start + gap + 1) - n - 1 for n, start in enumerate(grid.starts))
    # The others can hold the last N - 1 slots before a deadline, so the loop samples early.
    ahead = max(fitting - loops + 1, 1)
    return fitting, min(grid.start(n + ahead) - start for n, start in enumerate(grid.starts))


def booked_loads(plan: BookingPlan, gaps: Gaps, on_bus: bool) -> list[BookedLoad]:
    """Sound views of what back-to-back slots take from the other flows. No one is always best."""
    slot, loops = plan.grid.period, len(plan.exchanges)
    if _unknown(plan, gaps) is not None:
        return [BookedLoad(slot, {slot: loops})]
    known = [gaps[owner] or 0 for owner in plan.exchanges]
    spacings = Counter(max(gap // slot - loops + 1, 1) * slot for gap in known)
    # Together they take at most N of any G slots, if G slots fit into every interval: those who
    # sample within them either book past their end, or find each slot up to their own deadline
    # taken, and only N bookings exist.
    pooled = {max(min(known) // slot, 1) * slot: loops}
    patterns = [pooled] if len(set(known)) == 1 else [spacings, pooled]
    charges = (False, True) if on_bus else (False,)
    return [BookedLoad(slot, pattern, whole) for pattern in patterns for whole in charges]


def _unknown(plan: BookingPlan, gaps: Gaps) -> str | None:
    return next((owner for owner in plan.exchanges if gaps.get(owner) is None), None)


def _ms(ticks: int) -> str:
    return f"{1000 * to_seconds(ticks):.4g} ms"
