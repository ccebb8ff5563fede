"""A sweep's figures: one key runs along x, and the others give the curves or the map's rows."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ncs_sim.core.matrices import Array
from ncs_sim.report.findings import Drawing
from ncs_sim.report.study import labels
from ncs_sim.report.study.marks import (
    estimates,
    fit_scale,
    look,
    mark_delay_free,
    mark_missing,
    needs_log,
    on_delay_free_rule,
)
from ncs_sim.report.style import INK, WIDTH, literal, new_figure, styled
from ncs_sim.report.tables import Entry
from ncs_sim.studies.sweep import grid_points

_MOST_CURVES = 7
_MOST_TICKS = 12


class _Panels:
    """The grid as a matrix, with a column for each value of `key`."""

    def __init__(self, settings: dict[str, list[object]], points: Sequence[Entry]) -> None:
        settings = settings or {"settings": ["as given"]}
        numeric = {key: all(map(labels.is_number, values)) for key, values in settings.items()}
        self.key = max(
            settings, key=lambda k: (numeric[k] and len(settings[k]) > 1, len(settings[k]))
        )
        self.numeric, values = numeric[self.key], settings[self.key]
        order = (
            np.argsort(np.array(values), kind="stable") if self.numeric else np.arange(len(values))
        )
        self.values = [values[index] for index in order]
        places = np.arange(len(points)).reshape([len(values) for values in settings.values()])
        places = np.moveaxis(places, list(settings).index(self.key), -1)
        self._places, self._points = places.reshape(-1, len(values))[:, order], points
        others = [key for key in settings if key != self.key and len(settings[key]) > 1]
        self.others = literal(", ".join(labels.short_keys(others)), 60)
        texts = ([labels.setting_text(key, value) for value in settings[key]] for key in others)
        self.series = [literal(", ".join(parts), 36) for parts in product(*texts)]
        self.failed = np.array([point["status"] != "ok" for point in points])[self._places]
        self.delay_free = on_delay_free_rule(points)[self._places]

    def matrices(self, metric: str) -> tuple[Array, Array]:
        means, spreads = estimates(self._points, metric)
        return means[self._places], spreads[:, self._places]

    def label_columns(self, axes: Axes) -> None:
        texts = [literal(labels.setting_text(self.key, value), 16) for value in self.values]
        kept = _thinned(len(texts))
        slanted = len(kept) * max(map(len, texts)) > 32
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if slanted else {}
        axes.set_xticks(kept, [texts[index] for index in kept], **slant)
        axes.set_xlabel(literal(self.key, 40))


def _thinned(count: int) -> range:
    return range(0, count, math.ceil(count / _MOST_TICKS))


def drawings(summary: Entry, metrics: Sequence[str] | None = None) -> list[Drawing]:
    points = grid_points(summary)
    layout, metrics = _Panels(summary["settings"], points), metrics or _usual_metrics(points)
    found = []
    if len(layout.series) <= _MOST_CURVES:
        caption = "Means over the seeds. Bars are 95 % confidence intervals."
        found.append(Drawing("curves", caption, partial(_curves, layout, metrics)))
    if len(layout.series) > 2:
        caption = (
            "Means over the seeds. A cross marks where a loop stopped or the run failed, and a "
            "ring where a loop fell to the delay-free rule."
        )
        found.append(Drawing("heat-maps", caption, partial(_heat_maps, layout, metrics)))
    return found


def _usual_metrics(points: Sequence[Entry]) -> list[str]:
    def occurs(metric: str) -> bool:
        return any(point[metric]["mean"] for point in points)

    if not occurs("loop_count"):
        return [*filter(occurs, ("utilization", "loss", "traffic_delay_mean")), "throughput"]
    load = "utilization" if labels.has_load(points) else "sample_rate"
    second = "loss" if occurs("loss") else "peak_utilization"
    return [load, *filter(occurs, (second, "delay_max")), "cost"]


def _panels(metrics: Sequence[str], shown: bool) -> tuple[Figure, Iterator[tuple[Axes, str]]]:
    columns = min(len(metrics), 2)
    rows = math.ceil(len(metrics) / columns)
    figure = new_figure(WIDTH, 0.6 + 2.3 * rows, shown=shown)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(metrics))]
    return figure, zip(panels, metrics, strict=True)


def _curves(layout: _Panels, metrics: Sequence[str], shown: bool) -> Figure:
    unit, factor = labels.unit_of(layout.key), 1.0
    if unit == "bit/s":
        unit, factor = "kbit/s", 1e-3
    x = factor * np.array(layout.values if layout.numeric else range(len(layout.values)), float)
    places = np.arange(len(layout.series))
    asides = (0.0 if layout.numeric else 0.1) * (places - places.mean())
    with styled():
        figure, panels = _panels(metrics, shown)
        for axes, metric in panels:
            means, spreads = layout.matrices(metric)
            handles = []
            for row, name in enumerate(layout.series):
                style = look(row)
                style.update(ls="-" if layout.numeric else "", label=name)
                size = 4 if len(x) < 30 else 1.5
                aside = asides[row]
                handles.append(
                    axes.errorbar(x + aside, means[row], spreads[:, row], ms=size, **style)
                )
                mark_missing(
                    axes, aside + x[layout.failed[row] & np.isnan(means[row])], style["color"]
                )
            rows, columns = np.nonzero(layout.delay_free)
            rings = mark_delay_free(axes, x[columns] + asides[rows], means[rows, columns])
            fit_scale(axes, "y", means.ravel())
            axes.set_ylabel(labels.metric_label(metric)[0])
            if layout.numeric:
                if all(type(value) is int for value in layout.values):
                    axes.locator_params(axis="x", integer=True)
                if np.median(x) < x[-1] / 5:  # values that grow by factors, not by steps
                    fit_scale(axes, "x", x)
                axes.set_xlabel(literal(layout.key, 40) + (f" ({unit})" if unit else ""))
            else:
                layout.label_columns(axes)
                axes.set_xlim(-0.5, len(x) - 0.5)
        if legend := [*(handles if len(handles) > 1 else ()), *rings]:
            across = max(1, min(len(legend), 100 // (8 + max(map(len, layout.series)))))
            figure.legend(
                handles=legend, title=layout.others, loc="outside upper center", ncols=across
            )
    return figure


def _heat_maps(layout: _Panels, metrics: Sequence[str], shown: bool) -> Figure:
    with styled():
        figure, panels = _panels(metrics, shown)
        for number, (axes, metric) in enumerate(panels):
            means, _ = layout.matrices(metric)
            norm = LogNorm() if needs_log(means) else None
            image = axes.imshow(
                means, aspect="auto", origin="lower", norm=norm, interpolation="none"
            )
            rows, columns = np.nonzero(layout.failed & np.isnan(means))
            axes.plot(columns, rows, "x", color=INK, ms=min(5, 100 / max(means.shape)))
            mark_delay_free(axes, *np.argwhere(layout.delay_free).T[::-1])
            figure.colorbar(image, ax=axes, format="%g")
            axes.set_title(labels.metric_label(metric)[0])
            axes.grid(False)
            layout.label_columns(axes)
            kept = _thinned(len(layout.series))
            axes.set_yticks(kept, [layout.series[row] for row in kept])
            if number % 2:
                axes.tick_params(labelleft=False)
            else:
                axes.set_ylabel(layout.others)
    return figure
