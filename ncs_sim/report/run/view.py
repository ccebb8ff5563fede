"""The part of a run that a figure shows: which loops, which time, and in which colours."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from ncs_sim.core.errors import ScenarioError, shown, suggest, under
from ncs_sim.core.units import parse_time
from ncs_sim.report.style import BLUE, COLORS, GREY, WIDTH, literal, new_figure
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.result import Result

T = TypeVar("T")
MOST_CURVES = 100
_MOST_COLORS = 10


@dataclass(frozen=True)
class Series:
    """Loops that share a colour and an entry in the legend."""

    label: str
    color: ColorType
    loops: list[LoopResult]


class View:
    """`start` and `stop` are in seconds. Drawing adds to the `legend` and the `notes`."""

    def __init__(
        self,
        result: Result,
        loops: str | Iterable[str] | None,
        start: float | str | None,
        stop: float | str | None,
        shown: bool,
    ) -> None:
        self.result, self.summary = result, result.summary()
        self.channels, self.channel = result.channels, result.channels[0]
        self.processors = result.processors
        self.everything = loops is None
        self.loops = list(result.loops.values()) if loops is None else _named(result, loops)
        self.given_start, self.given_stop = start is not None, stop is not None
        self.start, self.stop = _window(start, stop, self.summary["duration"])
        self.series = _series(self.loops)
        self.legend: dict[str, Artist] = {}
        self.marks: dict[str, Artist] = {}  # these follow the loops in the legend
        self.notes: list[str] = []
        self._shown = shown

    def figure(self, height: float) -> Figure:
        return new_figure(WIDTH, height, shown=self._shown)

    def sample_of(self, loops: list[LoopResult]) -> set[str]:
        """The names of as many loops as can be told apart: evenly spread, and some that stopped."""
        if len(loops) <= MOST_CURVES:
            return {loop.name for loop in loops}
        stopped = spread([loop for loop in loops if has_stopped(loop)], MOST_CURVES // 10)
        names = {loop.name for loop in stopped}
        rest = [loop for loop in loops if loop.name not in names]
        self.notes.append(f"Curves of {MOST_CURVES} of the {len(loops):,} loops.")
        return names | {loop.name for loop in spread(rest, MOST_CURVES - len(names))}

    def name_in_legend(self, series: Series) -> None:
        self.legend[series.label] = Line2D([], [], color=series.color, linewidth=1.6)

    def time_axis(self, axes: Axes, labelled: bool = True) -> None:
        axes.set_xlim(self.start, self.stop)
        axes.ticklabel_format(axis="x", useOffset=False)
        if labelled:
            axes.set_xlabel("time (s)")
        else:
            axes.tick_params(labelbottom=False)

    def finish(self, figure: Figure) -> Figure:
        entries = [*self.legend.items(), *self.marks.items()]
        if entries:
            labels, handles = zip(*entries, strict=True)
            widths = [8 + len(label) for label in labels]  # in letters, of which 110 fit across
            rows = 1 if sum(widths) <= 110 else -(-len(labels) // max(1, 110 // max(widths)))
            figure.legend(
                handles,
                labels,
                loc="outside upper center",
                ncols=-(-len(labels) // rows),
                columnspacing=1.4,
                handlelength=1.6,
            )
        if self.notes:
            note = textwrap.fill(" ".join(dict.fromkeys(self.notes)), 115)
            figure.supxlabel(note, fontsize=7.5, color="#505962")
        return figure


def has_stopped(loop: LoopResult) -> bool:
    return loop.metrics["status"] != "ok"


def spread(items: Sequence[T], count: int) -> list[T]:
    """At most `count` items, at even steps from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[round(place)] for place in places.tolist()]


def say_empty(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set_yticks([])
    axes.grid(False)


def _groups(loops: Iterable[LoopResult]) -> dict[str, list[LoopResult]]:
    groups: dict[str, list[LoopResult]] = {}
    for loop in loops:
        groups.setdefault(loop.group, []).append(loop)
    return groups


def _named(result: Result, wanted: str | Iterable[str]) -> list[LoopResult]:
    known = _groups(result.loops.values()) | {name: [loop] for name, loop in result.loops.items()}
    names = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    if not names:
        raise ScenarioError("the list is empty; name a loop, or leave it out for all", "loops")
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ScenarioError(f"{shown(name)} is no loop; {suggest(str(name), known)}", "loops")
    return list({loop.name: loop for name in names for loop in known[name]}.values())


def _window(start: object, stop: object, duration: float) -> tuple[float, float]:
    with under("start"):
        first = 0.0 if start is None else parse_time(start)
    with under("stop"):
        last = duration if stop is None else min(parse_time(stop), duration)
    if last - first < 1e-12 * max(1.0, last):
        raise ScenarioError(
            f"no time of the run lies from {first:g} s to {last:g} s; give a start before the "
            f"stop, within the run's {duration:g} s",
            "start",
        )
    return first, last


def _series(loops: list[LoopResult]) -> list[Series]:
    """A colour for each loop if they are few, or else for each group of copies, or one for all."""
    groups = _groups(loops)
    if len(loops) <= len(COLORS):
        groups = {loop.name: [loop] for loop in loops}
    elif len(groups) > _MOST_COLORS:
        return [Series(f"{len(loops):,} loops", BLUE, loops)]
    colors = COLORS if len(groups) <= len(COLORS) else colormaps["tab10"](range(_MOST_COLORS))
    return [
        Series(
            literal(members[0].name)
            if len(members) == 1
            else f"{literal(name)} ({len(members):,} loops)",
            color,
            members,
        )
        for (name, members), color in zip(groups.items(), colors, strict=False)
    ]
