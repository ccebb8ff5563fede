"""States and inputs over time, a panel for each signal."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ncs_sim.core.matrices import Array
from ncs_sim.report.run.curves import COLUMNS, held, visible
from ncs_sim.report.run.view import View, has_stopped
from ncs_sim.report.style import INK, literal
from ncs_sim.results.loop_result import LoopResult

Role = Literal["states", "inputs"]
_MOST_PANELS = 12
_STOP_MARKERS = {"diverged": "X", "zeno": "D"}


@dataclass(frozen=True)
class Panel:
    """One signal of the loops whose plants name their signals alike."""

    role: Role
    row: int
    label: str
    title: str
    loops: set[str]


def panels_of(view: View, role: Role, most: int) -> list[Panel]:
    """Where there are too many, every plant's first signals go before any plant's later ones."""
    drawn = view.sample_of(view.loops)
    plants: dict[tuple[tuple[str, ...], ...], list[LoopResult]] = {}
    sharing: dict[str, list[LoopResult]] = {}
    for loop in view.loops:
        if loop.name in drawn and "shared" in loop.labels:
            sharing.setdefault(loop.labels["shared"]["plant"], []).append(loop)
        elif loop.name in drawn:
            plants.setdefault((loop.state_names, loop.input_names), []).append(loop)
    panels, titled = [], len(plants) + len(sharing) > 1
    for loops in plants.values():
        groups = list(dict.fromkeys(loop.group for loop in loops))
        title = ", ".join(literal(name, 18) for name in groups[:2]) + ", …" * (len(groups) > 2)
        rows = range(len(loops[0].labels[role]))
        panels += [_panel(role, row, loops, title * titled) for row in rows]
    for plant, loops in sharing.items():
        title = literal(plant, 18) * titled
        panels += [_panel(role, row, [loop], title) for row, loop in _each_once(role, loops)]
    kept = sorted(sorted(range(len(panels)), key=lambda place: panels[place].row)[:most])
    if len(kept) < len(panels):
        view.notes.append(f"{len(kept)} of {len(panels):,} {role}.")
    return [panels[place] for place in kept]


def _panel(role: Role, row: int, loops: list[LoopResult], title: str) -> Panel:
    label = f"{role[:-1]} {literal(loops[0].labels[role][row], 14)}"
    return Panel(role, row, label, title, {loop.name for loop in loops})


def _each_once(role: Role, loops: list[LoopResult]) -> list[tuple[int, LoopResult]]:
    """The signals on one shared plant. A state goes with the first loop that measures it."""
    common = loops[0].labels["shared"]["states"] if role == "states" else 0
    rows = []
    for row, name in enumerate(loops[0].state_names[:common]):
        measuring = (loop for loop in loops if name in loop.labels["shared"]["measured"])
        rows.append((row, next(measuring, loops[0])))
    return rows + [(row, loop) for loop in loops for row in range(common, len(loop.labels[role]))]


def overview_panels(view: View) -> list[Panel]:
    """Where the plants differ, one panel holds each one's first state, and one its first input."""
    plants = {
        loop.labels["shared"]["plant"]
        if "shared" in loop.labels
        else (loop.state_names, loop.input_names)
        for loop in view.loops
    }
    if len(plants) == 1:
        return [*panels_of(view, "states", 2), *panels_of(view, "inputs", 1)]
    drawn = view.sample_of(view.loops)
    roles: tuple[Role, ...] = ("states", "inputs")
    return [
        Panel(role, 0, f"each loop's first {role[:-1]}", "", names)
        for role in roles
        if (names := drawn & {loop.name for loop in view.loops if loop.labels[role]})
    ]


def draw_signals(view: View, role: Role) -> Figure:
    panels = panels_of(view, role, _MOST_PANELS)
    columns = 1 if len(panels) <= 4 else 2
    rows = -(-len(panels) // columns)
    figure = view.figure(max(2.8, 0.9 + 1.35 * rows))
    grid = figure.add_gridspec(rows, columns)
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(grid[place % rows, place // rows])
        draw_panel(view, axes, panel, titled=panel.row == 0 or place % rows == 0)
        view.time_axis(axes, labelled=place % rows == rows - 1 or place == len(panels) - 1)
    figure.align_ylabels()
    return figure


def draw_panel(view: View, axes: Axes, panel: Panel, titled: bool) -> None:
    calm: list[Array] = []
    wild: list[Array] = []
    crowd = len(panel.loops)
    any_ok = any(loop.name in panel.loops and not has_stopped(loop) for loop in view.loops)
    for series in view.series:
        loops = [loop for loop in series.loops if loop.name in panel.loops]
        if loops:
            view.name_in_legend(series)
        for loop in loops:
            points = _curve(view, loop, panel, COLUMNS if crowd <= 20 else COLUMNS // 4)
            diverged = loop.metrics["status"] == "diverged"
            faint = diverged and any_ok  # or its swings would hide the others
            axes.plot(
                *points.T,
                color=series.color,
                linewidth=1.1 if len(loops) == 1 and not faint else 0.7,
                alpha=max(len(loops) ** -0.4 * (0.5 if faint else 1), 0.2),
                zorder=1.9 if faint else 2,
                rasterized=crowd > 30,
            )
            (wild if diverged else calm).append(points[:, 1])
            if has_stopped(loop):
                _mark_stop(view, axes, loop, series.color)
    if wild:
        _frame_divergence(view, axes, calm, wild)
    axes.set_ylabel(panel.label)
    if titled:
        axes.set_title(panel.title)


def _curve(view: View, loop: LoopResult, panel: Panel, columns: int) -> Array:
    time, values = loop.time, getattr(loop, panel.role)[panel.row]
    if panel.role == "inputs":
        # An input that stays put over some step is a held one, and all its changes are jumps.
        is_held = np.mean(values[1:] == values[:-1]) > 0.25 if len(values) > 1 else False
        jumps = time[1:][values[1:] != values[:-1]] if is_held else loop.actuation_times
        time, values = held(time, values, jumps)
    return visible(time, values, view.start, view.stop, columns)


def _mark_stop(view: View, axes: Axes, loop: LoopResult, color: object) -> None:
    status, time = loop.metrics["status"], loop.metrics["stop_time"]
    if view.start <= time <= view.stop:
        look: dict[str, Any] = {"marker": _STOP_MARKERS.get(status, "X"), "linestyle": "", "ms": 6}
        edge = axes.get_xaxis_transform()
        axes.plot([time], [1], transform=edge, clip_on=False, color=color, mec="white", **look)
        view.marks[f"stopped: {status}"] = Line2D([], [], color=INK, mec="white", **look)


def _frame_divergence(view: View, axes: Axes, calm: list[Array], wild: list[Array]) -> None:
    """Keep a diverged loop from flattening the others, or its own beginning."""
    values = np.concatenate(calm or [np.zeros(0)])
    values = values[np.isfinite(values)]
    if len(values) and (span := float(np.ptp(values))):
        axes.set_ylim(values.min() - 0.3 * span, values.max() + 0.3 * span)
        view.notes.append("Diverged loops may leave the frame.")
        return
    sizes = np.abs(np.concatenate(wild))
    sizes = sizes[sizes > 0]
    if len(sizes) and sizes.max() > 1e3 * sizes[0]:
        linear = 10.0 ** np.ceil(np.log10(max(sizes[0], sizes.max() * 1e-30)))
        decades = np.log10(sizes.max() / linear)
        axes.set_yscale("symlog", linthresh=linear, linscale=max(1.0, decades / 3))
        axes.yaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
