"""The keys that all media share: delay, loss and the senders' queues."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import AnyCase, Settings
from ncs_sim.core.units import Count, Probability, Time


class Burst(Settings):
    """Gilbert-Elliott loss: each flow has a good and a bad state, and steps once a packet."""

    to_bad: Probability
    """The probability of a step from the good state to the bad one."""
    to_good: Probability
    """The probability of a step from the bad state to the good one."""
    loss: Probability = 1.0
    """The probability of loss in the bad state. The network's `loss` holds in the good one."""


class Outage(Settings):
    """Every packet that is under way at some time in [start, stop) is lost."""

    start: Time
    """When the outage begins, in seconds."""
    stop: Time
    """When it ends, in seconds."""

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, value: object) -> object:
        if isinstance(value, list | tuple) and len(value) == 2:
            return {"start": value[0], "stop": value[1]}
        return value

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.stop <= self.start:
            raise ScenarioError(
                f"{self.stop:g} s is not after the start at {self.start:g} s; give a later time",
                "stop",
            )
        return self


class Impairments(Settings):
    """What happens to packets before and after the medium has its say."""

    delay: Time = 0.0
    """Seconds added after a packet's last frame. They do not occupy the medium."""
    jitter: Time = 0.0
    """A further random delay in seconds: its largest value, or its mean if it is exponential."""
    jitter_distribution: Annotated[Literal["uniform", "exponential"], AnyCase] = "uniform"
    """The distribution of the jitter."""
    loss: Probability = 0.0
    """The probability that a packet is lost after it was sent. The medium does not retry it."""
    burst: Burst | None = None
    """Loss in bursts, as a table of `to_bad`, `to_good` and `loss`."""
    outages: tuple[Outage, ...] = ()
    """Pairs of a start and a stop in seconds, between which every packet is lost."""
    queue_limit: Count | None = None
    """How many packets of one flow may wait at its sender. By default there is no limit."""
    queue_policy: Annotated[Literal["drop-newest", "replace-stale"], AnyCase] = "drop-newest"
    """What a full queue drops. "replace-stale" drops the oldest, and makes the default limit 1."""

    @property
    def class_name(self) -> str:
        """What messages call the medium."""
        return type(self).__name__

    @property
    def lossy(self) -> bool:
        """Whether random loss or an outage can take a packet."""
        bursts = self.burst is not None and self.burst.to_bad > 0 and self.burst.loss > 0
        return self.loss > 0 or bursts or bool(self.outages)

    @property
    def waiting_room(self) -> int | None:
        """How many packets of one flow may wait at its sender."""
        return self.queue_limit or (1 if self.queue_policy == "replace-stale" else None)

    @property
    def latency(self) -> int:
        """Ticks from the end of a frame to its arrival: the most, unless jitter is exponential."""
        return to_ticks(self.delay) + to_ticks(self.jitter)
