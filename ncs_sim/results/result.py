"""The outcome of one run."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from ncs_sim.core.plain import copied
from ncs_sim.network.log import ChannelLog
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.processor_log import ProcessorLog
from ncs_sim.scenario.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

SUMMARY_FORMAT = 1


class Result:
    """What `simulate` returns. `loops` maps each loop's name to its trajectories."""

    def __init__(
        self,
        scenario: Scenario,
        summary: dict[str, Any],
        loops: dict[str, LoopResult],
        channel: ChannelLog,
        processors: list[ProcessorLog],
    ) -> None:
        self.scenario, self.loops = scenario, loops
        self._summary, self._channel, self._processors = summary, channel, processors

    def summary(self) -> dict[str, Any]:
        """What `ncs-sim run --json` prints: every metric, in SI units."""
        return copied(self._summary)

    @cached_property
    def packets(self) -> "pd.DataFrame":
        """A row for each packet: who sent it, when it was queued, started and ended, its fate."""
        return self._channel.packets()

    def __repr__(self) -> str:
        summary = self._summary
        return (
            f"<Result: {len(self.loops)} loops, {summary['duration']:g} s, seed {summary['seed']}>"
        )
