"""What a run has to say: how the loops did, what the network carried, and what is proved."""

from collections import Counter

from ncs_sim.report.findings import Findings
from ncs_sim.report.pooling import average, of_all
from ncs_sim.report.run.tables import brief_tables, detailed_tables, network_name, networks_of
from ncs_sim.report.tables import Entry, counted, listed, number, percent, ratio, seconds
from ncs_sim.results.result import Result
from ncs_sim.studies.metrics import share_lost


def run_findings(result: Result) -> Findings:
    summary = result.summary()
    loops = summary["loops"]
    answer = (
        [
            _agreement(summary) or _control(loops, summary["duration"]),
            _load(summary),
            _guarantees(loops),
        ]
        if loops
        else [_load(summary), _traffic(summary["traffic"])]
    )
    tables = brief_tables(summary), detailed_tables(summary)
    return Findings("Simulation run", answer, result.warnings, *tables)


def _control(loops: list[Entry], duration: float) -> str:
    if stopped := [loop for loop in loops if loop["status"] != "ok"]:
        first = min(stopped, key=lambda loop: loop["stop_time"])
        how = f"{first['name']} stopped as {first['status']} at {seconds(first['stop_time'])}"
        if len(loops) == 1:
            return f"The loop {how}."
        ended = f"Only {len(loops) - len(stopped):,}" if len(stopped) < len(loops) else "None"
        return f"{ended} of {len(loops):,} loops ran to the end: {how}."
    cost, ran = number(of_all(average, loops, "cost")), f"ran the whole {seconds(duration)}"
    if len(loops) == 1:
        samples = counted(loops[0]["samples"], "sample")
        return f"The loop {ran}, with {samples} and a cost of {cost}."
    worst = max(loops, key=lambda loop: loop["cost"] or 0.0)
    return (
        f"All {len(loops):,} loops {ran} at a mean cost of {cost}; {worst['name']} costs most, "
        f"{number(worst['cost'])}."
    )


def _agreement(summary: Entry) -> str:
    """For agents this is the answer, since they need not agree on zero, where no cost arises."""
    graph = max(summary.get("graphs", []), key=_final_disagreement, default=None)
    if graph is None or any(loop["status"] != "ok" for loop in summary["loops"]):
        return ""
    ends = " to ".join(number(graph["disagreement"][key]) for key in ("initial", "final"))
    most = (graph["amplification"] or {}).get("max")
    chain = "" if most is None else f", and the largest amplification is {ratio(most)}"
    return f"The disagreement of {graph['name']} went from {ends}{chain}."


def _final_disagreement(graph: Entry) -> float:
    return graph["disagreement"]["final"] or 0.0


def _load(summary: Entry) -> str:
    networks = networks_of(summary)
    busiest = max(networks, key=lambda network: network["utilization"])
    sent = sum(network["sent"] for network in networks)
    loss = share_lost(networks)
    what = "receptions" if any("receptions" in network for network in networks) else "packets"
    where = (
        "the network" if len(networks) == 1 else f"the busiest network, {network_name(busiest)},"
    )
    parts = [
        f"The load on {where} is {percent(busiest['utilization'])}"
        if busiest["utilization"]
        else f"The network was given {counted(sent, 'packet')}",
        f"{percent(loss)} of the {what} were lost" if loss else "nothing was lost",
    ]
    slowest = max(summary["loops"], key=_longest_delay, default=None)
    if slowest and _longest_delay(slowest):
        whose = f" ({slowest['name']})" if len(summary["loops"]) > 1 else ""
        parts.append(f"the longest delay is {seconds(_longest_delay(slowest))}{whose}")
    return f"{listed(parts)}."


def _longest_delay(entry: Entry) -> float:
    return entry["delay"]["max"] or 0.0


def _traffic(sources: list[Entry]) -> str:
    slowest = max(sources, key=_longest_delay, default=None)
    if slowest is None or slowest["delay"]["max"] is None:
        return "No packet arrived."
    return f"The longest delay is {seconds(_longest_delay(slowest))}, that of {slowest['name']}."


def _guarantees(loops: list[Entry]) -> str:
    counts = Counter(loop["guarantee"]["status"] for loop in loops)
    if counts["certified"] == len(loops):
        who = "It is" if len(loops) == 1 else "Every loop is"
        return f"{who} certified for this run: the proof's premises held, and so did its bound."
    if counts["none"] == len(loops):
        return (
            "Nothing was proved, and a run that ends well may be unstable: try `ncs-sim certify`."
        )
    words = {
        "certified": "certified",
        "held": "within the bound but unproved",
        "violated": "past the bound",
        "none": "without a proof",
    }
    parts = [f"{counts[status]:,} {text}" for status, text in words.items() if counts[status]]
    swapped = sum(bool(loop["guarantee"].get("delay_free")) for loop in loops)
    rule = f"; {swapped:,} fell to the delay-free rule, which samples less" * bool(swapped)
    return f"The audit of this run found {listed(parts)}{rule}."
