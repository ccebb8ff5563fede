"""V along recorded steps, beside the bound that each interval's parameter set promised."""

import math
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ncs_sim.certificates.certificate import Certificate
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import variables
from ncs_sim.integrators.program import DISTURBED, STIFF, Program
from ncs_sim.integrators.steps import Index, Steps, subdivide
from ncs_sim.results.record import History, LoopRecord

POINTS_AN_INTERVAL = 8
_INTERVALS_AT_ONCE = 1024
_MOST_HALVINGS = 40
_MOST_DETAILED = 100_000  # samples
# Simpson's ends lie just inside, since a signal may jump at the very end of a piece.
_NODES = 0.5 + np.array([1e-9 - 0.5, -math.sqrt(0.15), 0, math.sqrt(0.15), 0.5 - 1e-9])
_RULES = np.array([[0, 5, 8, 5, 0], [3, 0, 12, 0, 3]]) / 18


@dataclass(frozen=True)
class RecordedIntervals:
    """Whole intervals of one loop: their promises, how many steps each has, and those steps."""

    record: LoopRecord
    promises: Array
    step_counts: Index
    rows: "array[float]"
    end: float


def stretches(
    record: LoopRecord, ended: bool, history: History | None = None
) -> Iterator[RecordedIntervals]:
    """The intervals in memory, or those of a `history`; the open one if the run has `ended`."""
    trajectory = record.trajectory
    rows = trajectory.rows if history is None else history.rows
    promises = record.promises if history is None else history.promises
    count = len(promises) // 4 - (not ended)
    for first in range(0, count, _INTERVALS_AT_ONCE):
        size = min(_INTERVALS_AT_ONCE, count - first)
        table = np.array(promises[4 * first : 4 * (first + size + 1)]).reshape(-1, 4)
        marks = np.append(table[:, 3], len(rows)).astype(np.intp)[: size + 1]
        start, stop = marks[0], marks[-1]
        if start < stop:
            end = rows[stop : stop + 1][0] if stop < len(rows) else to_seconds(trajectory.now)
            counts = np.diff(marks) // trajectory.program.row_width
            yield RecordedIntervals(record, table[:size, :3], counts, rows[start:stop], end)


class BoundCheck:
    """Many stretches at once, since a short one would spend its time in calls to numpy.

    `time`, `value`, `bound` and `disturbance` (the largest |w| since the point before) have an
    entry for each point, and `firsts` gives the first point of each stretch.
    """

    def __init__(
        self, program: Program, certificate: Certificate, batch: Sequence[RecordedIntervals]
    ):
        self._steps = steps = Steps(program, np.frombuffer(b"".join(s.rows for s in batch)))
        sizes = np.array([len(stretch.rows) for stretch in batch]) // program.row_width
        ends = np.roll(steps.starts, -1)
        ends[sizes.cumsum() - 1] = [stretch.end for stretch in batch]
        lengths = np.maximum(ends - steps.starts, 0.0)
        counts = np.concatenate([stretch.step_counts for stretch in batch])
        interval_of_step = np.repeat(np.arange(len(counts)), counts)
        spans = np.bincount(interval_of_step, lengths)[interval_of_step]
        pieces = POINTS_AN_INTERVAL * lengths / np.maximum(spans, 1e-300)
        self._disturbed = (steps.table[:, 1].astype(np.intp) & DISTURBED) > 0
        if self._disturbed.any():
            # An exact linear step can span many periods of a fast disturbance.
            pieces = np.maximum(pieces, 8 * self._disturbed * lengths / program.max_step)
        index, before, self._widths = subdivide(lengths, np.minimum(pieces, 4096))
        self._index, self.time = index, steps.starts[index] + before + self._widths
        self.stiff = (steps.table[:, 1].astype(np.intp) & STIFF)[index] > 0
        self.firsts = np.searchsorted(index, sizes.cumsum() - sizes)

        interval = interval_of_step[index]
        first_step = (counts.cumsum() - counts)[interval]
        self.elapsed = steps.starts[index] - steps.starts[first_step] + before + self._widths
        promises = np.concatenate([stretch.promises for stretch in batch])
        self.start, epsilon, self.level = promises[interval].T
        self.interval = interval
        with np.errstate(all="ignore"):
            x = self._states(sizes.cumsum() - 1) - np.array(certificate.equilibrium)[:, None]
            self.value: Array = np.sum(x * (certificate.P @ x), axis=0)
            inflow, self.disturbance = self._inflow(epsilon)
            if certificate.c_max is None:
                inflow = _running_sums(inflow, interval)
            else:  # the local variant's bound is for the worst disturbance
                growth = epsilon * self.elapsed
                share = np.where(growth != 0, np.expm1(growth) / growth, 1.0)
                inflow = (certificate.disturbance_bound or 0.0) ** 2 * share * self.elapsed
            bound = np.exp(-epsilon * self.elapsed) * (self.start + certificate.theta**2 * inflow)
            self.bound: Array = np.fmin(bound, self.level)

    def _states(self, last_steps: Index) -> Array:
        """A step's end is the next one's start, so only the other points need computing."""
        steps, index = self._steps, self._index
        following = np.roll(steps.table[:, 2 : 2 + len(steps.program.model.states)], -1, axis=0)
        x, unknown = following.T[:, index], np.diff(index, append=index[-1]) == 0
        unknown[np.searchsorted(index, last_steps, "right") - 1] = True
        x[:, unknown] = steps.states(index[unknown], self.time[unknown])
        return x

    def _inflow(self, epsilon: Array) -> tuple[Array, Array]:
        """∫e^(εs)|w|²ds from the point before, and the largest |w| met.

        Gauss's rule gives it, and a piece is halved for as long as Simpson's rule disagrees.
        """
        integrals, peaks = np.zeros((2, len(self.time)))
        points = np.flatnonzero(self._disturbed[self._index])
        behind, widths, negligible = np.zeros(len(points)), self._widths[points], None
        if len(points) and "t" not in variables(*self._steps.program.model.disturbance_trees):
            # Such a w, noise included, is constant within a step.
            w = self._steps.signal(
                "disturbances", self._index[points], self.time[points] - widths / 2
            )
            squares, rate = np.sum(w * w, axis=0), epsilon[points]
            spans = np.where(rate != 0, -np.expm1(-rate * widths) / rate, widths)
            integrals[points] = squares * np.exp(rate * self.elapsed[points]) * spans
            peaks[points] = np.sqrt(squares)
            return integrals, peaks
        most = 10 * len(points) + 10_000
        for depth in range(_MOST_HALVINGS, -1, -1) if len(points) else ():
            back = behind + _NODES[:, None] * widths
            index = np.tile(self._index[points], len(_NODES))
            w = self._steps.signal("disturbances", index, (self.time[points] - back).ravel())
            squares = np.sum(w * w, axis=0).reshape(back.shape)
            weighted = squares * np.exp(epsilon[points] * (self.elapsed[points] - back))
            gauss, simpson = _RULES @ weighted * widths
            np.maximum.at(peaks, points, np.sqrt(squares.max(axis=0)))
            negligible = 1e-12 * simpson if negligible is None else negligible
            rough = np.abs(gauss - simpson) > 1e-3 * gauss + negligible
            rough &= depth > 0 and len(points) < most
            np.add.at(integrals, points[~rough], gauss[~rough])
            if not rough.any():
                break
            half, behind = widths[rough] / 2, behind[rough]
            points, negligible = np.tile(points[rough], 2), np.tile(negligible[rough], 2)
            behind, widths = np.append(behind, behind + half), np.tile(half, 2)
        return integrals, peaks


def _running_sums(values: Array, groups: Index) -> Array:
    """Cumulative sums that restart with each group.

    Differences of one long sum would lose everything once V has fallen by sixteen digits.
    """
    sums, reach = values.copy(), 1
    while values.any() and (same := groups[reach:] == groups[:-reach]).any():
        sums[reach:] += np.where(same, sums[:-reach], 0.0)
        reach *= 2
    return sums


def curve(record: LoopRecord, certificate: Certificate) -> Array:
    """Rows of time, V and its bound. Each sampling instant comes twice, as the bound jumps.

    A loop with very many samples keeps only the two ends of each interval.
    """
    parts = [np.zeros((3, 0))]
    for stretch in stretches(record, ended=True, history=record.history()):
        found = BoundCheck(record.trajectory.program, certificate, [stretch])
        firsts = np.flatnonzero(np.diff(found.interval, prepend=-1))
        x = np.array(stretch.rows[2 : 2 + len(certificate.P)]) - certificate.equilibrium
        values = np.append(x @ certificate.P @ x, found.value)[firsts]
        starts = [found.time[firsts] - found.elapsed[firsts], values, found.start[firsts]]
        points = np.array([found.time, found.value, found.bound])
        if record.samples > _MOST_DETAILED:
            points, firsts = points[:, np.roll(firsts, -1) - 1], np.arange(len(firsts))
        parts.append(np.insert(points, firsts, starts, axis=1))
    return np.hstack(parts)
