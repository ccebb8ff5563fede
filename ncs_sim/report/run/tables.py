"""The tables of a run: a few rows at a glance, and the details."""

from ncs_sim.core.units import show_time
from ncs_sim.report.pooling import (
    average,
    of_all,
    of_any,
    pooled_rows,
    reasons,
    tally,
    total,
    weighted_mean,
)
from ncs_sim.report.tables import Entry, Table, bit_rate, number, percent, ratio, seconds, shortened

_ROWS_AT_A_GLANCE = 8
_STATUSES = ("diverged", "zeno")
_GUARANTEES = ("violated", "none", "held")


def networks_of(summary: Entry) -> list[Entry]:
    """A summary of format 1 has only the one network."""
    return summary.get("networks") or [summary["network"]]


def network_name(network: Entry) -> str:
    name, kind = network.get("name"), network["kind"]
    return kind if name in (None, "", "network", kind) else f"{shortened(name)} ({kind})"


def brief_tables(summary: Entry) -> list[Table]:
    tables = [
        _loops_at_a_glance(summary["loops"]),
        _graphs(summary.get("graphs", [])),
        _networks(networks_of(summary)),
        _gateways(summary.get("gateways", [])),
        _traffic(summary["traffic"], unpooled=1, most=_ROWS_AT_A_GLANCE),
        _processors(summary["processors"]),
    ]
    return [table for table in tables if table.rows]


def detailed_tables(summary: Entry) -> list[Table]:
    tables = [*_loops(summary["loops"])]
    for network in networks_of(summary):
        tables += [_channel(network), _links(network.get("links", [])), _energy(network)]
    if len(summary["traffic"]) > 1:
        tables.append(_traffic(summary["traffic"]))
    return [table for table in tables if table.rows]


def badness(loop: Entry) -> tuple[bool, bool, float, float]:
    violated = loop["guarantee"]["status"] == "violated"
    return loop["status"] != "ok", violated, loop["cost"] or 0.0, loop["delay"]["max"] or 0.0


def _loops_at_a_glance(loops: list[Entry]) -> Table:
    def cells(group: list[Entry]) -> list[str]:
        status = tally([loop["status"] for loop in group], _STATUSES)
        return [
            total(group, "samples"),
            seconds(weighted_mean(group, "interval", lambda loop: loop["samples"] - 1)),
            seconds(of_any(max, group, "delay", "max")),
            total(group, "lost"),
            number(of_all(average, group, "cost")) if status == "ok" else status,
            tally([loop["guarantee"]["status"] for loop in group], _GUARANTEES),
        ]

    pooling = "give totals, the longest delay and the mean cost"
    rows, notes = pooled_rows(loops, cells, badness, pooling, 1, _ROWS_AT_A_GLANCE)
    columns = ["loop", "samples", "mean interval", "max delay", "lost", "cost", "guarantee"]
    return Table("Loops", columns, rows, notes + _troubles(loops))


def _troubles(loops: list[Entry]) -> list[str]:
    notes = reasons(
        (loop["name"], f"{loop['status']} at {seconds(loop['stop_time'])}", loop["reason"])
        for loop in loops
        if loop["status"] != "ok"
    )
    for status, words in (("violated", "bound violated"), ("held", "bound held, but unproved")):
        notes += reasons(
            (loop["name"], words, loop["guarantee"]["reason"])
            for loop in loops
            if loop["guarantee"]["status"] == status
        )
    return notes


def _networks(networks: list[Entry]) -> Table:
    rows = [
        [
            network_name(network),
            *(percent(network[key]) for key in ("utilization", "peak_utilization")),
            *(f"{network[key]:,}" for key in ("sent", "lost", "collisions", "missed_deadlines")),
        ]
        for network in networks
    ]
    columns = ["network", "load", "peak load", "sent", "lost", "collisions", "missed deadlines"]
    switched = any("links" in network for network in networks)
    notes = ["A switched network's load is that of its busiest link."] * switched
    notes += [
        f"The shortest battery life on {network_name(network)} is {_days(life)}."
        for network in networks
        if (life := network.get("energy", {}).get("battery_life"))
    ]
    return Table("Network" + "s" * (len(rows) > 1), columns, rows, notes)


def _days(life: float | None) -> str:
    return seconds(None) if life is None else f"{number(life / 86_400)} days"


def _energy(network: Entry) -> Table:
    stations = network.get("energy", {}).get("stations", [])
    hungriest = sorted(stations, key=lambda station: -station["energy"])[:10]
    rows = [
        [
            shortened(station["name"], 30),
            f"{number(station['energy'])} J",
            f"{number(1e3 * station['power'])} mW",
            _days(station["battery_life"]),
        ]
        for station in hungriest
    ]
    title = "Energy" + f": the 10 stations of {len(stations):,} that use most" * (
        len(stations) > 10
    )
    return Table(title, ["station", "energy", "mean power", "battery life"], rows)


def _gateways(gateways: list[Entry]) -> Table:
    rows = [
        [
            shortened(gateway["name"], 30),
            *(f"{gateway[key]:,}" for key in ("forwarded", "lost")),
            f"{gateway['queue']['max']:,}",
        ]
        for gateway in gateways
    ]
    return Table("Gateways", ["gateway", "forwarded", "lost", "max queue"], rows)


def _graphs(graphs: list[Entry]) -> Table:
    rows = [
        [
            shortened(graph["name"]),
            *(number(graph["disagreement"][key]) for key in ("initial", "final", "rms")),
            ratio((graph["amplification"] or {}).get("max")),
        ]
        for graph in graphs
    ]
    columns = ["graph", "initial", "final", "rms", "largest amplification"]
    return Table("Disagreement of the agents", columns, rows)


def _channel(network: Entry) -> Table:
    queue, sent, lost = network["queue"], network["sent"], network["lost"]
    pairs = [
        ("load", percent(network["utilization"])),
        (f"peak over {show_time(network['peak_window'])}", percent(network["peak_utilization"])),
        ("throughput", bit_rate(network["throughput"])),
        ("queue, mean / max", f"{number(queue['mean'])} / {queue['max']:,}"),
        ("fairness", number(network["fairness"])),
        ("packets sent", f"{sent:,}"),
        ("delivered", f"{network['delivered']:,}"),
        ("lost", f"{lost:,} ({percent(lost / sent)})" if lost else "0"),
        ("collisions", f"{network['collisions']:,}"),
        ("missed deadlines", f"{network['missed_deadlines']:,}"),
    ]
    notes = []
    if lost or network["fates"]["pending"]:
        fates = [f"{n:,} {fate}" for fate, n in network["fates"].items() if n]
        notes.append(f"Packets by fate: {', '.join(fates)}.")
    if "links" in network:
        notes.append("The load is that of the busiest link.")
    return Table(
        f"Channel: {network_name(network)}",
        ["metric", "value", "packets", "count"],
        [[*left, *right] for left, right in zip(pairs[:5], pairs[5:], strict=True)],
        notes,
    )


def _links(links: list[Entry]) -> Table:
    busiest = sorted(links, key=lambda link: -link["utilization"])[:10]
    rows = [
        [
            f"{shortened(link['source'])} → {shortened(link['target'])}",
            bit_rate(link["bit_rate"]),
            percent(link["utilization"]),
            f"{link['queue']['max']:,}",
            f"{link['lost']:,}",
        ]
        for link in busiest
    ]
    title = "Links" if len(rows) == len(links) else f"Links: the 10 busiest of {len(links):,}"
    return Table(title, ["link", "rate", "load", "max queue", "lost"], rows)


def _loops(loops: list[Entry]) -> list[Table]:
    timing, timing_notes = pooled_rows(
        loops,
        lambda group: [
            total(group, "samples"),
            seconds(of_any(min, group, "interval", "min")),
            seconds(weighted_mean(group, "interval", lambda loop: loop["samples"] - 1)),
            seconds(of_any(max, group, "interval", "max")),
            seconds(of_any(average, group, "delay", "mean")),
            seconds(of_any(max, group, "delay", "max")),
        ],
        lambda loop: loop["delay"]["max"] or 0.0,
        "give total samples, extremes, and the average of the loops' mean delays",
    )
    control, notes = pooled_rows(
        loops,
        lambda group: [
            tally([loop["status"] for loop in group], _STATUSES),
            total(group, "lost"),
            total(group, "missed_deadlines"),
            number(of_all(average, group, "cost")),
            tally([loop["guarantee"]["status"] for loop in group], _GUARANTEES),
            ratio(of_any(max, group, "guarantee", "worst_ratio")),
        ],
        badness,
        "give total losses, the mean cost and the largest ratio",
    )
    return [
        Table(
            "Loops: sampling",
            ["loop", "samples", "shortest", "mean interval", "longest", "mean delay", "max delay"],
            timing,
            timing_notes,
        ),
        Table(
            "Loops: control",
            ["loop", "status", "lost", "missed", "cost", "guarantee", "worst V/bound"],
            control,
            notes,
        ),
    ]


def _traffic(sources: list[Entry], **limits: int) -> Table:
    rows, notes = pooled_rows(
        sources,
        lambda group: [
            *(total(group, key) for key in ("sent", "delivered", "lost")),
            seconds(weighted_mean(group, "delay", lambda source: source["delivered"])),
            *(seconds(of_any(max, group, "delay", key)) for key in ("p99", "max")),
        ],
        lambda source: (source["lost"], source["delay"]["max"] or 0.0),
        "give totals, the mean delay, and the largest p99 and maximum",
        **limits,
    )
    columns = ["source", "sent", "delivered", "lost", "mean delay", "p99 delay", "max delay"]
    return Table("Traffic", columns, rows, notes)


def _processors(processors: list[Entry]) -> Table:
    rows = [
        [
            shortened(cpu["name"]),
            cpu["policy"],
            percent(cpu["utilization"]),
            f"{cpu['jobs']:,}",
            f"{cpu['missed_deadlines']:,}",
        ]
        for cpu in processors
    ]
    return Table("Processors", ["processor", "policy", "load", "jobs", "missed deadlines"], rows)
