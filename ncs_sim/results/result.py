"""The outcome of one run."""

import pickle
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ncs_sim.core.plain import copied
from ncs_sim.network.log import ChannelLog
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.processor_log import ProcessorLog
from ncs_sim.scenario.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from ncs_sim.report.page import Source
    from ncs_sim.storage.folder import Folder

SUMMARY_FORMAT = 1


class Result:
    """What `simulate` returns. `loops` maps each loop's name to its trajectories.

    Two results are equal if their summaries, arrays and packets are.
    """

    def __init__(
        self,
        origin: "Scenario | Source",
        summary: dict[str, Any],
        loops: dict[str, LoopResult],
        channel: ChannelLog,
        processors: list[ProcessorLog],
    ) -> None:
        self._origin, self.loops = origin, loops
        self._summary, self._channel, self._processors = summary, channel, processors

    @cached_property
    def scenario(self) -> Scenario | None:
        """What was run. A reloaded result has None if Python objects or files of it are gone."""
        from ncs_sim.storage.export import scenario_of

        return self._origin if isinstance(self._origin, Scenario) else scenario_of(self._origin)

    def summary(self) -> dict[str, Any]:
        """What `ncs-sim run --json` prints: every metric, in SI units."""
        return copied(self._summary)

    @cached_property
    def packets(self) -> "pd.DataFrame":
        """A row for each packet: who sent it, when it was queued, started and ended, its fate."""
        return self._channel.packets()

    @cached_property
    def samples(self) -> "pd.DataFrame":
        """A row for each sample: loop, time, interval (to the next), actuation_time and delay."""
        from ncs_sim.results.frames import samples_of

        return samples_of(list(self.loops.values()))

    def plot(
        self,
        figure: str | None = None,
        *,
        loops: str | Iterable[str] | None = None,
        start: float | str | None = None,
        stop: float | str | None = None,
    ) -> "Figure":
        """An overview, or one of "states", "inputs", "intervals", "lyapunov", "load", "timeline"
        and "topology". Jupyter shows it by itself, and a script with `plt.show()`.

        `loops` names loops, or groups of copies. `start` and `stop` are seconds, or such as "5 ms".
        """
        from ncs_sim.report.run.figures import plot

        return plot(self, figure, loops, start, stop)

    def save(self, folder: "Folder", figures: str | None = "png") -> Path:
        """Write the summary, CSV tables, figures and report.html, and return the folder.

        `figures` is "png", "pdf", "svg" or None. `ncs_sim.load_result` reads the folder back.
        """
        from ncs_sim.storage.run import write_result

        return write_result(self, folder, figures)

    def _source(self) -> "Source":
        from ncs_sim.storage.export import source_of

        if isinstance(self._origin, Scenario):
            return source_of(self._origin, "ncs-sim run scenario.toml")
        return self._origin

    def __eq__(self, other: object) -> bool:
        from ncs_sim.storage.run import arrays_of

        if not isinstance(other, Result):
            return NotImplemented
        mine, theirs = self._channel, other._channel
        if self._summary != other._summary or mine.has_packets != theirs.has_packets:
            return False
        return all(
            np.array_equal(a, b, equal_nan=a.dtype == float)
            for (_, a), (_, b) in zip(arrays_of(self), arrays_of(other), strict=True)
        )

    def __getstate__(self) -> dict[str, Any]:
        caches = ("scenario", "packets", "samples")
        state = {key: value for key, value in vars(self).items() if key not in caches}
        try:
            pickle.dumps(self._origin)
        except (pickle.PicklingError, AttributeError, TypeError):  # such as a plant's lambda
            state["_origin"] = self._source()
        return state

    def __repr__(self) -> str:
        summary, count = self._summary, len(self.loops)
        loops = "1 loop" if count == 1 else f"{count} loops"
        return f"<Result: {loops}, {summary['duration']:g} s, seed {summary['seed']}>"

    def _repr_html_(self) -> str:
        from ncs_sim.report.page import render_tables
        from ncs_sim.report.tables import run_tables

        return render_tables(run_tables(self._summary))
