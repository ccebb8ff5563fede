"""What the engine writes down for one copy of a loop, and the metrics that follow from it."""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ncs_sim.certificates.family import Promise
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.plain import finite
from ncs_sim.core.tally import Tally
from ncs_sim.integrators.trajectory import Stop, Trajectory
from ncs_sim.results.age import AgeMeter, age_summary
from ncs_sim.results.archive import Archive, Joined


class History(NamedTuple):
    """A record's arrays from the start of the run, with all that an archive has taken from them."""

    rows: Joined[float]
    stamps: Joined[int]
    actuations: Joined[int]
    promises: Joined[float]


class LoopRecord:
    """Times are in ticks. A sample is known by its stamp, the tick at which it was taken.

    Of the trajectory, which other loops may share, the cost `place` and the `states` are its own.
    """

    __slots__ = (
        *("name", "trajectory", "place", "states", "stop", "stamps", "actuations", "promises"),
        *("delays", "samples", "first", "last", "shortest", "longest", "age", "neighbours"),
        *("lost", "missed", "skipped", "killed", "overlapped"),
        *("worst_ratio", "peak_disturbance", "left_region", "_archive", "_archived_rows"),
    )

    def __init__(
        self,
        name: str,
        trajectory: Trajectory,
        keep: bool,
        place: int = 0,
        states: Sequence[int] | None = None,
    ) -> None:
        self.name, self.trajectory, self.place = name, trajectory, place
        self.states = range(len(trajectory.x)) if states is None else states
        self.stop: Stop | None = None
        self.stamps = array("q")
        self.actuations = array("q")  # pairs of a stamp and the tick at which that sample acted
        self.promises = array("d")  # for each sample: value, ε, level, and len(trajectory.rows)
        self.delays = Tally(keep)
        self.samples = self.first = self.last = self.longest = self.lost = self.missed = 0
        self.shortest = 1 << 63
        self.overlapped = False  # whether a sample was taken before the one before it had acted
        self.age = AgeMeter()
        self.neighbours: dict[str, AgeMeter] | None = None
        """For an agent, the age of what it has from each neighbour."""
        self.skipped = self.killed = 0  # jobs on a shared processor
        self.worst_ratio = -1.0
        self.peak_disturbance = 0.0
        self.left_region = False
        self._archive: Archive | None = None
        self._archived_rows = 0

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
        if self.neighbours is None:
            self.delays.add(now - stamp)
        elif stamp <= self.age.newest:  # an agent answered a neighbour
            return
        self.actuations.fromlist([stamp, now])
        if self.last != stamp:
            self.overlapped = True
        self.age.refresh(stamp, now)

    def listen_to(self, sender: str) -> None:
        assert self.neighbours is not None
        self.neighbours[sender] = AgeMeter()

    def heard(self, sender: str, stamp: int, now: int) -> None:
        """An agent's delay and age are those of its neighbours' samples, as its own have none."""
        assert self.neighbours is not None
        if stamp >= (age := self.neighbours[sender]).newest:
            self.delays.add(now - stamp)
            age.refresh(stamp, now)

    def promised(self, promise: Promise | None) -> None:
        """The certificate's bound on V, from the sample just taken until the next."""
        if promise is not None:
            self.promises.fromlist([*promise, len(self.trajectory.rows)])

    def revise_promise(self, promise: Promise | None) -> None:
        if promise is not None:
            self.promises[-4:-1] = array("d", promise)

    def forget_events(self, archive: Archive | None = None) -> None:
        """Keep only the open interval, which the audit has yet to see. An archive gets the rest."""
        rows, promises = self.trajectory.rows, self.promises
        done = int(promises[-1]) if promises else len(rows)
        if archive is not None:
            archive.add(self.trajectory, rows[:done])
            archive.add((self.name, "stamps"), self.stamps)
            archive.add((self.name, "actuations"), self.actuations)
            archive.add((self.name, "promises"), self._counted_from_the_start(promises[:-4]))
            self._archive, self._archived_rows = archive, self._archived_rows + done
        del self.stamps[:], self.actuations[:], promises[:-4], rows[:done]
        if promises:
            promises[3] = 0

    def _counted_from_the_start(self, promises: "array[float]") -> "array[float]":
        np.asarray(promises)[3::4] += self._archived_rows
        return promises

    def history(self) -> History:
        archive = self._archive or Archive()
        promises = self._counted_from_the_start(self.promises[:])
        return History(
            Joined(archive, self.trajectory, self.trajectory.rows),
            Joined(archive, (self.name, "stamps"), self.stamps),
            Joined(archive, (self.name, "actuations"), self.actuations),
            Joined(archive, (self.name, "promises"), promises),
        )

    def metrics(self) -> dict[str, Any]:
        """The loop's entry in the summary, in SI units. The trajectory must have ended."""
        trajectory, stop = self.trajectory, self.stop
        interval: dict[str, float | None] = dict.fromkeys(("min", "mean", "max"))
        if self.samples > 1:
            interval = {
                "min": to_seconds(self.shortest),
                "mean": to_seconds((self.last - self.first) / (self.samples - 1)),
                "max": to_seconds(self.longest),
            }
        ages = [self.age] if self.neighbours is None else list(self.neighbours.values())
        return {
            "status": "ok" if stop is None else stop.status,
            "reason": "" if stop is None else stop.reason,
            "stop_time": None if stop is None else to_seconds(trajectory.now),
            "samples": self.samples,
            "interval": interval,
            "delay": self.delays.summary(),
            "lost": self.lost,
            "missed_deadlines": self.missed,
            "skipped_jobs": self.skipped,
            "killed_jobs": self.killed,
            "age": age_summary(ages, trajectory.now),
            # The cost of a shortened run would compare as if it were small.
            "cost": finite(trajectory.costs[self.place]) if stop is None else None,
            "final_state": [finite(trajectory.x[k]) for k in self.states],
        }
