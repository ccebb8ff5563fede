"""How a scenario looks in Jupyter."""

from html import escape
from typing import TYPE_CHECKING

from ncs_sim.scenario.loop import model_of
from ncs_sim.triggers.kinds import kind_of

if TYPE_CHECKING:
    from ncs_sim.scenario.scenario import Scenario


def _row(tag: str, *cells: object) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"


def scenario_html(scenario: "Scenario") -> str:
    rows = [_row("th", "name", "copies", "kind", "details")]
    for loop in scenario.loops:
        states = ", ".join(model_of(loop).state_names)
        details = f"states {states}; route {loop.route}"
        rows.append(_row("td", loop.name, loop.count, kind_of(loop.trigger), details))
    for source in scenario.traffic:
        keys = {k: v for k, v in source.given().items() if k not in ("name", "kind", "count")}
        details = ", ".join(f"{key} = {value}" for key, value in keys.items())
        count = getattr(source, "count", 1)
        rows.append(_row("td", source.name, count, f"{source.kind} traffic", details))
    head = f"{scenario.duration:g} s, seed {scenario.seed}, on {scenario.network!r}"
    return (
        f"<p><b>Scenario</b>: {escape(head)}<br>{escape(scenario.description)}</p>"
        f"<table>{''.join(rows)}</table>"
    )
