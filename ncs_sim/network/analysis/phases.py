"""Delays that depend on the point of a cycle at which a packet comes. Times are in ticks.

A packet that has waited for a gate or a slot leaves at a known point of the cycle, so it seldom
meets the worst case again at the next. Composing timetables keeps that knowledge.
"""

from collections.abc import Iterable
from math import lcm
from typing import NamedTuple

MOST_STEPS = 512  # of two timetables over their common cycle; past it, their phases count as free


class Step(NamedTuple):
    """A packet that comes at `begin` or later may be kept until `end`."""

    begin: int
    end: int


class DelayTable(NamedTuple):
    """A packet that comes at t is through by t + `wait`, or by the end of any step begun by then.

    The steps repeat every `cycle`. This bound never falls as t rises, so it also holds for a packet
    that came before t, and that is why timetables compose.
    """

    wait: int
    cycle: int = 1
    steps: tuple[Step, ...] = ()

    @classmethod
    def of(cls, wait: int, cycle: int, steps: Iterable[Step]) -> "DelayTable":
        """Keeps only the steps that matter, and moves them into the first cycle."""
        moved = [Step(b % cycle, e - b + b % cycle) for b, e in steps if e - b > wait]
        reached = max((step.end for step in moved), default=0) - cycle
        kept = []
        for step in sorted(moved, key=lambda step: (step.begin, -step.end)):
            if step.end > reached:
                kept.append(step)
                reached = step.end
        return cls(wait, cycle, tuple(kept))

    @property
    def worst(self) -> int:
        return max([self.wait, *(end - begin for begin, end in self.steps)])

    def through(self, time: int) -> int:
        ends = (end + (time - begin) // self.cycle * self.cycle for begin, end in self.steps)
        return max([time + self.wait, *ends])

    def later(self, ticks: int) -> "DelayTable":
        steps = tuple(Step(begin, end + ticks) for begin, end in self.steps)
        return DelayTable(self.wait + ticks, self.cycle, steps)

    def then(self, second: "DelayTable") -> "DelayTable":
        """The timetable of this stage followed by the second."""
        if not second.steps:
            return self.later(second.wait)
        cycle = lcm(self.cycle, second.cycle) if self.steps else second.cycle
        if self._steps_in(cycle) + second._steps_in(cycle) > MOST_STEPS and self.steps:
            return DelayTable(self.worst).then(second)
        steps = [Step(begin, second.through(end)) for begin, end in self._repeated(cycle)]
        steps += [Step(begin - self.wait, end) for begin, end in second._repeated(cycle)]
        return DelayTable.of(self.wait + second.wait, cycle, steps)

    def _steps_in(self, cycle: int) -> int:
        return len(self.steps) * (cycle // self.cycle)

    def _repeated(self, cycle: int) -> list[Step]:
        return [
            Step(begin + shift, end + shift)
            for begin, end in self.steps
            for shift in range(0, cycle, self.cycle)
        ]
