"""The figure of a capacity search."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncs_sim.report.findings import Drawing
from ncs_sim.report.study.labels import metric_label
from ncs_sim.report.study.marks import fit_scale, mark_delay_free, mark_missing
from ncs_sim.report.style import BLUE, GREEN, GREY, ORANGE, RED, WIDTH, literal, new_figure, styled
from ncs_sim.report.tables import Entry


def drawings(summary: Entry) -> list[Drawing]:
    caption = "Every count that was tried, with a marker for each seed."
    return [Drawing("capacity", caption, partial(_capacity, summary))]


def _capacity(summary: Entry, shown: bool) -> Figure:
    name, limits = summary["loop"], summary["cost_limits"]
    runs = [row for row in summary["rows"] if row["method"] == "simulate"]
    proofs = [row for row in summary["rows"] if row["method"] == "certify"]
    load = "utilization" if any(run["utilization"] for run in runs) else "sample_rate"
    delays = ["delay_max"] if any(run["delay_max"] for run in runs) else []
    metrics = [load, *delays, "cost_max"]
    with styled():
        figure = new_figure(WIDTH, 3.0, shown=shown)
        for axes, metric in zip(
            figure.subplots(1, len(metrics), sharex=True), metrics, strict=True
        ):
            values = _draw_runs(axes, runs, metric)
            if metric == "delay_max":
                bounded = [row for row in proofs if row["worst_delay"]]
                bounds = [1e3 * row["worst_delay"] for row in bounded]
                label = "bound on the delay" if bounded else ""
                axes.plot([row["count"] for row in bounded], bounds, color=GREEN, label=label)
                values += bounds
            if metric == "cost_max" and len({*limits.values()}) == 1 and limits[name]:
                axes.axhline(limits[name], color=GREY, label="cost limit")
            for key, color, dashes in (("certified", GREEN, "--"), ("simulated", ORANGE, ":")):
                label = f"{key}: {summary[key]}" + ("" if summary[f"{key}_reason"] else " or more")
                axes.axvline(summary[key] or np.nan, color=color, ls=dashes, label=label)
            if metric != load:
                fit_scale(axes, "y", values)
            axes.set(xlabel=f"copies of {literal(name, 18)}", ylabel=metric_label(metric)[0])
        axes.locator_params(axis="x", integer=True, nbins=4)
        entries = {
            label: handle
            for panel in figure.axes
            for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=3)
    return figure


def _draw_runs(axes: Axes, runs: list[Entry], metric: str) -> list[float]:
    factor, drawn = metric_label(metric)[1], []
    for passed, color, marker, label in (
        (True, BLUE, "o", "runs well"),
        (False, RED, "s", "fails"),
    ):
        known = [run for run in runs if run["passed"] == passed and run[metric] is not None]
        values = [factor * run[metric] for run in known]
        if known:
            axes.plot([run["count"] for run in known], values, marker, color=color, label=label)
        drawn += values
    swapped = [run for run in runs if run.get("delay_free") and run[metric] is not None]
    counts, heights = ([run[key] for run in swapped] for key in ("count", metric))
    mark_delay_free(axes, np.array(counts), factor * np.array(heights))
    missing = [run["count"] for run in runs if run[metric] is None and run["status"] != "ok"]
    mark_missing(axes, missing, RED)
    return drawn
