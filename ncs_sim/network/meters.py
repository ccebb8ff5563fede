"""Running totals of load and queue length, which outlast the records that they come from."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.clock import TICKS_PER_SECOND

PEAK_WINDOW = TICKS_PER_SECOND // 10
MOST_WINDOWS = 10_000
MOST_SHARED = 16  # no medium on which frames can collide has more carriers


Ticks = NDArray[np.int64]


def without_overlap(frames: NDArray[np.void], free_at: dict[int, int]) -> tuple[Ticks, Ticks]:
    """The starts and ends of frames, cut so that those which collide on a carrier count once.

    `free_at` holds the end of the earlier frames on each carrier, and is brought up to date.
    """
    start, end, carriers = frames["start"].copy(), frames["end"].copy(), frames["carrier"]
    for carrier in np.unique(carriers).tolist():
        own = np.flatnonzero(carriers == carrier)
        own = own[np.argsort(start[own], kind="stable")]
        reach = np.maximum.accumulate(np.concatenate([[free_at.get(carrier, 0)], end[own]]))
        start[own], end[own] = np.maximum(start[own], reach[:-1]), reach[1:]
        free_at[carrier] = int(reach[-1])
    return start, end


class Load:
    """The busy ticks of each carrier, and those of the busiest window.

    With `shares`, the carriers are parts of one whole, and a window's load is their weighted sum.
    Without, each carrier's windows count on their own.
    """

    def __init__(self, duration: int, names: Sequence[str], shares: Sequence[float] | None) -> None:
        self.names, self.shares = list(names), None if shares is None else np.array(shares)
        # The length nearest to 100 ms that divides the run; longer in runs of over 1000 s.
        windows = min(max(round(duration / PEAK_WINDOW), 1), MOST_WINDOWS)
        self.window = -(-duration // windows)
        self.busy = np.zeros(len(names), dtype=np.int64)
        self.peak = 0.0
        self._free_at: dict[int, int] = {}
        self._pooled = np.zeros(windows + 2)
        # Windows that later frames can still add to, as window × carriers + carrier.
        self._open_cells, self._open_ticks = np.zeros(0, dtype=np.int64), np.zeros(0)

    def add(self, frames: NDArray[np.void]) -> None:
        """Count the next frames. Without `shares`, they must come in order of their start."""
        if not len(frames):
            return
        carrier, start, end = frames["carrier"].astype(np.int64), frames["start"], frames["end"]
        if len(self.names) <= MOST_SHARED:
            start, end = without_overlap(frames, self._free_at)
        np.add.at(self.busy, carrier, end - start)

        # A frame has a head in one window, perhaps a tail in another, and fills those between.
        first, last = start // self.window, end // self.window
        head = np.minimum(end, (first + 1) * self.window) - start
        tail = np.where(last > first, end % self.window, 0)
        if self.shares is not None:
            share, size = self.shares[carrier], len(self._pooled)
            steps = np.bincount(np.minimum(first + 1, last), share, size)
            self._pooled += np.cumsum(steps - np.bincount(last, share, size)) * self.window
            self._pooled += np.bincount(first, share * head, size)
            self._pooled += np.bincount(last, share * tail, size)
            self.peak = float(self._pooled.max())
            return
        count = len(self.names)
        cells = np.concatenate([self._open_cells, first * count + carrier, last * count + carrier])
        cells, positions = np.unique(cells, return_inverse=True)
        ticks = np.bincount(positions, np.concatenate([self._open_ticks, head, tail]))
        self.peak = max(self.peak, float(ticks.max()), self.window * bool((last > first + 1).any()))
        still_open = cells >= first[-1] * count
        self._open_cells, self._open_ticks = cells[still_open], ticks[still_open]


class Gauge:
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
