"""Recorded steps, from which any point of a trajectory can be computed afterwards."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.matrices import Array
from ncs_sim.integrators.program import Program

Index = NDArray[np.intp]


class Steps:
    """A table with one row a step: its start time, its mode, the state and the held values."""

    def __init__(self, program: Program, rows: Any) -> None:
        self.program = program
        self.table: Array = np.asarray(rows).reshape(-1, program.row_width)
        self.starts = self.table[:, 0]
        self._n = len(program.model.states)

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.table.T)

    def index_at(self, times: Array) -> Index:
        return np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)

    def _by_mode(self, index: Index) -> Iterator[tuple[int, Index, Array, Array, Array]]:
        modes = self.table[index, 1].astype(np.intp)
        for mode in np.flatnonzero(np.bincount(modes)).tolist():
            points = np.flatnonzero(modes == mode)
            columns = self._columns.take(index[points], axis=1)
            yield mode, points, columns[0], columns[2 : 2 + self._n], columns[2 + self._n :]

    def states(self, index: Index, times: Array) -> Array:
        """State × point, at times that lie within the steps `index`."""
        result = np.empty((self._n, len(times)))
        with np.errstate(all="ignore"):
            for mode, points, starts, x, held in self._by_mode(index):
                offsets = np.maximum(times[points] - starts, 0.0)
                result[:, points] = self.program.flow(mode).replay(starts, x, held, offsets)
        return result

    def signal(self, key: str, index: Index, times: Array, states: Array | None = None) -> Array:
        """The "disturbances", or the "inputs" given the states, at such times."""
        result = np.empty((len(getattr(self.program.model.plant, key)), len(times)))
        with np.errstate(all="ignore"):
            for mode, points, _, _, held in self._by_mode(index):
                x = None if states is None else states[:, points]
                result[:, points] = self.program.evaluate(key, mode, times[points], x, held)
        return result


def subdivide(lengths: Array, pieces: Array) -> tuple[Index, Array, Array]:
    """Cut each step into at least that many equal pieces: each one's step, offset and length."""
    counts = np.maximum(np.ceil(pieces - 1e-9), 1).astype(np.intp)
    index = np.repeat(np.arange(len(counts)), counts)
    widths = (lengths / counts)[index]
    return index, (np.arange(len(index)) - (counts.cumsum() - counts)[index]) * widths, widths
