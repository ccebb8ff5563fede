"""What a proof or a witness says, in words."""

import math

from ncs_sim.certificates.conditions import RandomLoss, Range
from ncs_sim.certificates.family import Claim
from ncs_sim.certificates.sampled.loop import SampledLoop
from ncs_sim.certificates.sampled.witness import Witness
from ncs_sim.certificates.wording import rounded
from ncs_sim.core.clock import TICK
from ncs_sim.core.units import show_time


def span(times: Range) -> str:
    low, high = map(show_time, times)
    return f"between {low} and {high}" if low != high else high


def _sampling(intervals: Range) -> str:
    if intervals.spread:
        return f"any intervals {span(intervals)}"
    return f"the period of {span(intervals)}"


def delay_phrase(delays: Range) -> str:
    if delays.spread:
        return f"any delays {span(delays)}"
    return f"a constant delay of {span(delays)}" if delays.high else "no delay"


def _loss(loss: RandomLoss) -> str:
    if not loss.to_bad:
        return f"each packet lost with a chance of {100 * loss.good:.4g} %"
    bad = loss.to_bad / (loss.to_bad + loss.to_good)
    return f"{100 * (bad * loss.bad + (1 - bad) * loss.good):.4g} % of packets lost in bursts"


def timing(loop: SampledLoop) -> str:
    """Such as "the period of 10 ms and no delay"."""
    all_conditions = [feedback.conditions for feedback in loop.feedbacks]
    parts = [
        _sampling(loop.intervals),
        " or ".join({delay_phrase(c.delays): 0 for c in all_conditions}),
    ]
    if len({conditions.delays for conditions in all_conditions}) > 1:
        parts[1] += " (depending on the loop)"
    if loop.input_delay:
        parts.append(f"a dead time of {show_time(loop.input_delay)}")
    parts += {_loss(c.loss): 0 for c in all_conditions if c.loss.happens}
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def explanation(loop: SampledLoop, size: int, claim: Claim) -> str:
    sense = {"sure": "", "mean-square": " in mean square", "in-probability": " in probability"}
    where = "from every initial state" if loop.is_exact else "near its equilibrium"
    kind = "exact" if loop.is_exact else "linearised"
    what = "A quadratic form" if claim.sense == "sure" else "The mean of a quadratic form"
    lines = [
        f"With {timing(loop)}, the loop is stable{sense[claim.sense]} {where}.",
        f"{what} in the {size} states of the {kind} sampled loop falls from sample to sample, at "
        f"a rate of at least {rounded(claim.decay, 2, math.floor):g} per second.",
    ]
    if not loop.is_exact:
        lines.append("Nothing is proved about how near, or about the loop's x0.")
    else:
        state = "the state" if claim.sense == "sure" else "the state's mean square"
        lines.append(f"Bounded set points, disturbances and noise keep {state} bounded.")
    return "\n".join(lines)


def refutation(loop: SampledLoop, witness: Witness) -> str:
    """A clause that stays true for any range of delays that holds the witness's."""
    if len(witness.delays) > 1:
        delays = f"delays that repeat as {', '.join(map(show_time, witness.delays))}"
    else:
        delays = delay_phrase(Range(witness.delays[0], witness.delays[0]))
    if loop.is_lossy:
        what = "the state's mean square"
        delays += f", under the loss of {'its' if len(loop.feedbacks) == 1 else 'their'} packets"
    else:
        what = "the state" if loop.is_exact else "a small distance from the equilibrium"
    return f"with {_sampling(loop.intervals)} and {delays}, {what} {growing(witness.growth)}"


def growing(growth: float) -> str:
    digits = max(3, 3 - math.floor(math.log10(growth - 1)))
    return f"grows by a factor of {growth:.{digits}g} each period"


def run_outside(intervals: Range | None, delays: Range | None, proved: tuple[Range, Range]) -> str:
    """Which of the times that were seen lies outside the proved intervals and delays; or ""."""
    for seen, allowed, what in zip(
        (intervals, delays), proved, ("an interval", "a delay"), strict=True
    ):
        for time in seen or ():
            if not allowed.low - 2 * TICK <= time <= allowed.high + 2 * TICK:
                return f"{what} of {show_time(time)} was not {span(allowed)}"
    return ""
