"""The figures of a run by name, and which of them a given run has."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.report.findings import Drawing
from ncs_sim.report.run.agents import chains_of, draw_amplification, draw_disagreement, graphs_of
from ncs_sim.report.run.captions import CAPTIONS
from ncs_sim.report.run.energy import draw_energy
from ncs_sim.report.run.load import draw_load, load_panel, queue_panel
from ncs_sim.report.run.recorded import draw_recorded
from ncs_sim.report.run.sampling import audited, draw_intervals, draw_lyapunov, interval_panel
from ncs_sim.report.run.signals import draw_panel, draw_signals, overview_panels
from ncs_sim.report.run.tables import networks_of
from ncs_sim.report.run.timeline import draw_timeline
from ncs_sim.report.run.view import View
from ncs_sim.report.style import styled
from ncs_sim.results.result import Result


def plot(
    result: Result,
    name: str | None,
    loops: str | Iterable[str] | None,
    start: float | str | None,
    stop: float | str | None,
) -> Figure:
    chosen = "overview" if name is None else str(name).strip().lower()
    if chosen not in _DRAWINGS:
        raise ScenarioError(f"{shown(name)} is no figure; {suggest(chosen, _DRAWINGS)}", "figure")
    view = View(result, loops, start, stop, shown=True)
    if lack := _lack(view, chosen):
        raise ScenarioError(f"{chosen!r} cannot be drawn: {lack}", "figure")
    return _draw(view, chosen)


def every_drawing(result: Result) -> Iterator[Drawing]:
    """Each figure that the run has, the main one first."""
    for name, caption in CAPTIONS.items():
        if not _lack(View(result, None, None, None, shown=False), name):
            yield Drawing(name, caption, partial(_draw_whole, result, name))


def _draw_whole(result: Result, name: str, shown: bool) -> Figure:
    return _draw(View(result, None, None, None, shown), name)


def _draw(view: View, name: str) -> Figure:
    with styled():
        return view.finish(_DRAWINGS[name](view))


def _lack(view: View, name: str) -> str:
    if name == "topology":
        has_links = any(network.get("links") for network in networks_of(view.summary))
        return "" if has_links else 'this network has no links; it takes the kind "switched"'
    if name == "energy":
        counts = any(network.get("energy") for network in networks_of(view.summary))
        return "" if counts else 'no network counts energy; that takes a radio, such as "tsch"'
    if name == "amplification":
        return "" if chains_of(view) else 'there is no chain; that takes the graph "predecessor"'
    if view.result.summary_only:
        return "this run kept only its summary; run it again without summary_only"
    if name in ("states", "inputs", "intervals", "lyapunov") and not view.loops:
        return 'this run has no loops; try "load" or "timeline"'
    if name in ("states", "inputs") and not any(loop.labels[name] for loop in view.loops):
        return f"the plants have no {name}"
    if name == "disagreement" and not graphs_of(view):
        return "there are no agents; that takes a [loops.graph] table"
    if name == "signals" and not any(loop.signals for loop in view.loops):
        return "no controller recorded a signal"
    if name == "lyapunov" and not audited(view):
        return 'no loop ran on a certificate; that takes a trigger such as "stc-fir"'
    return ""


def _draw_overview(view: View) -> Figure:
    panels: list[Callable[[Axes], None]] = []
    if view.loops:
        signals = overview_panels(view)
        panels += [partial(draw_panel, view, panel=panel, titled=True) for panel in signals]
        panels.append(partial(interval_panel, view))
    if any(network["utilization"] for network in networks_of(view.summary)) or not panels:
        panels.append(partial(load_panel, view))
        if len(panels) % 2:
            panels.append(partial(queue_panel, view))
    columns = 2 if len(panels) in (4, 6) else 1
    rows = len(panels) // columns
    figure = view.figure(0.9 + (1.75 if columns == 2 else 1.4) * rows)
    for place, (axes, panel) in enumerate(
        zip(figure.subplots(rows, columns, squeeze=False).flat, panels, strict=True)
    ):
        panel(axes)
        view.time_axis(axes, labelled=place >= len(panels) - columns)
    figure.align_ylabels()
    return figure


def _draw_topology(view: View) -> Figure:
    from ncs_sim.report.run.topology import draw_topology  # networkx is slow to import

    return draw_topology(view)


_DRAWINGS: dict[str, Callable[[View], Figure]] = {
    "overview": _draw_overview,
    "states": partial(draw_signals, role="states"),
    "inputs": partial(draw_signals, role="inputs"),
    "signals": draw_recorded,
    "disagreement": draw_disagreement,
    "amplification": draw_amplification,
    "energy": draw_energy,
    "intervals": draw_intervals,
    "lyapunov": draw_lyapunov,
    "load": draw_load,
    "timeline": draw_timeline,
    "topology": _draw_topology,
}
