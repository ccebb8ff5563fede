"""The age of information: the time since the newest sample that has got through was taken."""

from collections.abc import Sequence

from ncs_sim.core.clock import to_seconds


class AgeMeter:
    """The sawtooth of one source's age, from the first sample that gets through. In ticks."""

    __slots__ = ("_area", "_first", "_peak", "_since", "newest")

    def __init__(self) -> None:
        self.newest = self._first = -1
        self._since = self._area = self._peak = 0

    def refresh(self, taken: int, now: int) -> None:
        if taken > self.newest:
            if self.newest < 0:
                self._first = self._since = now
            else:
                self._grow(now)
            self.newest = taken

    def _grow(self, now: int) -> None:
        """Add twice the area under the age since the last change."""
        peak = now - self.newest
        self._area += (now - self._since) * (peak + self._since - self.newest)
        self._since = now
        if peak > self._peak:
            self._peak = peak

    def close(self, end: int) -> tuple[float, float] | None:
        """The time average and the maximum in seconds; None if nothing got through by `end`."""
        if not 0 <= self._first < end:
            return None
        self._grow(max(end, self._since))
        return to_seconds(self._area / (2 * (self._since - self._first))), to_seconds(self._peak)


def age_summary(meters: Sequence[AgeMeter], end: int) -> dict[str, float | None]:
    """The mean over the sources that were heard at all, and the largest age of any."""
    ages = [age for meter in meters if (age := meter.close(end))]
    if not ages:
        return {"mean": None, "max": None}
    means, peaks = zip(*ages, strict=True)
    return {"mean": sum(means) / len(means), "max": max(peaks)}
