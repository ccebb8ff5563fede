"""What a comparison has to say."""

from collections.abc import Sequence

from ncs_sim.report.findings import Findings
from ncs_sim.report.study.cells import (
    Naming,
    cost_cell,
    guarantee_cell,
    plus_minus,
    rule_notes,
    seed_note,
    special_columns,
    stop_notes,
)
from ncs_sim.report.study.labels import has_load, label_of
from ncs_sim.report.tables import MISSING, Entry, Table, listed, number, seconds

_TIE = 0.01  # whole samples match two loads only about this well
_MOST_NAMED = 3


def findings(summary: Entry, name: Naming) -> Findings:
    triggers = summary["triggers"]
    names = [
        "↳ periodic, same load" if each["baseline_of"] else name(label_of(each), 34)
        for each in triggers
    ]

    def table(title: str, columns: dict[str, list[str]], notes: Sequence[str] = ()) -> Table:
        rows = [list(cells) for cells in zip(names, *columns.values(), strict=True)]
        return Table(title, ["trigger", *columns], rows, notes)

    def column(metric: str, unit: str = "") -> list[str]:
        return [plus_minus(each, metric, unit) for each in triggers]

    failed = [each for each in triggers if each["error"]]
    errors = [
        f"{each['trigger']} failed: {each['error']}"
        for each in failed
        if each["baseline_of"] not in [other["trigger"] for other in failed]
    ]
    main = {
        "samples/s": column("sample_rate"),
        **({"load": column("utilization", "%")} if has_load(triggers) else {}),
        "cost": [cost_cell(each) for each in triggers],
        "guarantee": [guarantee_cell(each) for each in triggers],
        **special_columns(triggers),
    }
    notes = [seed_note(summary["seeds"]), *stop_notes(triggers), *rule_notes(triggers), *errors]
    delays = {"mean delay": "delay_mean", "max delay": "delay_max", "mean age": "age_mean"}
    channel = {"peak load": column("peak_utilization", "%"), "loss": column("loss", "%")}
    details = [
        _against_baselines(triggers, name),
        table("Timing", {title: column(metric, "s") for title, metric in delays.items()}),
        table("Channel", channel),
    ]
    return Findings(
        "Comparison",
        list(filter(None, [_against_periodic(triggers), *_at_the_same_load(triggers)])),
        summary["warnings"],
        [table("Load and cost", main, notes)],
        [each for each in details if each.rows],
    )


def _against_periodic(triggers: Sequence[Entry]) -> str:
    """The lightest trigger against the periodic one, if that was among them."""
    own = [each for each in triggers if not each["baseline_of"]]
    sound = [each for each in own if each["cost"]["mean"] is not None]
    if not sound:
        return "No trigger kept every loop running."
    periodic = [each for each in sound if each["kind"] == "periodic"]
    others = [each for each in sound if each["kind"] != "periodic"]
    if len(periodic) == 1 and others and periodic[0]["cost"]["mean"] and _rate(periodic[0]):
        lightest, (reference,) = min(others, key=_rate), periodic
        change = _rate(lightest) / _rate(reference) - 1
        side = "more" if change > 0 else "fewer"
        return (
            f"{_named(lightest)} takes {100 * abs(change):.0f} % {side}"
            f" samples than {_named(reference)}, at "
            f"{lightest['cost']['mean'] / reference['cost']['mean']:.3g} times its cost."
        )
    cheapest, lightest = min(sound, key=lambda each: each["cost"]["mean"]), min(sound, key=_rate)
    cost, rate = number(cheapest["cost"]["mean"]), number(_rate(lightest))
    if len(sound) == 1:
        return f"{_named(cheapest)} costs {cost}, with {rate} samples a second."
    who = "it also" if lightest is cheapest else _named(lightest)
    return (
        f"{_named(cheapest)} has the lowest mean cost, {cost}, and {who} takes the fewest samples, "
        f"{rate} a second."
    )


def _rate(trigger: Entry) -> float:
    return trigger["sample_rate"]["mean"]


def _named(trigger: Entry) -> str:
    proved = trigger["guarantee"] == "certified"
    return f"{label_of(trigger)} ({'certified' if proved else 'unproved'})"


def _pairs(triggers: Sequence[Entry]) -> list[tuple[Entry, Entry]]:
    """Each trigger that has a baseline, with it."""
    by_name = {each["trigger"]: each for each in triggers}
    return [(by_name[each["baseline_of"]], each) for each in triggers if each["baseline_of"]]


def _at_the_same_load(triggers: Sequence[Entry]) -> list[str]:
    outcomes: dict[str, list[str]] = {}
    for own, baseline in _pairs(triggers):
        ratio = own["cost_ratio"]["mean"]
        text = label_of(own) + ("" if ratio is None else f" ({ratio:.3g} times)")
        outcomes.setdefault(_winner(own, baseline), []).append(text)
    phrases = {"the trigger": "lower", "periodic": "higher", "neither": "not clearly different"}
    parts = [
        f"{phrase} for {_some(outcomes[key])}" for key, phrase in phrases.items() if key in outcomes
    ]
    stopped = [
        label_of(each) for each in triggers if not each["baseline_of"] and each["status"] != "ok"
    ]
    return [
        f"Against periodic sampling at the same load, the cost is {'; '.join(parts)}."
        * bool(parts),
        f"A loop stopped, or a run failed, under {_some(stopped)}." * bool(stopped),
    ]


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return listed(names if more < 2 else [*names[:_MOST_NAMED], f"{more} more"])


def _against_baselines(triggers: Sequence[Entry], name: Naming) -> Table:
    rows = []
    for own, baseline in _pairs(triggers):
        periods = [baseline[key] for key in baseline if key.partition("[")[0] == "period"]
        rows.append(
            [
                name(label_of(own), 34),
                name(", ".join(seconds(period["mean"]) for period in periods), 26),
                plus_minus(own, "cost_ratio"),
                _winner(own, baseline),
            ]
        )
    return Table(
        "Against periodic sampling at the same mean load",
        ["trigger", "matching period", "cost ratio", "lower cost"],
        rows,
        [
            "The ratio is the trigger's cost over its baseline's, seed by seed.",
            "Neither is lower if the ratio is within its interval, or 1 %, of one.",
        ],
    )


def _winner(own: Entry, baseline: Entry) -> str:
    ratio, spread = own["cost_ratio"]["mean"], own["cost_ratio"]["ci"] or 0.0
    if own["error"] or baseline["error"]:
        return MISSING
    if ratio is None:
        survived = own["status"] == "ok", baseline["status"] == "ok"
        return {(True, False): "the trigger", (False, True): "periodic"}.get(survived, MISSING)
    if abs(ratio - 1) <= max(spread, _TIE):
        return "neither"
    return "the trigger" if ratio < 1 else "periodic"
