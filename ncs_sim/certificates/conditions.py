"""How a loop is sampled, delayed and robbed of packets. Times are in seconds."""

from dataclasses import dataclass
from typing import NamedTuple

from ncs_sim.equations.draws import Range as Range


class RandomLoss(NamedTuple):
    """The loss of each flow: a Gilbert-Elliott chain, which steps once for each packet."""

    good: float = 0.0
    """The chance of a loss in the good state, which is the network's `loss`."""
    bad: float = 0.0
    to_bad: float = 0.0
    to_good: float = 1.0

    @property
    def happens(self) -> bool:
        return self.good > 0 or (self.to_bad > 0 and self.bad > 0)


class OperatingPoint(NamedTuple):
    """Where a loop rests, and the constant signals under which it does."""

    plant: tuple[float, ...]
    inputs: tuple[float, ...]
    controller: tuple[float, ...] = ()
    """The state of a continuous or discrete controller. A PID's is not needed."""
    reference: tuple[float, ...] = ()
    disturbance: tuple[float, ...] = ()
    """Signals that are left out are zero."""


AT_ONCE = Range(0.0, 0.0)
NO_LOSS = RandomLoss()


@dataclass(frozen=True)
class Conditions:
    """All that the exact sampled loop depends on, besides its equations."""

    intervals: Range
    """The times between samples that really occur."""
    delays: Range = AT_ONCE
    """From a sample until its command reaches the actuator, without the plant's `input_delay`."""
    arrivals: Range = AT_ONCE
    """From a sample until it reaches the controller, or on a processor until its job starts.

    On a processor, `low` must not exceed the least time in which the sample crosses the network.
    """
    route: str = "both"
    nodes: tuple[tuple[int, ...], ...] = ()
    """The measured signals of each node under round robin; empty if all are sent at once."""
    on_loss: str = "hold"
    loss: RandomLoss = NO_LOSS
    point: OperatingPoint | None = None
    """A nonlinear loop is linearised there."""
    crosses_gateway: bool = False
    """A packet may then be lost well before it would have arrived."""

    @property
    def is_periodic(self) -> bool:
        return self.intervals.spread == 0

    @property
    def loss_cuts_input(self) -> bool:
        return self.on_loss == "zero" and self.loss.happens
