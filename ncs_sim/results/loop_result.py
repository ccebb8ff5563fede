"""One loop's part of a result."""

from collections.abc import Mapping

from ncs_sim.core.errors import ScenarioError, import_extra
from ncs_sim.core.matrices import Array
from ncs_sim.core.plain import copied
from ncs_sim.core.summary import Summary
from ncs_sim.results.traces import KEYS, Traces


class LoopResult:
    """One copy of a loop in a result. Arrays are signal × time, as in python-control, and times
    are in seconds. They are computed when you first ask for them.

    Attributes:
        name: The copy's name, such as "arm-3".
        state_names: A name for each row of `states`.
        input_names: A name for each row of `inputs`.
        output_names: A name for each row of `outputs`.
        signals: What the controller or the trigger recorded, by name. Row 0 of each is time, and
            the other rows are values.

    Example:
        >>> loop = ncs_sim.simulate("tabuada").loops["plant"]
        >>> loop.states.shape == (len(loop.state_names), len(loop.time))
        True
    """

    def __init__(
        self,
        metrics: Summary,
        labels: Summary,
        traces: Mapping[str, Array] | None,
        signals: Mapping[str, Array] | None = None,
    ) -> None:
        self.metrics, self.labels, self._traces = metrics, labels, traces
        self.signals: Mapping[str, Array] = {} if signals is None else signals
        self.name: str = metrics["name"]
        self.group: str = labels["group"]
        self.state_names: tuple[str, ...] = tuple(labels["states"])
        self.input_names: tuple[str, ...] = tuple(labels["inputs"])
        self.output_names: tuple[str, ...] = tuple(labels["outputs"])

    def summary(self) -> Summary:
        """The loop's entry in the result's summary, in SI units."""
        return copied(self.metrics)

    def arrays(self) -> dict[str, Array]:
        """Every array by its name. They are not kept, so a visit to all loops needs little room."""
        arrays = {key: self._trace(key) for key in KEYS}
        if isinstance(self._traces, Traces):
            self._traces.forget()
        return arrays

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
        """When each sample was taken."""
        return self._trace("sample_times")

    @property
    def actuation_times(self) -> Array:
        """When each sample acted; NaN if it was lost, overtaken or still on its way."""
        return self._trace("actuation_times")

    @property
    def lyapunov(self) -> Array:
        """Three rows: time, V and V's bound. It has no columns without a certificate."""
        return self._trace("lyapunov")

    def to_time_response(self) -> object:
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

    def __getstate__(self) -> Summary:
        # Generated code does not pickle, so the arrays travel instead of their recipe.
        traces = None if self._traces is None else self.arrays()
        return {**vars(self), "_traces": traces, "signals": dict(self.signals)}

    def __repr__(self) -> str:
        metrics = self.metrics
        return f"<LoopResult {self.name!r}: {metrics['status']}, {metrics['samples']} samples>"
