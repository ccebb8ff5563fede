"""What the parts of a loop tell each other. Times are in ticks."""

from dataclasses import dataclass
from typing import NamedTuple

from ncs_sim.certificates.family import Promise
from ncs_sim.systems.ode import State


@dataclass(slots=True)
class Sample:
    """A reading on its way from a sensor to a controller."""

    taken: int
    number: int
    """Counts the sensor's samples from 0, so a gap shows a loss."""
    values: State
    node: int = 0
    """Which of the sensor's nodes sends it. Only that node's signals count as sent."""
    sender: str = ""
    """The neighbour that an agent has it from. One with no values is news of a loss."""
    weight: float = 1.0
    """That of the edge from that neighbour."""


class WakeUp(NamedTuple):
    """When the sensor should sample next, from a scheduler at the controller."""

    tick: int
    promise: Promise | None
    """What the audit may expect until then."""


@dataclass(slots=True)
class Command:
    """A controller's answer on its way to an actuator."""

    actuator: int
    """Which of the plant's actuators it is for."""
    taken: int
    """When the sample that it answers was taken."""
    number: int
    """Counts the controller's commands from 1, so that an overtaken one is known."""
    values: State | None
    """None tells the actuator that a packet of that sample was lost."""
    controller_state: State = ()
    """The state from which a continuous-time controller computed it. Only the audit needs it."""
    wake_up: WakeUp | None = None
