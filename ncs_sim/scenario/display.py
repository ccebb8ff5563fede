"""How a scenario looks in Jupyter."""

from collections.abc import Sequence
from html import escape

from ncs_sim.network.traffic import Background
from ncs_sim.scenario.loop import Loop, model_of
from ncs_sim.triggers.kinds import kind_of


def _row(tag: str, *cells: object) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"


def scenario_html(
    head: str, description: str, loops: Sequence[Loop], traffic: Sequence[Background]
) -> str:
    rows = [_row("th", "name", "copies", "kind", "details")]
    for loop in loops:
        states = ", ".join(model_of(loop).state_names)
        details = f"states {states}; route {loop.route}"
        rows.append(_row("td", loop.name, loop.count, kind_of(loop.trigger), details))
    for source in traffic:
        given = source.given()
        keys = {k: v for k, v in given.items() if k not in ("name", "kind", "count")}
        details = ", ".join(f"{key} = {value}" for key, value in keys.items())
        kind = f"{given['kind']} traffic"
        rows.append(_row("td", source.name, given.get("count", 1), kind, details))
    return (
        f"<p><b>Scenario</b>: {escape(head)}<br>{escape(description)}</p>"
        f"<table>{''.join(rows)}</table>"
    )
