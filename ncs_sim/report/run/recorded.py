"""The signals that controller objects recorded, a panel for each."""

from matplotlib.figure import Figure

from ncs_sim.report.run.curves import visible
from ncs_sim.report.run.view import View
from ncs_sim.report.style import literal

_MOST_PANELS = 8


def draw_recorded(view: View) -> Figure:
    sizes = {name: len(rows) - 1 for loop in view.loops for name, rows in loop.signals.items()}
    panels = [(name, row) for name, size in sizes.items() for row in range(1, size + 1)]
    if len(panels) > _MOST_PANELS:
        view.notes.append(f"{_MOST_PANELS} of {len(panels):,} recorded signals.")
        panels = panels[:_MOST_PANELS]
    figure, drawn = view.figure(max(2.8, 0.9 + 1.2 * len(panels))), view.sample_of(view.loops)
    grid = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, (name, row) in zip(grid, panels, strict=True):
        for series in view.series:
            loops = [
                loop
                for loop in series.loops
                if loop.name in drawn and len(loop.signals.get(name, ())) > row
            ]
            for loop in loops:
                view.name_in_legend(series)
                rows = loop.signals[name]
                points = visible(rows[0], rows[row], view.start, view.stop)
                alpha = max(len(loops) ** -0.4, 0.2)
                axes.plot(*points.T, color=series.color, alpha=alpha, drawstyle="steps-post")
        axes.set_ylabel(literal(name, 14) + (f" [{row}]" if sizes[name] > 1 else ""))
        view.time_axis(axes, labelled=axes is grid[-1])
    figure.align_ylabels()
    return figure
