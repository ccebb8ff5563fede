"""A verdict in sentences. Each one is a claim, so figures are rounded towards the safe side."""

import json
import math
import shlex
from collections import Counter
from collections.abc import Sequence

from ncs_sim.admission.verdict import EntryVerdict, LoopVerdict, Margins, Remedy, Stability, Verdict
from ncs_sim.certificates.wording import rounded
from ncs_sim.core.units import show_time
from ncs_sim.report.tables import MISSING

_MOST_MESSAGES = 3
_STATES: dict[Stability, str] = {
    "proved": "proved stable on this network",
    "proved-locally": "proved near the equilibrium only",
    "refuted": "refuted",
    "unknown": "neither proved nor refuted",
}


def limit(seconds: float | None) -> str:
    """A time up to which something is proved."""
    return MISSING if seconds is None else show_time(rounded(seconds, 4, math.floor))


def bound(seconds: float | None) -> str:
    """A time that is never passed."""
    return MISSING if seconds is None else show_time(rounded(seconds, 4, math.ceil))


def loss_limit(share: float | None) -> str:
    return MISSING if share is None else f"{100 * rounded(share, 4, math.floor):.4g} %"


def answer(verdict: Verdict) -> list[str]:
    """Yes or no; the cause, or the least room; and what to do, or what to beware of."""
    sentences = [_count(verdict)]
    if not verdict.certified:
        sentences.append(_sentence(verdict.reason, named=True))
    elif room := _least_room(verdict.loops):
        sentences.append(room)
    if verdict.remedies:
        sentences.append(f"The best remedy: {verdict.remedies[-1].text}.")
    elif verdict.late_messages:
        sentences.append("Beware: some periodic traffic is not proved to arrive within its period.")
    return sentences


def _count(verdict: Verdict) -> str:
    loops, word = verdict.loops, "yes" if verdict.certified else "no"
    if not loops:
        if any(source.get("deadline") for source in verdict.traffic):
            return f"Certified: {word}. There are no loops, so only the traffic's deadlines count."
        return "There are no loops to certify."
    counts = Counter(loop.stability for loop in loops)
    random = any(loop.certified and loop.sense == "mean-square" for loop in loops)
    sense = ", in mean square under its random loss" if random else ""
    if any(entry.agreement for entry in verdict.entries):
        sense += ", the agents in their distance from agreement"
    joint = "but" if counts["proved"] == len(loops) else "and"
    end = f", {joint} a deadline of the traffic is not proved." if verdict.missed_deadlines else "."
    if len(loops) == 1:
        return f"Certified: {word}. The loop is {_STATES[loops[0].stability]}{sense}{end}"
    others = [
        f"{counts[stability]:,} {words}"
        for stability, words in _STATES.items()
        if stability != "proved" and counts[stability]
    ]
    return (
        f"Certified: {word}. {counts['proved']:,} of {len(loops):,} loops are proved stable "
        f"on this network{sense}" + (f" ({', '.join(others)})" if others else "") + end
    )


def _least_room(loops: Sequence[LoopVerdict]) -> str:
    def used(loop: LoopVerdict) -> float:
        return (loop.worst_delay or 0.0) / (loop.margins.tolerated_delay or math.inf)

    known = [loop for loop in loops if loop.margins.tolerated_delay and (loop.margin or 0) >= 0]
    if not known:
        return ""
    loop = max(reversed(known), key=used)
    whose = f"{loop.name} has the least room: its" if len(loops) > 1 else "The"
    if not loop.worst_delay:
        least = limit(min(each.margins.tolerated_delay or 0.0 for each in known))
        return f"There is no delay, and up to {least} is tolerated." if known == loops else ""
    return (
        f"{whose} delay is at most {bound(loop.worst_delay)}, and it tolerates "
        f"{limit(loop.margins.tolerated_delay)}."
    )


def _sentence(clause: str, named: bool = False) -> str:
    """A clause that begins with a user's name keeps its case."""
    clause = clause.rstrip(".")
    return f"{clause if named else clause[:1].upper() + clause[1:]}."


def entry_paragraph(entry: EntryVerdict) -> str:
    """The answer for one [[loops]] entry, told of its worst copy."""
    loop, copies = entry.worst, len(entry.loops)
    failed = sum(not other.certified for other in entry.loops)
    head = entry.name + (f" ({copies:,} copies)" if copies > 1 else "")
    head += ": certified" if loop.certified else ": not certified"
    head += " in mean square" if loop.certified and loop.sense == "mean-square" else ""
    if failed < copies and not loop.certified:
        head += f" for {failed:,} of them, such as {loop.name}"
    lines = [_sentence(f"{head}: {loop.reason}" if loop.reason else head, named=True)]
    lines += entry.choices
    if loop.worst_delay:
        whose = "The delay" if copies == 1 else f"The delay of {loop.name}"
        lines.append(f"{whose} is at most {bound(loop.worst_delay)}.")
    lines += _margins(loop)
    if loop.stability == "refuted" and loop.margins == Margins():
        lines.append("Neither a shorter period nor less delay gave a proof; check the controller.")
    if loop.delay_free:
        lines.append("In a run it follows the delay-free rule, and so samples less often.")
    if loop.certificate is not None and loop.stability.startswith("proved"):
        lines += loop.certificate.explain(entry.states).splitlines()
    return "\n  ".join(lines)


def _margins(loop: LoopVerdict) -> list[str]:
    if loop.period is None:
        if tolerated := loop.margins.tolerated_delay:
            return [
                "On a network that loses nothing and has room for shorter intervals, it tolerates "
                f"delays of up to {limit(tolerated)}."
            ]
        return []
    lines = [] if loop.has_local_margins else _margin_lines(loop.margins, loop.period, False)
    if loop.local_margins is not None:
        lines += _margin_lines(loop.local_margins, loop.period, True)
    return lines


def _margin_lines(margins: Margins, period: float, local: bool) -> list[str]:
    claims = []
    if longest := margins.longest_period:
        claims.append(
            f"a {'longer period of up to' if longest >= period else 'period of'} {limit(longest)}"
        )
    if margins.tolerated_delay:
        claims.append(f"any delays from 0 to {limit(margins.tolerated_delay)}")
    if margins.tolerated_loss:
        claims.append(f"a loss of up to {loss_limit(margins.tolerated_loss)}")
    where = "Near its equilibrium only, it is" if local else "It is"
    end = ", one change at a time." if len(claims) > 1 else "."
    return [f"{where} proved for {', or for '.join(claims)}{end}"] if claims else []


def last_lines(verdict: Verdict) -> list[str]:
    """Late messages, and then the remedies with the best last."""
    lines = _some(verdict.missed_deadlines) + _some(verdict.late_messages)
    if verdict.certified:
        ids = verdict.proposed_ids
        return lines if ids is None else [*lines, f"A remedy for that: {_remedy(ids)}"]
    if not verdict.remedies:
        return [*lines, "No change of count, bit rate, period or priority was found to help."]
    *others, best = verdict.remedies
    lines += [f"A remedy: {_remedy(remedy)}" for remedy in others]
    return [*lines, f"The best remedy: {_remedy(best)}"]


def _some(sentences: Sequence[str]) -> list[str]:
    lines = [_sentence(sentence, named=True) for sentence in sentences[:_MOST_MESSAGES]]
    if (more := len(sentences) - len(lines)) > 0:
        lines[-1] += f" The same goes for {more:,} more of the traffic."
    return lines


def _remedy(remedy: Remedy) -> str:
    flags = " ".join(
        f"--set {shlex.quote(f'{key}={_typed(value)}')}" for key, value in remedy.set.items()
    )
    return f"{remedy.text}. The scenario is certified with {flags}"


def _typed(value: object) -> str:
    """As `--set` reads it."""
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {json.dumps(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    return value if isinstance(value, str) else "none" if value is None else json.dumps(value)
