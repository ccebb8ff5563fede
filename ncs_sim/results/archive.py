"""The older records of a long run, in a temporary file until somebody asks for trajectories."""

import tempfile
import weakref
from array import array
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import IO, Generic, NamedTuple, TypeVar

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

    def size(self, key: Hashable) -> int:
        """The bytes that were added under this key."""
        return sum(map(_size, self._parts.get(key, ())))

    def read(self, key: Hashable, first: int, last: int) -> Iterator[bytes]:
        """The bytes from `first` to before `last`, in parts."""
        for part in self._parts.get(key, ()):
            start, stop = max(first, 0), min(last, size := _size(part))
            if start < stop:
                yield self._slice(part, start, stop)
            first, last = first - size, last - size

    def _slice(self, part: _Place | bytes, start: int, stop: int) -> bytes:
        if isinstance(part, bytes):
            return part[start:stop]
        assert self._file is not None
        self._file.seek(part.offset + start)
        return self._file.read(stop - start)


def _size(part: _Place | bytes) -> int:
    return part.size if isinstance(part, _Place) else len(part)


class Joined(Generic[Number]):
    """What an archive has under a key, and then `rest`. Only the slices asked for are read."""

    def __init__(self, archive: Archive, key: Hashable, rest: "array[Number]") -> None:
        self._archive, self._key = archive, key
        self._rest: array[Number] = rest
        self._archived = archive.size(key) // rest.itemsize

    def __len__(self) -> int:
        return self._archived + len(self._rest)

    def __getitem__(self, span: slice) -> "array[Number]":
        first, last, _ = span.indices(len(self))
        values, size = self._rest[:0], self._rest.itemsize
        for part in self._archive.read(self._key, first * size, last * size):
            values.frombytes(part)
        values.extend(self._rest[max(first - self._archived, 0) : max(last - self._archived, 0)])
        return values
