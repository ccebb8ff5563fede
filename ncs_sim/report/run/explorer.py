"""explore.html: the states, the intervals and every packet on one time axis that can be zoomed.

The page holds plotly.js and its data, so it works offline. Its script is in the template.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.matrices import Array
from ncs_sim.core.summary import Summary
from ncs_sim.report.page import render_in_parts
from ncs_sim.report.run.curves import visible
from ncs_sim.report.run.view import spread
from ncs_sim.report.style import COLORS
from ncs_sim.results.frames import with_network
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.result import Result

# What a browser still opens in a few seconds.
_MOST_LOOPS, _MOST_STATES, _MOST_POINTS, _MOST_PACKETS = 100, 3, 240_000, 100_000
_TIMES = ("queued", "started", "ended")


def render_explorer(result: Result) -> Iterator[str]:
    """The page in parts, since each copy of the whole would take tens of megabytes."""
    from plotly.offline import get_plotlyjs

    summary, notes = result.summary(), []
    loops = spread(list(result.loops.values()), _MOST_LOOPS)
    if len(loops) < len(result.loops):
        notes.append(f"The curves are those of {len(loops)} of the {len(result.loops):,} loops.")
    states = max((len(loop.state_names) for loop in loops), default=0)
    if states > _MOST_STATES:
        notes.append(f"Each loop's first {_MOST_STATES} states are drawn.")
    columns = _MOST_POINTS // (4 * (_MOST_STATES + 1) * max(len(loops), 1))
    groups = list(dict.fromkeys(loop.name if len(loops) <= 6 else loop.group for loop in loops))
    packets, complete = _packets(result)
    if not complete:
        count = len(packets["queued"])
        notes.append(f"The timeline holds the first {count:,} packets; packets.csv has all.")
    data = {
        "duration": summary["duration"],
        "colors": COLORS,
        "groups": groups,
        "loops": [_loop(loop, groups, summary["duration"], columns) for loop in loops],
        "packets": packets,
    }
    if any(loop["thinned"] for loop in data["loops"]):
        notes.append("Crowded curves keep only the extremes of each short stretch of time.")
    return render_in_parts("explorer.html", library=get_plotlyjs(), data=data, notes=notes)


def _numbers(values: Array, figures: int) -> list[float | None]:
    """Strict JSON has no NaN."""
    return [float(f"{x:.{figures}g}") if abs(x) < np.inf else None for x in values.tolist()]


def _loop(loop: LoopResult, groups: list[str], duration: float, columns: int) -> Summary:
    def curve(name: str, time: Array, values: Array) -> Summary:
        time, values = visible(time, values, 0.0, duration, columns).T
        return {"name": name, "time": _numbers(time, 11), "values": _numbers(values, 6)}

    time, samples = loop.time, loop.sample_times
    states = zip(loop.state_names[:_MOST_STATES], loop.states, strict=False)
    return {
        "name": loop.name,
        "group": groups.index(loop.name if loop.name in groups else loop.group),
        "thinned": len(time) > 4 * columns,
        "states": [curve(name, time, values) for name, values in states],
        "intervals": curve("interval", samples[:-1], np.diff(samples)),
    }


def _packets(result: Result) -> tuple[Summary, bool]:
    """The first packets as columns, with each text as a position in a list; and if that is all."""
    parts: dict[str, list[NDArray[np.generic]]] = {}
    complete, several = True, len(result.channels) > 1
    for channel in result.channels:
        columns = channel.packet_columns(_MOST_PACKETS // len(result.channels))
        first = next(columns)
        complete &= next(columns, None) is None
        for name, column in (with_network(first, channel) if several else first).items():
            parts.setdefault(name, []).append(column)
    packets: Summary = {}
    for name, pieces in parts.items():
        column = np.concatenate(pieces)
        if column.dtype == object:
            places: dict[str, int] = {}
            codes = [places.setdefault(text, len(places)) for text in column.tolist()]
            packets[name] = {"names": list(places), "codes": codes}
        else:
            packets[name] = (
                _numbers(column.astype(float), 14) if name in _TIMES else column.tolist()
            )
    return packets, complete
