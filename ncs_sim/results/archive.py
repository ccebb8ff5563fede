"""The older records of a long run, in a temporary file until somebody asks for trajectories."""

import tempfile
import weakref
from array import array
from collections import defaultdict
from collections.abc import Hashable
from typing import IO, NamedTuple, TypeVar

Number = TypeVar("Number", int, float)


class _Place(NamedTuple):
    offset: int
    size: int


class Archive:
    """Keeps the beginnings of growing arrays, each under a key."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._parts: defaultdict[Hashable, list[_Place | bytes]] = defaultdict(list)

    def add(self, key: Hashable, values: "array[Number]") -> None:
        if values:
            self._parts[key].append(self._written(values.tobytes()))

    def _written(self, data: bytes) -> _Place | bytes:
        """What the disk cannot take stays in memory."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            return _Place(offset, len(data)) if self._file.write(data) == len(data) else data
        except OSError:
            return data

    def joined(self, key: Hashable, rest: "array[Number]") -> "array[Number]":
        """All that was added under this key, and then `rest`."""
        whole = rest[:0]
        for part in self._parts.get(key, ()):
            if isinstance(part, _Place):
                assert self._file is not None
                self._file.seek(part.offset)
                part = self._file.read(part.size)
            whole.frombytes(part)
        whole.extend(rest)
        return whole
