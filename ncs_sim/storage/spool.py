"""The loops' arrays on disk while a run is saved.

The record, the tables and each figure all read them. Together they can be several times the size
of the run, and to compute them anew for each reader would be slow.
"""

import copy
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, BinaryIO, NamedTuple

import numpy as np

from ncs_sim.core import progress
from ncs_sim.core.matrices import Array
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.result import Result
from ncs_sim.results.traces import KEYS
from ncs_sim.storage.folder import Draft

_FLOAT = np.dtype("<f8")


class _Place(NamedTuple):
    offset: int
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _SpooledArrays(Mapping[str, Array]):
    files: Mapping[str, BinaryIO]
    places: dict[str, _Place]

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, key: str) -> Array:
        array = np.empty(self.places[key].shape, _FLOAT)
        self.files[key].seek(self.places[key].offset)
        self.files[key].readinto(array.reshape(-1).view(np.uint8))  # type: ignore[attr-defined]
        return array


class Spool:
    """`result` equals the one given, but reads each array of a loop from disk when asked."""

    def __init__(self, result: Result, files: Mapping[str, BinaryIO]) -> None:
        self._files = files
        self.shapes: dict[str, dict[str, tuple[int, ...]]] = {}
        self.result = copy.copy(result)
        if not result.summary_only:
            self.result.loops = {}
            for done, loop in enumerate(result.loops.values(), 1):
                self.result.loops[loop.name] = self._add(loop)
                progress.report("computing trajectories", done, len(result.loops))

    def _add(self, loop: LoopResult) -> LoopResult:
        places = {}
        for key, array in loop.arrays().items():
            places[key] = _Place(self._files[key].tell(), array.shape)
            self._files[key].write(np.ascontiguousarray(array, _FLOAT).reshape(-1).data)
        self.shapes[loop.name] = {key: place.shape for key, place in places.items()}
        arrays = _SpooledArrays(self._files, places)
        return LoopResult(loop.metrics, loop.labels, arrays, loop.signals)

    def copy_as_npy(self, key: str, target: IO[bytes]) -> None:
        """Every loop's array of this name, flattened and laid end to end."""
        file = self._files[key]
        shape = (file.seek(0, 2) // _FLOAT.itemsize,)
        header = {"descr": _FLOAT.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(target, header)
        file.seek(0)
        shutil.copyfileobj(file, target, 1 << 20)


@contextmanager
def spooled(result: Result, out: Draft) -> Iterator[Spool]:
    with ExitStack() as stack:
        yield Spool(result, {key: stack.enter_context(out.scratch()) for key in KEYS})
