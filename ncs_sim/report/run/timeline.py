"""Who waits and who sends, and who has each processor."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from ncs_sim.core.clock import TICK, to_seconds, to_ticks
from ncs_sim.core.matrices import Array
from ncs_sim.network.log import ChannelLog
from ncs_sim.network.packets import FATES
from ncs_sim.report.run.curves import COLUMNS
from ncs_sim.report.run.tables import networks_of
from ncs_sim.report.run.view import View, say_empty, spread
from ncs_sim.report.style import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, SLATE, literal
from ncs_sim.results.processor_log import ProcessorLog

_MOST_ROWS, _MOST_LABELS, _MOST_BARS, _MOST_CHARTS = 120, 40, 5000, 5
_BARS_ACROSS, _MOST_PACKETS = 70, 100_000


@dataclass(frozen=True)
class _Bars:
    """Stretches of one meaning, in seconds. `height` is in rows; 0 draws a cross at the end."""

    label: str
    color: str
    height: float
    owner: NDArray[np.intp]
    start: Array
    end: Array

    def only(self, mask: NDArray[np.bool_]) -> "_Bars":
        columns = self.owner[mask], self.start[mask], self.end[mask]
        return _Bars(self.label, self.color, self.height, *columns)


@dataclass(frozen=True)
class _Chart:
    title: str
    owners: list[str]
    layers: list[_Bars]
    across: int = _BARS_ACROSS  # how many bars of a usual length fit side by side

    @property
    def work(self) -> list[_Bars]:
        return [bars for bars in self.layers if bars.height > 0.5]


def draw_timeline(view: View) -> Figure:
    alone = len(view.channels) == 1
    _shorten(view)
    charts = [
        _channel_chart(_near(view, log), "channel" if alone else f"network {literal(log.name)}")
        for log in view.channels
    ]
    charts += map(_processor_chart, view.processors)
    if not view.everything:
        charts = [_of_loops(chart, {loop.name for loop in view.loops}) for chart in charts]
    charts = [c for c in charts if any(len(bars.owner) for bars in c.layers)] or charts[:1]
    if len(charts) > 1 and networks_of(view.summary)[0]["kind"] == "ideal":
        charts = [chart for chart in charts if chart.title != "channel"]
    if len(charts) > _MOST_CHARTS:
        parts = f"{len(view.processors):,} processors" if alone else "networks and processors"
        view.notes.append(f"Some of the {parts} are left out.")
        charts = charts[:_MOST_CHARTS]
    if not (view.given_start and view.given_stop):
        _zoom(view, charts)
    charts = [_in_view(view, chart) for chart in charts]
    heights = [0.45 + min(0.17 * max(len(chart.owners), 3), 5.5 / len(charts)) for chart in charts]
    figure = view.figure(1.0 + sum(heights))
    panels = figure.subplots(len(charts), squeeze=False, height_ratios=heights)[:, 0]
    for axes, chart in zip(panels, charts, strict=True):
        _draw(view, axes, chart, _MOST_LABELS // len(charts))
        if len(charts) > 1 or chart.title != "channel":
            axes.set_title(chart.title)
        view.time_axis(axes, labelled=axes is panels[-1])
    return figure


def _shorten(view: View) -> None:
    """In a very long run, only its beginning is searched for a busy stretch."""
    packets = sum(len(log.packet_rows) for log in view.channels if log.packet_rows is not None)
    width = view.summary["duration"] * _MOST_PACKETS / max(packets, 1)
    if not view.given_stop:
        view.stop = min(view.stop, view.start + width)
    elif not view.given_start:
        view.start = max(view.start, view.stop - width)


def _near(view: View, log: ChannelLog) -> ChannelLog:
    """A long log, without the rows that lie outside the view."""
    packets, frames = log.packet_rows, log.frame_rows
    if packets is None or frames is None or len(packets) <= _MOST_PACKETS:
        return log
    start, stop, ended = to_ticks(view.start), to_ticks(view.stop), packets["ended"]
    return replace(
        log,
        packet_rows=packets[(packets["queued"] <= stop) & ((ended >= start) | (ended < 0))],
        frame_rows=frames[(frames["start"] <= stop) & (frames["end"] >= start)],
    )


def _channel_chart(log: ChannelLog, title: str) -> _Chart:
    packets, frames = log.packet_rows, log.frame_rows
    assert packets is not None and frames is not None
    owners = list(dict.fromkeys(log.flows["owner"]))
    places = {owner: place for place, owner in enumerate(owners)}
    owner_of = np.array([places[owner] for owner in log.flows["owner"]], dtype=np.intp)
    background = set(log.traffic_names)
    roles = np.array(
        [
            "traffic" if owner in background else name.rpartition("/")[2]
            for name, owner in zip(log.flows["name"], log.flows["owner"], strict=True)
        ],
        dtype=str,
    )
    ended = to_seconds(np.where(packets["ended"] < 0, log.duration, packets["ended"]))
    started = np.where(packets["started"] < 0, ended, to_seconds(packets["started"]))
    queued, senders = to_seconds(packets["queued"]), owner_of[packets["flow"]]

    flow, success = frames["flow"], frames["success"]
    spans = owner_of[flow], to_seconds(frames["start"]), to_seconds(frames["end"])
    on_carrier = np.zeros(len(owner_of), dtype=bool)
    on_carrier[flow] = True
    # A packet that never needs a carrier, as on an ideal channel, is drawn as an instant.
    direct = ~on_carrier[packets["flow"]] & (packets["started"] >= 0)
    sent = (
        np.concatenate([spans[0][success], senders[direct]]),
        np.concatenate([spans[1][success], started[direct]]),
        np.concatenate([spans[2][success], started[direct]]),
    )
    sent_flows = np.concatenate([flow[success], packets["flow"][direct]])
    longest = np.zeros(len(owner_of))
    np.maximum.at(longest, flow, spans[2] - spans[1])
    lingers = ended - started > longest[packets["flow"]] * 1.001 + TICK
    layers = [
        _Bars("waiting", ORANGE, 0.26, senders, queued, started).only(started > queued),
        _Bars("under way", GREY, 0.12, senders, started, ended).only(lingers),
        *(
            _Bars(label, color, 0.72, *sent).only((roles == role)[sent_flows])
            for role, label, color in (
                ("sensor", "sensor frame", BLUE),
                ("control", "control frame", GREEN),
                ("poll", "poll", SKY),
                ("traffic", "other traffic", SLATE),
            )
        ),
        _Bars("collided or spoilt", RED, 0.72, *spans).only(~success),
        _Bars("lost", INK, 0, senders, ended, ended).only(packets["fate"] > FATES.index("pending")),
    ]
    return _Chart(title, owners, layers)


def _processor_chart(log: ProcessorLog) -> _Chart:
    jobs, slices = (
        (rows[:, 0].astype(np.intp), to_seconds(rows[:, 1]), to_seconds(rows[:, 2]))
        for rows in (log.jobs, log.slices)
    )
    layers = [
        _Bars("ready or preempted", ORANGE, 0.26, *jobs),
        _Bars("computing", PINK, 0.72, *slices),
    ]
    return _Chart(f"processor {literal(log.name)}", log.owners, layers, _BARS_ACROSS // 3)


def _of_loops(chart: _Chart, names: set[str]) -> _Chart:
    wanted = np.array([owner in names for owner in chart.owners], dtype=bool)
    return replace(chart, layers=[bars.only(wanted[bars.owner]) for bars in chart.layers])


def _zoom(view: View, charts: list[_Chart]) -> None:
    """Narrow the view until single frames show: from its given end, or where most is going on."""
    span = view.stop - view.start
    width = min(max(_legible_width(chart, span) for chart in charts) or span, span)
    if width == span:
        return
    if view.given_stop:
        view.start = view.stop - width
        return
    if not view.given_start:
        # Waiting, collisions and losses are layers of their own, so they count on top.
        starts = np.sort(np.concatenate([bars.start for c in charts for bars in c.layers]))
        busy = np.searchsorted(starts, starts + 0.9 * width) - np.arange(len(starts))
        first = np.argmax(busy >= 0.95 * busy.max())
        middle = float(starts[first : first + max(busy[first], 1)].mean())
        view.start = min(max(middle - width / 2, 0.0), view.stop - width)
        view.notes.append(f"A busy stretch of the run's {view.summary['duration']:g} s.")
    view.stop = view.start + width


def _legible_width(chart: _Chart, span: float) -> float:
    lengths = np.concatenate([bars.end - bars.start for bars in chart.work])
    if not len(lengths):
        return 0.0
    if not lengths.any():
        return span * max(_BARS_ACROSS, 4 * len(chart.owners)) / len(lengths)
    return float(np.median(lengths[lengths > 0])) * chart.across


def _in_view(view: View, chart: _Chart) -> _Chart:
    """Only what overlaps the view, with a row for each owner that has any of it."""
    layers = [
        bars.only((bars.end >= view.start) & (bars.start <= view.stop)) for bars in chart.layers
    ]
    active = np.unique(np.concatenate([bars.owner for bars in layers]))
    if len(active) > _MOST_ROWS:
        working = np.unique(
            np.concatenate([bars.owner for bars in layers if bars.height > 0.5])
        ).tolist()
        chosen = spread(working, _MOST_ROWS * 3 // 4)
        chosen += spread(np.setdiff1d(active, chosen).tolist(), _MOST_ROWS - len(chosen))
        view.notes.append(f"{_MOST_ROWS} of the {len(active):,} active rows.")
        active = np.sort(chosen)
    rows = np.full(len(chart.owners), -1)
    rows[active] = np.arange(len(active))
    renumbered = [
        _Bars(bars.label, bars.color, bars.height, rows[bars.owner], bars.start, bars.end)
        for bars in layers
    ]
    owners = [chart.owners[place] for place in active]
    return replace(chart, owners=owners, layers=[bars.only(bars.owner >= 0) for bars in renumbered])


def _draw(view: View, axes: Axes, chart: _Chart, labels: int) -> None:
    if not chart.owners:
        say_empty(axes, "nothing happens in this time")
        return
    for bars in chart.layers:
        if len(bars.owner) > _MOST_BARS:
            bars = _merged(view, bars, len(chart.owners))
            view.notes.append("Bars too close to tell apart are joined, so gaps are hidden.")
        if len(bars.owner):
            view.marks[bars.label] = _layer(view, axes, bars)
    step = -(-len(chart.owners) // labels)
    axes.set_yticks(
        range(0, len(chart.owners), step),
        [literal(owner, 22) for owner in chart.owners[::step]],
        fontsize=7.5,
    )
    axes.set_ylim(len(chart.owners) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=7)


def _layer(view: View, axes: Axes, bars: _Bars) -> Line2D | Patch:
    if not bars.height:
        return axes.plot(bars.end, bars.owner, "x", color=bars.color, markersize=4.5)[0]
    hair = (view.stop - view.start) / 600
    start, end = np.maximum(bars.start, view.start), np.minimum(bars.end, view.stop)
    end = np.maximum(end, start + hair)
    # An instant reply would cover the instant sample that it answers.
    reply = (bars.end == bars.start) & (bars.color == GREEN)
    low, high = bars.owner - bars.height / 2 * ~reply, bars.owner + bars.height / 2
    corners = np.array([[start, low], [end, low], [end, high], [start, high]]).transpose(2, 0, 1)
    parted = (end - start > 4 * hair) & (bars.height > 0.5)
    axes.add_collection(
        PolyCollection(
            list(corners),
            facecolors=bars.color,
            edgecolors="white",
            linewidths=0.3 * parted,
            snap=False,
            rasterized=len(corners) > 2000,
        ),
        autolim=False,
    )
    if bars.height > 0.5:
        return Patch(color=bars.color)
    return Line2D([], [], color=bars.color, linewidth=10 * bars.height, solid_capstyle="butt")


def _merged(view: View, bars: _Bars, rows: int) -> _Bars:
    """One bar for each run of columns that any bar touches."""
    columns = COLUMNS // 2
    width = (view.stop - view.start) / columns
    first, last = (
        np.clip((time - view.start) / width, 0, columns - 1).astype(np.intp)
        for time in (bars.start, bars.end)
    )
    changes = np.zeros((rows, columns + 1), dtype=np.int64)
    np.add.at(changes, (bars.owner, first), 1)
    np.add.at(changes, (bars.owner, last + 1), -1)
    owner, edge = np.nonzero(np.diff(changes.cumsum(axis=1) > 0, prepend=False))
    start, end = view.start + width * edge.reshape(-1, 2).T
    if not bars.height:  # crosses stand at the ends of bars, so each column keeps its own
        owner, edge = np.nonzero(changes.cumsum(axis=1))
        return _Bars(bars.label, bars.color, 0, owner, *[view.start + width * (edge + 0.5)] * 2)
    return _Bars(bars.label, bars.color, bars.height, owner[::2], start, end)
