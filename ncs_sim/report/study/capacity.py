"""What a capacity search has to say."""

from collections.abc import Sequence

from ncs_sim.report.findings import Findings
from ncs_sim.report.study.cells import Naming
from ncs_sim.report.tables import Entry, Table, counted, number, percent, seconds


def findings(summary: Entry, name: Naming) -> Findings:
    rows, notes = [], []
    for key in ("certified", "simulated"):
        count, reason = summary[key], summary[f"{key}_reason"]
        rows.append([key, f"{count:,}" if reason else f"{count:,} or more"])
        notes.append(
            f"{count + 1:,} {'is not certified' if key == 'certified' else 'fails in simulation'}: "
            f"{reason.removesuffix('.')}."
            if reason
            else f"The {key} count reached max_count, where the search stops."
        )
    known = summary["cost_limits"].items()
    limits = [f"{number(limit)} for {loop}" for loop, limit in known if limit is not None]
    if limits:
        notes.append(f"The cost limit of a copy is {', '.join(limits)}.")
    notes.append("Both searches assume that more copies never help. A simulation is no proof.")
    counts = Table(f"Capacity for {name(summary['loop'], 40)}", ["count", "copies"], rows, notes)
    return Findings("Capacity", _answer(summary), summary["warnings"], [counts], [_tried(summary)])


def _answer(summary: Entry) -> list[str]:
    def copies(key: str) -> str:
        least = "" if summary[f"{key}_reason"] else "at least "
        return least + counted(summary[key], "copy", "copies")

    loop, simulated, swap = summary["loop"], summary["simulated"], summary.get("delay_free_from")
    sentences = [
        f"The network carries {copies('certified')} of {loop} with a proof."
        if summary["certified"]
        else f"Not even one copy of {loop} is certified; `ncs-sim certify` says why.",
        f"In simulation it carries {copies('simulated')} within the cost limit.",
    ]
    if swap is not None and swap <= simulated:
        sentences.append(
            f"With {swap:,} and more, loops ran on the delay-free rule, which samples less and has "
            "no proof here, so that second count is of another trigger."
        )
    elif swap == simulated + 1:
        sentences.append(
            f"That second count confirms nothing: at {swap:,} the loops fall to the delay-free "
            "rule, so the limit may be that rule's and not the network's."
        )
    return sentences


def _tried(summary: Entry) -> Table:
    tried = []
    for count in sorted({row["count"] for row in summary["rows"]}):
        at_count = [row for row in summary["rows"] if row["count"] == count]
        proof = next((row for row in at_count if row["method"] == "certify"), None)
        runs = [row for row in at_count if row["method"] == "simulate"]
        tried.append([f"{count:,}", *_proof_cells(proof), *_run_cells(runs)])
    columns = ["copies", "certified", "delay bound", "runs well", "load", "max delay", "max cost"]
    notes = ["Simulated figures are the worst over the seeds."]
    if summary.get("delay_free_from") is not None:
        notes.append("* A loop had no certificate for its delay, and ran on the delay-free rule.")
    return Table("Counts tried", columns, tried, notes)


def _proof_cells(proof: Entry | None) -> list[str]:
    if proof is None:
        return ["", ""]
    return ["yes" if proof["passed"] else "no", seconds(proof["worst_delay"])]


def _run_cells(runs: Sequence[Entry]) -> list[str]:
    if not runs:
        return [""] * 4

    def worst(key: str) -> float | None:
        values = [run[key] for run in runs]
        return None if None in values else max(values)

    stopped = next((run["status"] for run in runs if run["status"] != "ok"), "")
    return [
        ("yes" if all(run["passed"] for run in runs) else "no")
        + " *" * any(run.get("delay_free") for run in runs),
        percent(worst("utilization")),
        seconds(worst("delay_max")),
        stopped or number(worst("cost_max")),
    ]
