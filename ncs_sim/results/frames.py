"""The loops' arrays as tidy tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ncs_sim.core import progress
from ncs_sim.core.matrices import Array
from ncs_sim.results.loop_result import LoopResult

_ROLES = ("states", "inputs", "outputs")
_CELLS_AT_ONCE = 500_000


def _names(loops: list[LoopResult], counts: list[int]) -> pd.Categorical:
    codes = np.repeat(np.arange(len(loops)), counts)
    return pd.Categorical.from_codes(codes, pd.Index([loop.name for loop in loops], dtype=object))


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0), *parts])


def samples_of(loops: list[LoopResult]) -> pd.DataFrame:
    """Loop by loop, in order of time. A loop's last sample has no interval."""
    time = _joined([loop.sample_times for loop in loops])
    acted = _joined([loop.actuation_times for loop in loops])
    intervals = _joined([np.diff(loop.sample_times, append=np.nan) for loop in loops])
    return pd.DataFrame(
        {
            "loop": _names(loops, [len(loop.sample_times) for loop in loops]),
            "time": time,
            # Differences of times are whole picoseconds, but for the rounding of floats.
            "interval": intervals.round(12),
            "actuation_time": acted,
            "delay": (acted - time).round(12),
        }
    )


def trajectories_of(loops: list[LoopResult]) -> Iterator[pd.DataFrame]:
    """One table in parts: loop, time, and a column for each signal that any loop has."""
    columns: dict[tuple[str, str], int] = {}
    headers = dict.fromkeys(["loop", "time"])
    for role in _ROLES:
        for name in dict.fromkeys(name for loop in loops for name in loop._labels[role]):
            columns[role, name] = len(headers) - 1
            header = name
            while header in headers:
                header += f" ({role[:-1]})"
            headers[header] = None

    def table(part: list[LoopResult]) -> pd.DataFrame:
        counts = [len(loop.time) for loop in part]
        cells, first = np.full((len(headers) - 1, sum(counts)), np.nan), 0
        for loop, count in zip(part, counts, strict=True):
            cells[0, first : first + count] = loop.time
            for role in _ROLES:
                rows = [columns[role, name] for name in loop._labels[role]]
                cells[rows, first : first + count] = getattr(loop, role)
            first += count
        frame = pd.DataFrame(cells.T, columns=list(headers)[1:])
        frame.insert(0, "loop", _names(part, counts))
        return frame

    first = size = 0
    for done, loop in enumerate(loops):
        if size > _CELLS_AT_ONCE:
            yield table(loops[first:done])
            progress.report("writing trajectories", done, len(loops))
            first, size = done, 0
        size += len(loop.time) * len(headers)
    yield table(loops[first:])
    progress.report("writing trajectories", len(loops), len(loops))
