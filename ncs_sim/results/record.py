"""What the engine writes down for one copy of a loop, and the metrics that follow from it."""

from array import array
from typing import Any

from ncs_sim.certificates.family import Promise
from ncs_sim.core.clock import TICKS_PER_SECOND, to_seconds
from ncs_sim.core.plain import finite
from ncs_sim.core.tally import Tally
from ncs_sim.integrators.motion import Motion, Stop
from ncs_sim.results.age import AgeMeter, age_summary


class LoopRecord:
    """Times are in ticks. A sample is known by its `stamp`, the tick at which it was taken."""

    __slots__ = (
        *("name", "motion", "stop", "stamps", "actuations", "promises", "delays"),
        *("samples", "first", "last", "shortest", "longest", "lost", "missed", "overlapped"),
        *("age", "skipped", "killed", "trajectory"),
        *("worst_ratio", "peak_disturbance", "left_region"),
    )

    def __init__(self, name: str, motion: Motion, keep: bool) -> None:
        self.name, self.motion, self.trajectory = name, motion, motion
        self.stop: Stop | None = None
        self.stamps = array("q")
        self.actuations = array("q")  # pairs of a stamp and the tick at which that sample acted
        self.promises = array("d")  # for each sample: value, ε, level, and len(motion.rows)
        self.delays = Tally(keep)
        self.samples = self.first = self.last = self.longest = self.lost = self.missed = 0
        self.shortest = 1 << 63
        self.overlapped = False  # whether a sample was taken before the one before it had acted
        self.age = AgeMeter()
        self.skipped = self.killed = 0  # jobs on a shared processor
        self.worst_ratio = -1.0
        self.peak_disturbance = 0.0
        self.left_region = False

    def sampled(self, now: int) -> None:
        if self.samples:
            interval = now - self.last
            if interval < self.shortest:
                self.shortest = interval
            if interval > self.longest:
                self.longest = interval
        else:
            self.first = now
        self.samples += 1
        self.last = now
        self.stamps.append(now)

    def acted(self, stamp: int, now: int) -> None:
        self.delays.add(now - stamp)
        self.actuations.fromlist([stamp, now])
        if self.last != stamp:
            self.overlapped = True
        self.age.refresh(stamp, now)

    def promised(self, promise: Promise | None) -> None:
        """The certificate's bound on V, from the sample just taken until the next."""
        if promise is not None:
            self.promises.fromlist([*promise, len(self.trajectory.rows)])

    def revise_promise(self, promise: Promise | None) -> None:
        if promise is not None:
            self.promises[-4:-1] = array("d", promise)

    def forget_events(self) -> None:
        """Keep only the open interval, which the audit has yet to see."""
        rows, promises = self.motion.rows, self.promises
        del self.stamps[:], self.actuations[:], promises[:-4]
        del rows[: int(promises[3]) if promises else len(rows)]
        if promises:
            promises[3] = 0

    def metrics(self) -> dict[str, Any]:
        """The loop's entry in the summary, in SI units. The motion must have ended."""
        motion, stop = self.motion, self.stop
        interval: dict[str, float | None] = dict.fromkeys(("min", "mean", "max"))
        if self.samples > 1:
            interval = {
                "min": to_seconds(self.shortest),
                "mean": (self.last - self.first) / ((self.samples - 1) * TICKS_PER_SECOND),
                "max": to_seconds(self.longest),
            }
        return {
            "status": "ok" if stop is None else stop.status,
            "reason": "" if stop is None else stop.reason,
            "stop_time": None if stop is None else to_seconds(motion.now),
            "samples": self.samples,
            "interval": interval,
            "delay": self.delays.summary(),
            "lost": self.lost,
            "missed_deadlines": self.missed,
            "skipped_jobs": self.skipped,
            "killed_jobs": self.killed,
            "age": age_summary([self.age], motion.now),
            # The cost of a shortened run would compare as if it were small.
            "cost": finite(motion.cost) if stop is None else None,
            "final_state": [finite(value) for value in motion.x],
        }
