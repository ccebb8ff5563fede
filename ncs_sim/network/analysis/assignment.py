"""An order of CAN ids that makes every deadline, by Audsley's algorithm. Times are in ticks.

A message's worst delay depends on which others are above it, but not on their order. So any
message that makes its deadline at the lowest place may take it, and the rest is the same problem.
"""

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ncs_sim.network.analysis.priority import LevelDemand, PriorityQueue
from ncs_sim.network.analysis.stages import Stage
from ncs_sim.network.media.can_frames import EXTENDED_IDS, STANDARD_IDS, arbitration_rank


class IdBlock(NamedTuple):
    """Flows whose `width` ids follow one another, because one key sets them all."""

    id: int  # the first one, at present
    extended: bool
    width: int
    stages: tuple[Stage, ...]  # those of them that arbitrate
    limits: Mapping[Stage, int]  # the longest delay that is allowed up to the end of some stages

    def rank(self, first: int, number: int = 0) -> int:
        return arbitration_rank(first + number, self.extended)


def feasible_order(bus: PriorityQueue, blocks: Sequence[IdBlock]) -> list[IdBlock] | None:
    """From the highest priority down, as near to the present order as is easily had."""
    waiting = sorted(blocks, key=lambda block: block.rank(block.id))
    # Whatever lies below a flow without a pace has no bound, so those go last.
    placed = [block for block in reversed(waiting) if _unpaced(block)]
    if any(block.limits for block in placed):
        return None
    waiting = [block for block in waiting if not _unpaced(block)]
    blocking = max((stage.blocking for block in placed for stage in block.stages), default=0)
    on_bus = set(bus.stages)
    while waiting:
        above = [stage for block in waiting for stage in block.stages]
        admitted = LevelDemand(above, bus.server)
        admitted.admit(above)
        for position in reversed(range(len(waiting))):
            block = waiting[position]
            if not block.limits or (
                admitted.bound(list(block.stages), blocking)
                and all(_delay(end, on_bus) <= limit for end, limit in block.limits.items())
            ):
                break
        else:
            return None
        placed.append(waiting.pop(position))
        blocking = max([blocking, *(stage.blocking for stage in block.stages)])
    return placed[::-1]


def _unpaced(block: IdBlock) -> bool:
    return any(isinstance(stage.period, str) for stage in block.stages)


def _delay(last: Stage, on_bus: Collection[Stage]) -> int:
    """Along the chain. A stage elsewhere that has no bound yet counts as quick."""
    delay, stage = (last.onward.most if last.onward else 0), last
    while True:
        own = stage.response if isinstance(stage.response, int) else stage.fastest
        if stage.leader is None:
            return delay + own
        if stage in on_bus and stage.exchange is not None:
            assert isinstance(stage.leader.response, int)
            return delay + min(stage.exchange, own + stage.pause.most + stage.leader.response)
        delay, stage = delay + own + stage.pause.most, stage.leader


def numbered(order: Sequence[IdBlock]) -> list[int] | None:
    """A first id for each block that gives this order, with few changes. None if ids run out."""
    for kept in (_longest_rising([block.rank(block.id) for block in order]), set[int]()):
        firsts, floor = [], -1
        for position, block in enumerate(order):
            limit = EXTENDED_IDS if block.extended else STANDARD_IDS
            first = bisect_left(range(limit), floor + 1, key=block.rank)
            if position in kept:
                first = max(first, block.id)
            if first + block.width > limit:
                break
            firsts.append(first)
            floor = block.rank(first, block.width - 1)
        else:
            return firsts
    return None


def _longest_rising(values: list[int]) -> set[int]:
    """The positions of a longest rising subsequence."""
    ends: list[int] = []  # for each length, the position of the least value that ends one so long
    before: list[int | None] = []
    for position, value in enumerate(values):
        length = bisect_left(ends, value, key=values.__getitem__)
        before.append(ends[length - 1] if length else None)
        ends[length : length + 1] = [position]
    positions, last = set(), ends[-1] if ends else None
    while last is not None:
        positions.add(last)
        last = before[last]
    return positions
