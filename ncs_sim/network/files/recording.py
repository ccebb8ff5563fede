"""One bus of a log as frames in order of time, once its time stamps have been checked."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core import limits
from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.units import show_time
from ncs_sim.network.files.log_formats import read_entries
from ncs_sim.network.files.log_formats.entries import Entries, FrameShape
from ncs_sim.network.pace import Releases

Times = Literal["auto", "absolute", "differences"]
Integers = NDArray[np.int64]

_LONGEST_STEP_BACK = 100_000_000  # ns; drivers deliver frames a little out of order, but not more
_COARSE = 5_000  # µs between stamps, which is many frames even on a slow bus


class LoggedMessage(NamedTuple):
    name: str
    shape: FrameShape

    @property
    def id(self) -> int:
        return self.shape.id


@dataclass(frozen=True, eq=False)
class Recording:
    messages: list[LoggedMessage]  # in the order of the kinds of `releases`
    releases: Releases
    data: list[bytes]
    remarks: list[str]


def read_log(content: bytes, channel: str | None = None, times: Times = "auto") -> Recording:
    entries = read_entries(content)
    channel = _chosen_bus(entries, channel)
    shapes = {kind: shape for (bus, shape), kind in entries.shapes.items() if bus == channel}
    stamps, remarks = np.asarray(entries.stamps), []
    differences = entries.differences if times == "auto" else times == "differences"
    if differences is None and (differences := _look_like_differences(stamps)):
        remarks.append(
            "the times do not rise, so they are read as differences (candump -t d); "
            'set times = "differences" to confirm that, or "absolute"'
        )
    if differences:
        stamps = _added_up(stamps)
    rows = np.flatnonzero(np.isin(entries.kinds, list(shapes)))
    remarks += _check_order(stamps[rows], np.asarray(entries.lines)[rows], times)
    rows = rows[np.argsort(stamps[rows], kind="stable")]
    if int(stamps[rows[-1]]) - int(stamps[rows[0]]) > limits.SECONDS * 10**9:
        raise ScenarioError(f"the times span more than {limits.SECONDS:,} s; use a shorter log")
    # Whole microseconds, because a float counted from 1970 is good to only a quarter of one.
    microseconds = (stamps[rows] - stamps[rows[0]] + 500) // 1000
    remarks += _check_resolution(microseconds) + _gaps_in(entries, channel)
    kinds = np.searchsorted(list(shapes), np.asarray(entries.kinds)[rows])
    ticks = microseconds * to_ticks(1e-6)
    cycle = _cycle(ticks, kinds) if differences and not entries.differences else 0
    releases = Releases(ticks, kinds, cycle)
    data = [entries.data[row] for row in rows.tolist()]
    return Recording(_named(list(shapes.values())), releases, data, remarks)


def _chosen_bus(entries: Entries, channel: str | None) -> str:
    buses = list(dict.fromkeys(bus for bus, _ in entries.shapes))
    if not buses:
        raise ScenarioError("there is no CAN frame; give a log that has some")
    if channel is None and len(buses) > 1:
        raise ScenarioError(f"there are several buses; name one. {suggest('', buses)}", "channel")
    if channel is not None and channel not in buses:
        raise ScenarioError(f"no bus is {shown(channel)}; {suggest(channel, buses)}", "channel")
    return channel or buses[0]


def _named(shapes: list[FrameShape]) -> list[LoggedMessage]:
    messages, seen = [], Counter[str]()
    for shape in shapes:
        name = f"0x{shape.id:0{8 if shape.extended else 3}X}"
        seen[name] += 1
        messages.append(LoggedMessage(name + (f"-{seen[name]}" if seen[name] > 1 else ""), shape))
    return messages


def _cycle(ticks: Integers, kinds: Integers) -> int:
    """candump writes 0 for the first difference. That before the same id's next frame stands in."""
    again = np.flatnonzero(kinds == kinds[0])[1:2]
    return int(ticks[-1] + ticks[again[0]] - ticks[again[0] - 1]) if len(again) else 0


def _added_up(stamps: Integers) -> Integers:
    if np.abs(stamps[1:]).sum(dtype=float) > limits.SECONDS * 10**9:
        raise ScenarioError(
            f"as differences, the times add up to more than {limits.SECONDS:,} s; "
            'if they are not differences, set "absolute"',
            "times",
        )
    return np.cumsum(stamps)


def _look_like_differences(stamps: Integers) -> bool:
    """They begin at 0, often fail to rise, and are no later towards the end."""
    count, steps = len(stamps), np.diff(stamps)
    if count < 3 or stamps[0] or stamps.max() > 3600 * 10**9:
        return False
    coarse = not stamps[1] and steps.min() >= 0
    stalled = stamps[-max(count // 4, 1) :].min() <= stamps[: count // 2 + 1].max()
    return bool(stalled and not coarse and (steps <= 0).mean() >= 0.2)


def _check_order(stamps: Integers, lines: Integers, times: Times) -> list[str]:
    behind = np.maximum.accumulate(stamps) - stamps
    if not behind.any():
        return []
    worst = int(behind.argmax())
    where = f" at line {lines[worst]}" if lines[worst] else ""
    fault = f"time goes backwards by {show_time(behind[worst] / 1e9)}{where}"
    if behind[worst] > _LONGEST_STEP_BACK and times != "absolute":
        raise ScenarioError(
            f"{fault}. If two logs were joined, or the clock was set or wrapped round, keep one "
            'part; if the times are differences (candump -t d), set times = "differences"; '
            'and to play the frames in order of their stamps, set times = "absolute"'
        )
    return [
        f"{fault}, and {np.count_nonzero(behind):,} of {len(stamps):,} frames are out of order; "
        "they are played in order of their stamps, which is wrong if two logs were joined, or if "
        'the times are differences (set times = "differences")'
    ]


def _check_resolution(microseconds: Integers) -> list[str]:
    steps = np.diff(microseconds)
    rises = steps[steps > 0]
    if len(microseconds) < 3 or len(rises) > 0.75 * len(steps):
        return []
    consequence = (
        "so the frames are released in bursts that the bus never saw, and delays are too long"
    )
    if not len(rises):
        return [f"all frames have the same time stamp, {consequence}; record with finer stamps"]
    step, share = float(np.median(rises)), len(microseconds) / (len(rises) + 1)
    if step < _COARSE and share < 8:
        return []
    return [
        f"the time stamps are far coarser than the frames: they step by {show_time(step / 1e6)}, "
        f"with {share:.3g} frames to a stamp, {consequence}; record with finer stamps"
    ]


def _gaps_in(entries: Entries, bus: str) -> list[str]:
    remarks = []
    if entries.dropped:
        remarks.append(
            f"the logger dropped {entries.dropped:,} of the frames (DROPCOUNT), so the bus was "
            "busier than the log"
        )
    if entries.errors[bus]:
        remarks.append(
            f"error frames are left out (the log has {entries.errors[bus]:,}); the network's "
            "error_rate adds some"
        )
    return remarks
