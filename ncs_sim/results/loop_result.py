"""One loop's part of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_sim.core.errors import ScenarioError, import_extra
from ncs_sim.core.matrices import Array
from ncs_sim.core.plain import copied


class LoopResult:
    """Arrays are signal × time, as in python-control, and times are in seconds.

    `labels` holds the names of the "states", "inputs" and "outputs", and the "group": the name of
    the [[loops]] entry that this is a copy of.
    """

    def __init__(
        self, metrics: dict[str, Any], labels: dict[str, Any], traces: Mapping[str, Array] | None
    ) -> None:
        self._metrics, self._labels, self._traces = metrics, labels, traces
        self.name: str = metrics["name"]
        self.state_names: tuple[str, ...] = tuple(labels["states"])
        self.input_names: tuple[str, ...] = tuple(labels["inputs"])
        self.output_names: tuple[str, ...] = tuple(labels["outputs"])

    def summary(self) -> dict[str, Any]:
        """The loop's entry in the result's summary."""
        return copied(self._metrics)

    def _trace(self, key: str) -> Array:
        if self._traces is None:
            raise ScenarioError("this run kept only its summary; run it again without summary_only")
        return self._traces[key]

    @property
    def time(self) -> Array:
        """An uneven grid that holds every sample and actuation, and the end of the loop's run."""
        return self._trace("time")

    @property
    def states(self) -> Array:
        """The plant's states, followed by those of a continuous-time controller."""
        return self._trace("states")

    @property
    def inputs(self) -> Array:
        """The plant's inputs. At a jump it is the new value."""
        return self._trace("inputs")

    @property
    def outputs(self) -> Array:
        """The plant's outputs, without noise. It has no rows if the plant names none."""
        return self._trace("outputs")

    @property
    def sample_times(self) -> Array:
        return self._trace("sample_times")

    @property
    def actuation_times(self) -> Array:
        """When each sample acted; NaN if it was lost, overtaken or still on its way."""
        return self._trace("actuation_times")

    @property
    def lyapunov(self) -> Array:
        """Three rows: time, V and V's bound. It has no columns without a certificate."""
        return self._trace("lyapunov")

    def to_time_response(self) -> Any:
        """A python-control TimeResponseData. Without named outputs, the states stand for them."""
        control = import_extra("control", "control")
        return control.TimeResponseData(
            self.time,
            self.outputs if self.output_names else self.states,
            self.states,
            self.inputs,
            output_labels=list(self.output_names or self.state_names),
            state_labels=list(self.state_names),
            input_labels=list(self.input_names),
            sysname=self.name,
            squeeze=False,
        )

    def __getstate__(self) -> dict[str, Any]:
        # Generated code does not pickle, so the arrays travel instead of their recipe.
        traces = self._traces and {key: np.asarray(value) for key, value in self._traces.items()}
        return {**vars(self), "_traces": traces}

    def __repr__(self) -> str:
        metrics = self._metrics
        return f"<LoopResult {self.name!r}: {metrics['status']}, {metrics['samples']} samples>"
