"""A result's arrays as tidy tables, a part at a time, so that a long one never is in memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core import progress
from ncs_sim.core.matrices import Array
from ncs_sim.network.log import ChannelLog
from ncs_sim.results.loop_result import LoopResult

if TYPE_CHECKING:
    import pandas as pd

Columns = Mapping[str, NDArray[np.generic]]
"""Some rows of a table. Text is held as objects."""

ROWS_AT_ONCE = 20_000
_ROLES = ("states", "inputs", "outputs")


def _repeated(text: str, count: int) -> NDArray[np.generic]:
    return np.broadcast_to(np.array([text], dtype=object), count)


def _no_rows(*numeric: str) -> Columns:
    """The first part, which gives a table its header even if no rows follow."""
    return {"loop": _repeated("", 0)} | dict.fromkeys(numeric, np.zeros(0))


def sample_columns(loops: Sequence[LoopResult]) -> Iterator[Columns]:
    """Loop by loop, in order of time. A loop's last sample has no interval."""
    yield _no_rows("time", "interval", "actuation_time", "delay")
    for loop in loops:
        time, acted = loop.sample_times, loop.actuation_times
        yield {
            "loop": _repeated(loop.name, len(time)),
            "time": time,
            # Differences of times are whole picoseconds, but for the rounding of floats.
            "interval": np.diff(time, append=np.nan).round(12),
            "actuation_time": acted,
            "delay": (acted - time).round(12),
        }


def trajectory_columns(loops: Sequence[LoopResult]) -> Iterator[Columns]:
    """The loop, the time, and a column for each signal that any loop has."""
    headers: dict[tuple[str, str], str] = {}
    taken = {"loop", "time"}
    for role in _ROLES:
        for name in dict.fromkeys(name for loop in loops for name in loop.labels[role]):
            header = name
            while header in taken:
                header += f" ({role[:-1]})"
            taken.add(header)
            headers[role, name] = header
    yield _no_rows("time", *headers.values())
    for done, loop in enumerate(loops, 1):
        time = loop.time
        own: dict[str, Array] = {}
        for role in _ROLES:
            names = (headers[role, name] for name in loop.labels[role])
            own |= zip(names, getattr(loop, role), strict=True)
        absent = np.broadcast_to(np.nan, len(time))
        signals = {header: own.get(header, absent) for header in headers.values()}
        yield {"loop": _repeated(loop.name, len(time)), "time": time, **signals}
        progress.report("writing trajectories", done, len(loops))


class Curve(NamedTuple):
    """A loop's recorded signal, or with the `owner` "" a series of the whole run."""

    owner: str
    name: str
    rows: Array
    """Time, and then the values."""


def curve_columns(curves: Iterable[Curve]) -> Iterator[Columns]:
    """A line for each value. A vector's entries are called name[1], name[2] and so on."""
    for owner, name, (time, *rows) in curves:
        for number, values in enumerate(rows, 1):
            label = name if len(rows) == 1 else f"{name}[{number}]"
            texts = {"loop": _repeated(owner, len(time)), "name": _repeated(label, len(time))}
            yield {**texts, "time": time, "value": values}


def packet_columns(channels: Sequence[ChannelLog]) -> Iterator[Columns]:
    """Network by network. Where there are several, a column names it."""
    for channel in channels:
        for part in channel.packet_columns(ROWS_AT_ONCE):
            yield with_network(part, channel) if len(channels) > 1 else part


def with_network(part: Columns, channel: ChannelLog) -> Columns:
    return {**part, "network": _repeated(channel.name, len(part["flow"]))}


def frame_of_networks(frames: "Mapping[str, pd.DataFrame]") -> "pd.DataFrame":
    """The table of the only network, or those of all with a column `network`."""
    import pandas as pd

    if len(frames) == 1:
        return next(iter(frames.values()))
    frame = pd.concat([each.assign(network=name) for name, each in frames.items()])
    texts = frame.select_dtypes(exclude="number").columns
    return frame.astype(dict.fromkeys(texts, "category")).reset_index(drop=True)


def frame_of(parts: Iterable[Columns], loop_names: Sequence[str]) -> "pd.DataFrame":
    """One DataFrame, whose column `loop` is categorical."""
    import pandas as pd

    listed = list(parts)
    columns = {name: np.concatenate([part[name] for part in listed]) for name in listed[0]}
    names = pd.Categorical(columns["loop"], pd.Index(loop_names, dtype=object))
    return pd.DataFrame({**columns, "loop": names})
