"""The map of period against delay, and each sender's worst delay against what it may be."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ncs_sim.admission.verdict import DelayMap, EntryVerdict, Verdict
from ncs_sim.report.findings import Drawing
from ncs_sim.report.style import BLUE, GREEN, GREY, INK, RED, WIDTH, literal, new_figure, styled
from ncs_sim.report.verdict.tables import messages, sources

_MOST_BARS = 24
_SHADE = 0.3
_MAP = (
    "Period against delay. In the green area the loop is proved stable for delays "
    "that vary in any way from 0 up to that height. In the red area some such pattern makes it "
    "grow. Both are found at the periods that small dots mark. The large dot is the loop's "
    "period and its worst delay on this network."
)
_DELAYS = (
    "The worst delay of each loop and message, against the delay that the loop tolerates, or "
    "against the message's deadline or period."
)


class _Bar(NamedTuple):
    name: str
    worst: float
    allowed: float | None
    passed: bool


def verdict_drawings(verdict: Verdict) -> Iterator[Drawing]:
    """The main figure comes first."""
    if mapped := [(e, e.map.value) for e in verdict.entries if e.map and e.map.value.periods]:
        yield Drawing("stability-map", _MAP, partial(_draw_maps, mapped))
    if bars := _bars(verdict):
        yield Drawing("delays", _DELAYS, partial(_draw_bars, bars))


def _draw_maps(mapped: list[tuple[EntryVerdict, DelayMap]], shown: bool) -> Figure:
    columns = min(len(mapped), 2 if len(mapped) == 4 else 3)
    rows = math.ceil(len(mapped) / columns)
    with styled():
        figure = new_figure(WIDTH, 3.6 if len(mapped) == 1 else 0.4 + 2.3 * rows, shown=shown)
        for place, (entry, chart) in enumerate(mapped, 1):
            _draw_map(figure.add_subplot(rows, columns, place), entry, chart)
        keys = [
            Patch(color=GREEN, alpha=_SHADE, label="proved"),
            Patch(color=RED, alpha=_SHADE, label="refuted"),
            Patch(facecolor="white", edgecolor=GREY, label="neither, or not examined"),
            Line2D([], [], color=INK, marker="o", linestyle="", label="this loop"),
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=4)
    return figure


def _draw_map(axes: Axes, entry: EntryVerdict, chart: DelayMap) -> None:
    loop = entry.worst
    unit, scale = ("s", 1.0) if max(chart.periods) >= 2 else ("ms", 1e3)
    periods, proved, refuted = (
        scale * np.array(values, dtype=float)
        for values in (chart.periods, chart.proved, chart.refuted)
    )
    own = scale * (loop.period or 0.0), scale * (loop.worst_delay or 0.0)
    top = 1.25 * (np.nanmax([*proved, *refuted, own[1]]) or periods.max())
    axes.fill_between(periods, 0, proved, color=GREEN, alpha=_SHADE, linewidth=0)
    axes.fill_between(periods, refuted, top, color=RED, alpha=_SHADE, linewidth=0)
    axes.plot(periods, proved, color=GREEN, marker=".", markersize=3)
    axes.plot(periods, refuted, color=RED, marker=".", markersize=3)
    if loop.worst_delay is None:
        axes.axvline(own[0], color=INK, linestyle=":")
    else:
        axes.plot(*own, "o", color=INK, markersize=6, clip_on=False, zorder=5)
    axes.set(xlabel=f"period in {unit}", ylabel=f"longest delay in {unit}")
    axes.set(xlim=(0, max(periods.max(), 1.05 * own[0])), ylim=(0, top))
    axes.set_title(literal(entry.name, 18) + (", near its equilibrium" if chart.local else ""))


def _bars(verdict: Verdict) -> list[_Bar]:
    loops = [
        _Bar(loop.name, loop.worst_delay, loop.margins.tolerated_delay, loop.certified)
        for loop in (entry.worst for entry in verdict.entries)
        if loop.worst_delay
    ]
    plain = zip(sources(verdict), verdict.traffic, strict=True)
    senders = messages(verdict) + [sender for sender, entry in plain if "messages" not in entry]
    others = [
        _Bar(sender.name, sender.worst_delay, sender.due, sender.share_used <= 1)
        for sender in sorted(senders, key=lambda sender: -sender.share_used)
        if sender.worst_delay
    ]
    loops = sorted(loops, key=lambda bar: bar.passed)[: _MOST_BARS - min(len(others), 8)]
    return (loops + others)[:_MOST_BARS]


def _draw_bars(bars: list[_Bar], shown: bool) -> Figure:
    with styled():
        figure = new_figure(WIDTH, 1.2 + 0.22 * len(bars), shown=shown)
        axes, places = figure.subplots(), np.arange(len(bars))
        worst = [1e3 * bar.worst for bar in bars]
        allowed = [1e3 * (bar.allowed or math.nan) for bar in bars]
        axes.hlines(places, worst, allowed, color=GREY)
        axes.plot(allowed, places, "|", color=INK, markersize=10, label="tolerated, or due")
        for passed, color, label in ((True, BLUE, "worst delay"), (False, RED, "not proved")):
            if own := [k for k, bar in enumerate(bars) if bar.passed == passed]:
                axes.plot([worst[k] for k in own], own, "o", color=color, label=label)
        axes.set(xscale="log", xlabel="delay in ms", ylim=(len(bars) - 0.5, -0.5))
        axes.set_xlim(np.nanmin(worst + allowed) / 3, np.nanmax(worst + allowed) * 3)
        axes.set_yticks(places, [literal(bar.name) for bar in bars])
        figure.legend(loc="outside lower center", ncols=3)
    return figure
