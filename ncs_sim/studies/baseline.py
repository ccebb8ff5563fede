"""The fair baseline: the period at which a loop sends as many samples as a mechanism did."""

import math

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.scenario.loop import Loop
from ncs_sim.studies.metrics import Row


def matching_period(loop: Loop, duration: float, entry: Row) -> float:
    """`entry` holds the samples of all the loop's copies, and which of them stopped."""
    starts = [to_ticks(loop.offset + copy * loop.offset_step) for copy in range(loop.count)]
    spans = [max(to_ticks(duration) - start, 0) for start in starts]
    if not entry["samples"]:
        return duration
    running = sum(spans)
    for stop in entry["stops"]:
        running -= to_ticks(duration) - to_ticks(stop["time"])
    if running <= 0 or any(stop["status"] == "zeno" for stop in entry["stops"]):
        raise ScenarioError(
            "the mechanism sampled infinitely fast or stopped at once, so it has no mean load to "
            "match; give it a min_interval",
            f"loops.{loop.name}.trigger",
        )
    # A copy that diverged counts at the rate that it had until then.
    wanted = entry["samples"] * sum(spans) / running
    nearest = round(wanted * max(spans) / sum(spans))
    periods = [math.ceil(max(spans) / count) for count in range(max(nearest - 1, 1), nearest + 2)]
    best = min(periods, key=lambda h: abs(sum(-(-span // h) for span in spans) - wanted))
    # A sensor's clock that runs fast shortens every period.
    return to_seconds(math.ceil(best * (1 + loop.sensor.drift)))
