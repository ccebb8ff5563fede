"""A loop's sensor, and the stations at which a loop attaches to the network."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ncs_sim.certificates.observer import Observer
from ncs_sim.core.errors import ScenarioError, shown, suggest, under
from ncs_sim.core.matrices import Vector
from ncs_sim.core.settings import AnyCase, Name, Settings
from ncs_sim.core.units import parse_fraction
from ncs_sim.equations.fields import Names, expect_count
from ncs_sim.systems.model import Model
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import kind_of, watch_period


class Sensor(Settings):
    """How a loop measures, and what it sends at each sample.

    Example: `{"noise": 0.01, "drift": "50 ppm", "nodes": [["y1"], ["y2"]]}`.
    """

    nodes: tuple[Names, ...] | None = None
    """Groups of the measured signals' names. One group is sent at each sample."""
    protocol: Annotated[Literal["round-robin", "try-once-discard"], AnyCase] | None = None
    """Which node sends: each in turn, or the one with the largest error."""
    noise: Vector | None = None
    """The standard deviation of a reading, in the signal's unit: one number, or one a signal."""
    drift: Annotated[float, Field(gt=-0.5, lt=1), BeforeValidator(parse_fraction)] = 0.0
    """The fraction by which the sensor's clock runs fast."""
    knows: Annotated[Literal["sent", "acknowledged"], AnyCase] = "sent"
    """After a loss, an event trigger compares with the last sample sent, or the last not lost."""
    observer: Observer | None = None
    """Lets a dynamic trigger work from a linear plant's outputs: "kalman", or `{poles = [...]}`."""

    def check(self, model: Model, trigger: object) -> None:
        """Raise ScenarioError unless these keys fit the loop."""
        nodes = self.groups(list(model.measured))
        if self.observer is not None:
            with under("observer"):
                _check_observer(self.observer, model, trigger, len(nodes))
        if self.noise is None:
            return
        read = model.measured if self.observer is None else model.plant.outputs
        if len(self.noise) != 1:
            expect_count(self.noise, len(read), "measured signal", "noise")
        if (least := min(self.noise)) < 0:
            raise ScenarioError(f"{least:g} is negative; give a standard deviation", "noise")
        if any(self.noise) and watch_period(trigger) == 0:
            raise ScenarioError(
                f"noise of {max(self.noise):g} would fire {kind_of(trigger)!r} at every instant; "
                "give the trigger a check_period",
                "noise",
            )

    def groups(self, signals: list[str]) -> list[list[int]]:
        """The indices of each node's signals. A protocol alone gives each signal a node."""
        if self.nodes is None:
            everything = list(range(len(signals)))
            return [[k] for k in everything] if self.protocol else [everything]
        listed = [name for node in self.nodes for name in node]
        for name in listed:
            if name not in signals:
                raise ScenarioError(f"{name!r} is not measured; {suggest(name, signals)}", "nodes")
        if sorted(listed) != sorted(signals) or not all(self.nodes):
            raise ScenarioError(
                f"{shown(self.nodes)} does not fit; put each of {', '.join(signals)} in exactly "
                "one node, and leave no node empty",
                "nodes",
            )
        return [[signals.index(name) for name in node] for node in self.nodes]


def _check_observer(observer: Observer, model: Model, trigger: object, nodes: int) -> None:
    if not isinstance(trigger, DynamicStc):
        raise ScenarioError(
            f"only a dynamic trigger such as 'stc-fir' uses one, and {kind_of(trigger)!r} is none; "
            "remove it, or change the trigger"
        )
    if not model.plant.outputs:
        raise ScenarioError(
            "the plant has no outputs, so the sensor reads the whole state; give the plant C or "
            "outputs, or remove the observer"
        )
    if nodes > 1:
        raise ScenarioError("it needs all outputs at each sample; remove the sensor's nodes")
    observer.check(len(model.plant.states))


class Stations(Settings):
    """Where the loop attaches to the network. Loops that name the same station share it.

    Example: `{"controller": "ecu"}`. By default each part of each copy has a station of its own.
    """

    sensor: Name | None = None
    """The station that sends the samples."""
    controller: Name | None = None
    """The station that receives the samples and sends the commands."""
    actuator: Name | None = None
    """The station that receives the commands."""
