"""A loop's sensor, and the stations at which a loop attaches to the network."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ncs_sim.certificates.observer import Observer
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.matrices import Vector
from ncs_sim.core.settings import AnyCase, Name, Settings
from ncs_sim.core.units import parse_fraction
from ncs_sim.equations.fields import Names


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
