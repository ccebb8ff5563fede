"""Running totals of load and queue length, which need no record of single packets."""

from collections import Counter

from ncs_sim.core.clock import TICKS_PER_SECOND

PEAK_WINDOW = TICKS_PER_SECOND // 10
MOST_WINDOWS = 10_000


def peak_window(duration: int) -> int:
    """The length nearest to 100 ms that divides the run; longer in runs of over 1000 s."""
    return -(-duration // min(max(round(duration / PEAK_WINDOW), 1), MOST_WINDOWS))


class Carrier:
    """The busy ticks of one wire, band or link: in all, and in its busiest window.

    Where carriers are shares of one whole, `pool` adds up share × busy ticks for each window.
    """

    __slots__ = ("_mark", "_pool", "_window", "busy", "edge", "free_at", "name", "peak", "share")

    def __init__(
        self, name: str, window: int, share: float = 1.0, pool: Counter[int] | None = None
    ) -> None:
        self.name, self.share, self._window, self._pool = name, share, window, pool
        self.busy = self.peak = self.free_at = self._mark = 0
        self.edge = window  # where the current window ends

    def add(self, start: int, end: int) -> None:
        """Count [start, end), but for what an overlapping frame has counted already."""
        if end <= self.free_at:
            return
        if start < self.free_at:
            start = self.free_at
        while end > self.edge:
            if start < self.edge:
                self.busy += self.edge - start
                start = self.edge
            self.close_window()
            self.edge = (start // self._window + 1) * self._window
        self.busy += end - start
        self.free_at = end

    def close_window(self) -> None:
        used, self._mark = self.busy - self._mark, self.busy
        if used > self.peak:
            self.peak = used
        if self._pool is not None:
            self._pool[self.edge] += used * self.share  # type: ignore[assignment]


class Level:
    """A count over time. Values that last for no time at all do not reach `most`."""

    __slots__ = ("area", "most", "since", "value")

    def __init__(self) -> None:
        self.value = self.since = self.area = self.most = 0

    def change(self, now: int, step: int) -> None:
        value = self.value
        if value and now != self.since:
            self.area += value * (now - self.since)
            if value > self.most:
                self.most = value
        self.since = now
        self.value = value + step

    def summary(self, duration: int) -> dict[str, float]:
        self.change(duration, 0)
        return {"mean": self.area / duration, "max": self.most}
