"""Instants that repeat with a cycle, such as the slots of one station."""

from bisect import bisect_left
from typing import NamedTuple


class Turns(NamedTuple):
    """`starts` rise within one `period`. Turns are numbered from 0, and times are in ticks."""

    period: int
    starts: tuple[int, ...]

    def start(self, number: int) -> int:
        cycles, turn = divmod(number, len(self.starts))
        return cycles * self.period + self.starts[turn]

    def number_from(self, time: int) -> int:
        """The first turn that starts at or after `time`, which is also how many came before."""
        cycles, phase = divmod(time, self.period)
        return cycles * len(self.starts) + bisect_left(self.starts, phase)

    def next(self, time: int) -> int:
        """The start of the first turn at or after `time`."""
        return self.start(self.number_from(time))

    def span(self, count: int) -> int:
        """The longest time from the start of a turn to that of the `count`-th after it."""
        return max(self.start(turn + count) - start for turn, start in enumerate(self.starts))
