"""The figures of a comparison."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ncs_sim.report.findings import Drawing
from ncs_sim.report.study.labels import has_load, label_of, load_metric, metric_label
from ncs_sim.report.study.marks import (
    estimates,
    fit_scale,
    legend_label,
    look,
    mark_delay_free,
    mark_missing,
    needs_log,
    on_delay_free_rule,
)
from ncs_sim.report.style import GREY, WIDTH, new_figure, styled
from ncs_sim.report.tables import Entry


def drawings(summary: Entry) -> list[Drawing]:
    triggers = summary["triggers"]
    return [
        Drawing(
            "cost-against-load",
            "Cost against load; lower left is better. A hollow marker is periodic sampling at the "
            "same mean load as the filled one. Bars are 95 % confidence intervals.",
            partial(_cost_against_load, triggers),
        ),
        Drawing(
            "metrics",
            "Each trigger, with its periodic baseline as a hollow marker below it.",
            partial(_metrics, triggers),
        ),
    ]


def _families(triggers: Sequence[Entry]) -> list[list[int]]:
    """The position of each trigger, followed by that of its baseline if it has one."""
    families: list[list[int]] = []
    for index, each in enumerate(triggers):
        if not each["baseline_of"]:
            families.append([])
        families[-1].append(index)
    return families


def _cost_against_load(triggers: Sequence[Entry], shown: bool) -> Figure:
    load = load_metric(triggers)
    (x, dx), (y, dy) = estimates(triggers, load), estimates(triggers, "cost")
    families = _families(triggers)
    with styled():
        figure = new_figure(WIDTH, max(3.6, 0.8 + 0.19 * len(families)), shown=shown)
        axes, handles = figure.subplots(), []
        for number, family in enumerate(families):
            style, own = look(number), triggers[family[0]]
            axes.plot(x[family], y[family], ":", color=style["color"])
            for index, face in zip(family, (style["color"], "none"), strict=False):
                size = 7.5 if face == "none" else 5.5
                axes.errorbar(
                    x[index], y[index], dy[:, [index]], dx[:, [index]], mfc=face, ms=size, **style
                )
            lost = [index for index in family if np.isnan(y[index]) and np.isfinite(x[index])]
            mark_missing(axes, x[lost], style["color"])
            label = legend_label(label_of(own) + _remark([triggers[index] for index in family]), 34)
            handles.append(Line2D([], [], ls="", ms=5.5, label=label, **style))
        if len(families) < len(triggers):
            label = "periodic at the same load"
            handles.append(Line2D([], [], ls="", marker="o", mfc="none", c=GREY, ms=7, label=label))
        swapped = on_delay_free_rule(triggers)
        handles += mark_delay_free(axes, x[swapped], y[swapped])
        fit_scale(axes, "x", x)
        fit_scale(axes, "y", y)
        axes.set(xlabel=metric_label(load)[0], ylabel=metric_label("cost")[0])
        figure.legend(handles=handles, loc="outside right center")
    return figure


def _remark(family: Sequence[Entry]) -> str:
    own, baseline = family[0]["status"], family[-1]["status"]
    if own != "ok":
        return f": {own}" + (", baseline too" if len(family) > 1 and baseline == own else "")
    return "" if baseline == "ok" else f": baseline {baseline}"


def _metrics(triggers: Sequence[Entry], shown: bool) -> Figure:
    load = ["utilization", "peak_utilization"] if has_load(triggers) else ["sample_rate"]
    others = [key for key in ("delay_max", "loss") if any(t[key]["mean"] for t in triggers)]
    metrics, families = [*load, *others, "cost"], _families(triggers)
    with styled():
        figure = new_figure(WIDTH, 0.9 + 0.36 * len(families), shown=shown)
        panels = figure.subplots(1, len(metrics), sharey=True)
        for axes, metric in zip(panels, metrics, strict=True):
            means, spreads = estimates(triggers, metric)
            for number, family in enumerate(families):
                style = look(number)
                for index, face in zip(family, (style["color"], "none"), strict=False):
                    row = number + (len(family) > 1) * (0.17 if face == "none" else -0.17)
                    axes.errorbar(means[index], row, xerr=spreads[:, [index]], mfc=face, **style)
                    if metric == "cost" and (status := triggers[index]["status"]) != "ok":
                        place = {"transform": axes.get_yaxis_transform(), "color": style["color"]}
                        axes.text(1, row, status, ha="right", va="center", size=7, **place)
            fit_scale(axes, "x", means)
            if not needs_log(means):
                axes.locator_params(axis="x", nbins=3)
            axes.margins(x=0.12)
            axes.set_xlabel("cost" if metric == "cost" else metric_label(metric)[0], fontsize=8)
        labels = [legend_label(label_of(triggers[family[0]]), 28) for family in families]
        panels[0].set_yticks(range(len(families)), labels)
        panels[0].set_ylim(len(families) - 0.5, -0.5)
    return figure
