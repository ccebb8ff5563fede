"""Recorded steps, from which any point of a trajectory can be computed afterwards."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ncs_sim.core.matrices import Array
from ncs_sim.integrators.program import Program

Index = NDArray[np.intp]


class _Points(NamedTuple):
    """Those of some points that lie in steps of one mode, each with its step's row."""

    mode: int
    where: Index | slice
    starts: Array
    x: Array
    held: Array


class Steps:
    """A table with one row a step: its start time, its mode, the state and the held values."""

    def __init__(self, program: Program, rows: ArrayLike) -> None:
        self.program = program
        self.table: Array = np.asarray(rows).reshape(-1, program.row_width)
        self.starts = self.table[:, 0]
        self._n = len(program.model.states)

    def index_at(self, times: Array) -> Index:
        return np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.table.T)

    def _by_mode(self, index: Index) -> Iterator[_Points]:
        if not len(index):
            return
        modes = self._columns[1].take(index)
        mixed = modes.min() < modes.max()
        for mode in np.flatnonzero(np.bincount(modes.astype(np.intp))) if mixed else modes[:1]:
            where = np.flatnonzero(modes == mode) if mixed else slice(None)
            columns = self._columns.take(index[where], axis=1)
            x, held = columns[2 : 2 + self._n], columns[2 + self._n :]
            yield _Points(int(mode), where, columns[0], x, held)

    def states(self, index: Index, times: Array) -> Array:
        """State × point, at times that lie within the steps `index`."""
        result = np.empty((self._n, len(times)))
        with np.errstate(all="ignore"):
            for points in self._by_mode(index):
                offsets = np.maximum(times[points.where] - points.starts, 0.0)
                replay = self.program.integrator(points.mode).replay
                result[:, points.where] = replay(points.starts, points.x, points.held, offsets)
            if np.isnan(result.sum()):
                self._bridge_gaps(result, times)
        return result

    def _bridge_gaps(self, states: Array, times: Array) -> None:
        """At a domain's edge a stage of part of a step can lie outside, though the step did not.
        Steps are tiny there, so a straight line will do."""
        gaps = np.isnan(states).any(axis=0)
        for k in range(self._n):
            states[k, gaps] = np.interp(times[gaps], self.starts, self.table[:, 2 + k])

    def signal(self, key: str, index: Index, times: Array, states: Array | None = None) -> Array:
        """The "disturbances" at such times, or the "inputs" or "outputs" given the states."""
        result = np.empty((len(getattr(self.program.model.plant, key)), len(times)))
        with np.errstate(all="ignore"):
            for points in self._by_mode(index):
                x = None if states is None else states[:, points.where]
                t = times[points.where]
                result[:, points.where] = self.program.evaluate(key, points.mode, t, x, points.held)
        return result


def subdivide(lengths: Array, pieces: Array) -> tuple[Index, Array, Array]:
    """Cut each step into at least that many equal pieces: each one's step, offset and length."""
    counts = np.maximum(np.ceil(pieces - 1e-9), 1).astype(np.intp)
    index = np.repeat(np.arange(len(counts)), counts)
    widths = (lengths / counts)[index]
    return index, (np.arange(len(index)) - (counts.cumsum() - counts)[index]) * widths, widths
