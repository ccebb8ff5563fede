"""The outcome of one run."""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.folders import Folder
from ncs_sim.core.matrices import Array
from ncs_sim.core.plain import copied
from ncs_sim.core.summary import Summary
from ncs_sim.network.log import ChannelLog
from ncs_sim.results.frames import frame_of, frame_of_networks, sample_columns
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.processor_log import ProcessorLog
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.scenario.source import Source, scenario_of, source_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SUMMARY_FORMAT = 1


def _report() -> ModuleType:
    """The one step up the layers, so that a result can draw and save itself."""
    from ncs_sim.report.run import outputs

    return outputs


class Result:
    """What `simulate` returns. Two results are equal if their summaries, arrays and packets are.

    Attributes:
        loops: Each copy's trajectories and metrics, by its name.
        series: Curves that belong to no single loop, such as the disagreement of agents, by name.
            Row 0 of each is time in seconds, and the other rows are values.
        warnings: The warnings that the run gave.

    Example:
        >>> result = ncs_sim.simulate("tabuada")
        >>> result.summary()["loops"][0]["samples"]
        220
        >>> result.loops["plant"].states.shape[0]
        2
    """

    def __init__(
        self,
        origin: Scenario | Source,
        summary: Summary,
        loops: dict[str, LoopResult],
        channels: ChannelLog | Sequence[ChannelLog],
        processors: list[ProcessorLog],
        series: Mapping[str, Array] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self._origin, self._summary, self.loops = origin, summary, loops
        self.channels = [channels] if isinstance(channels, ChannelLog) else list(channels)
        self.processors = processors
        self.series: Mapping[str, Array] = {} if series is None else series
        self.warnings = list(dict.fromkeys(warnings))

    @cached_property
    def scenario(self) -> Scenario | None:
        """What was run. A reloaded result has None if Python objects or files of it are gone."""
        return self._origin if isinstance(self._origin, Scenario) else scenario_of(self._origin)

    @property
    def source(self) -> Source:
        """The scenario's text, and the command that runs it again."""
        if isinstance(self._origin, Scenario):
            return source_of(self._origin, "ncs-sim run scenario.toml")
        return self._origin

    @property
    def summary_only(self) -> bool:
        """Whether the run kept no trajectories and no packets."""
        return not self.channels[0].has_packets

    def summary(self) -> Summary:
        """Every metric, in SI units, as `ncs-sim run --json` prints it. Each call gives a copy."""
        return copied(self._summary)

    @cached_property
    def packets(self) -> "pd.DataFrame":
        """A row for each packet: `flow`, `owner`, `bytes`, `fate`, `attempts`, and the times in
        seconds at which it was `queued`, `started` and `ended`. With several networks
        it has a row for each `network` that it crossed."""
        return frame_of_networks({each.name: each.packets() for each in self.channels})

    @cached_property
    def receptions(self) -> "pd.DataFrame":
        """A row for each receiver of each broadcast: `flow`, `owner`, `receiver`, `fate`, and the
        times in seconds at which the packet was `queued` and `ended`."""
        return frame_of_networks({each.name: each.receptions() for each in self.channels})

    @cached_property
    def samples(self) -> "pd.DataFrame":
        """A row for each sample: `loop`, and in seconds its `time`, the `interval` to the next,
        its `actuation_time` and its `delay`."""
        return frame_of(sample_columns(list(self.loops.values())), list(self.loops))

    def plot(
        self,
        figure: str | None = None,
        *,
        loops: str | Iterable[str] | None = None,
        start: float | str | None = None,
        stop: float | str | None = None,
    ) -> "Figure":
        """Draw the run. Jupyter shows the figure by itself, and a script with `plt.show()`.

        Args:
            figure: None for an overview, or a name such as "states", "inputs", "intervals",
                "lyapunov", "load", "timeline", "topology", "energy" or "disagreement".
            loops: The loops to draw. The name of a [[loops]] entry stands for all its copies.
            start: Where the time axis begins, in seconds or as text such as "5 ms".
            stop: Where it ends.

        Returns:
            A matplotlib figure, 7 inches wide.

        Example:
            >>> figure = ncs_sim.simulate("tabuada").plot("intervals", stop="2 s")
        """
        return _report().plot_run(self, figure, loops, start, stop)

    def save(self, folder: Folder, figures: str | None = "png") -> Path:
        """Write the summary, CSV tables, figures and report.html.

        Args:
            folder: Where to write. An earlier result there is replaced, and other files stay.
            figures: "png", "pdf", "svg", or None for no figures.

        Returns:
            The folder, which `ncs_sim.load_result` reads back.

        Example:
            >>> result = ncs_sim.simulate("tabuada")
            >>> ncs_sim.load_result(result.save("results", figures=None)) == result
            True
        """
        return _report().save_run(self, folder, figures)

    def _arrays(self) -> Iterator[tuple[str, NDArray[np.generic]]]:
        if self.summary_only:
            return
        for loop in self.loops.values():
            yield from loop.arrays().items()
            yield from loop.signals.items()
        for channel in self.channels:
            yield from channel.to_data()[1].items()
        for log in self.processors:
            yield from (("jobs", log.jobs), ("slices", log.slices))
        yield from self.series.items()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        if self._summary != other._summary:
            return False
        theirs = other._arrays()
        for name, mine in self._arrays():
            their_name, array = next(theirs, (None, mine))
            if name != their_name or not np.array_equal(mine, array, mine.dtype == float):
                return False
        return next(theirs, None) is None

    def __getstate__(self) -> Summary:
        caches = ("scenario", "packets", "receptions", "samples")
        state = {key: value for key, value in vars(self).items() if key not in caches}
        try:
            pickle.dumps(self._origin)
        except (pickle.PicklingError, AttributeError, TypeError):  # such as a plant's lambda
            state["_origin"] = self.source
        return state | {"series": dict(self.series)}

    def __repr__(self) -> str:
        summary, count = self._summary, len(self.loops)
        loops = "1 loop" if count == 1 else f"{count} loops"
        return f"<Result: {loops}, {summary['duration']:g} s, seed {summary['seed']}>"

    def _repr_html_(self) -> str:
        return _report().run_html(self)
