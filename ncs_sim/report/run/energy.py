"""What each radio station spends its energy on, and how long its battery lasts."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from ncs_sim.report.run.tables import networks_of
from ncs_sim.report.run.view import View
from ncs_sim.report.style import BLUE, GREY, ORANGE, RED, SLATE, literal
from ncs_sim.report.tables import Entry, number

_MOST_ROWS = 30
_DAY = 86_400
_STATES = {
    "transmit": ("sending", RED),
    "listen": ("listening", BLUE),
    "idle": ("awake, radio off", ORANGE),
    "sleep": ("asleep", GREY),
}


def draw_energy(view: View) -> Figure:
    rows = _rows(view)
    figure = view.figure(1.4 + 0.2 * max(len(rows), 3))
    shares, lives = figure.subplots(1, 2, sharey=True)
    places, left = np.arange(len(rows)), np.zeros(len(rows))
    for state, (label, color) in _STATES.items():
        parts = np.array([100 * s["energy_by_state"][state] / s["energy"] for s in rows.values()])
        shares.barh(places, parts, 0.7, left, color=color)
        view.marks[label], left = Patch(color=color), left + parts
    shares.set(xlim=(0, 100), ylim=(len(rows) - 0.4, -0.6), xlabel="share of its energy (%)")
    shares.set_yticks(places, list(rows), fontsize=7.5)
    _draw_lives(lives, list(rows.values()))
    for axes in (shares, lives):
        axes.tick_params(axis="y", length=0)
        axes.grid(False, axis="y")
    return figure


def _rows(view: View) -> dict[str, Entry]:
    """A station for each label. Of many copies, the one that uses most stands for all."""
    networks = [network for network in networks_of(view.summary) if "energy" in network]
    stations = {
        (f"{network['name']}: " if len(networks) > 1 else "") + station["name"]: station
        for network in networks
        for station in network["energy"]["stations"]
    }
    pools: dict[str, list[str]] = {}
    for name in stations:
        pooled = re.sub(r"-\d+(?=/|$)", "", name) if len(stations) > _MOST_ROWS else name
        pools.setdefault(pooled, []).append(name)
    rows = {}
    for pooled, names in pools.items():
        label = literal(names[0]) if len(names) == 1 else f"{literal(pooled)} ({len(names):,})"
        rows[label] = max((stations[name] for name in names), key=lambda station: station["energy"])
    if len(pools) < len(stations):
        view.notes.append("A row for several copies shows the one that uses most.")
    if len(rows) > _MOST_ROWS:
        view.notes.append(f"The {_MOST_ROWS} of {len(rows):,} rows that use most.")
        rows = dict(sorted(rows.items(), key=lambda row: -row[1]["energy"])[:_MOST_ROWS])
    return rows


def _draw_lives(axes: Axes, stations: list[Entry]) -> None:
    days = [(station["battery_life"] or np.nan) / _DAY for station in stations]
    known = [life for life in days if life > 0] or [1.0]
    least = 10 ** np.floor(np.log10(min(known) / 1.5))
    axes.set_xscale("log")
    axes.set(xlim=(least, max(3 * max(known), 11 * least)), xlabel="battery life (days)")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.barh(range(len(days)), np.subtract(days, least), 0.7, least, color=SLATE)
    for place, life in enumerate(days):
        text, end = (f" {number(life)}", life) if life > 0 else (" on mains", least)
        axes.text(end, place, text, va="center", size=7)
