"""Time-aware gates of IEEE 802.1Qbv."""

from bisect import bisect_right
from typing import Annotated

from pydantic import AfterValidator

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import Natural, PositiveTime

LOWEST_PRIORITY = 7


def checked_priority(priority: int) -> int:
    if not 0 <= priority <= LOWEST_PRIORITY:
        raise ScenarioError(
            f"{priority} is none of the eight priorities of a switch; give 0 (first) to 7 (last)"
        )
    return priority


class Gate(Settings):
    """One entry of a repeating list: for `duration`, only the priorities in `open` may send."""

    duration: PositiveTime
    """How long the entry lasts, in seconds."""
    open: tuple[Annotated[Natural, AfterValidator(checked_priority)], ...]
    """The priorities that may send, from 0 (first) to 7 (last)."""


class Openings:
    """When a frame of one priority and length may start: it must end before its gate closes."""

    def __init__(self, gates: tuple[Gate, ...], priority: int, ticks: int) -> None:
        windows: list[list[int]] = []
        self._cycle = 0
        for gate in gates:
            start, self._cycle = self._cycle, self._cycle + to_ticks(gate.duration)
            if priority in gate.open and windows and windows[-1][1] == start:
                windows[-1][1] = self._cycle
            elif priority in gate.open:
                windows.append([start, self._cycle])
        if windows and windows[0][0] == 0 and windows[-1][1] == self._cycle:
            # The gate stays open into the next cycle, or for ever.
            windows[-1][1] += windows[0][1] if len(windows) > 1 else ticks
        fitting = [(start, end - ticks) for start, end in windows if end - start >= ticks]
        self._firsts = [first for first, _ in fitting]
        self._lasts = [last for _, last in fitting]

    def __bool__(self) -> bool:
        return bool(self._firsts)

    def wait(self, now: int) -> int:
        """Ticks until the frame may start."""
        phase = now % self._cycle
        following = bisect_right(self._firsts, phase)
        if following and phase <= self._lasts[following - 1]:
            return 0
        cycles, index = divmod(following, len(self._firsts))
        return cycles * self._cycle + self._firsts[index] - phase
