"""The fair baseline: the period at which a loop sends as many samples as a mechanism did."""

import math

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.scenario.loop import Loop, offset_range
from ncs_sim.studies.metrics import Row


def matching_period(loop: Loop, duration: float, entry: Row) -> float:
    """`entry` holds the samples that all the loop's copies sent, and which copies stopped."""
    if not entry["samples"]:
        return duration
    end = to_ticks(duration)
    offset = offset_range(loop)  # a drawn offset counts at its middle
    first = (offset.low + offset.high) / 2
    starts = (to_ticks(first + copy * loop.offset_step) for copy in range(loop.count))
    spans = [end - start for start in starts if start < end]
    running = sum(spans) - sum(end - to_ticks(stop["time"]) for stop in entry["stops"])
    if running <= 0 or any(stop["status"] == "zeno" for stop in entry["stops"]):
        raise ScenarioError(
            "the mechanism sampled infinitely fast or stopped at once, so it has no mean load to "
            "match; give it a min_interval",
            f"loops.{loop.name}.trigger",
        )
    # A copy that diverged counts at the rate that it had until then.
    samples = entry["samples"] * sum(spans) / running
    period = _period_for(samples, spans, end)
    # With few samples a wide range of periods gives the same count. A mechanism that was all but
    # periodic must not win or lose by the choice among them.
    steady = to_ticks(entry.get("steady_interval") or 0.0)
    if steady and _miss(steady, samples, spans) <= _miss(period, samples, spans):
        period = steady
    # A sensor's clock that runs fast shortens every period.
    return to_seconds(math.ceil(period * (1 + loop.sensor.drift)))


def _miss(period: int, samples: float, spans: list[int]) -> float:
    return abs(sum(-(-span // period) for span in spans) - samples)


def _period_for(samples: float, spans: list[int], end: int) -> int:
    """The period, in ticks, at which copies that run for `spans` take about `samples` in all."""
    half = len(spans) / 2
    # Every period from span/n to span/(n − 1) gives n samples. The middle favours neither side.
    middle = min(math.ceil(sum(spans) / max(samples - half, half)), end)
    # Periods cut to each entry's own span would bring staggered entries into phase at the end of
    # the run. Those cut to the whole duration keep them apart.
    nearest = round(end / middle + 0.5)
    common = (math.ceil(end / max(count - 0.5, 1)) for count in range(nearest - 1, nearest + 2))
    best = min(common, key=lambda period: (_miss(period, samples, spans), abs(period - middle)))
    return best if _miss(best, samples, spans) <= half else middle
