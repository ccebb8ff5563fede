"""What every kind of trigger offers the layers above it."""

from typing import ClassVar, Literal, Protocol, TypeAlias

from ncs_sim.core.settings import Name, Settings
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.systems.model import Model
from ncs_sim.triggers.context import LoopContext, Sampler

Timing: TypeAlias = Literal["periodic", "self", "event", "polled"]
"""What tells the loop to sample: a clock, its last sample, a condition, or a central scheduler."""


class Mechanism(Protocol):
    """A trigger as it is described: by its settings, or by a user's own object."""

    @property
    def timing(self) -> Timing: ...
    @property
    def predicts(self) -> bool:
        """Whether it foresees the loop's future from the model, and so needs the whole state."""

    def check(self, model: Model) -> None:
        """Raise ScenarioError if it does not fit this loop. It must be quick."""

    def shortest_interval(self, loop: LoopContext) -> float | None:
        """The least time between two samples, in seconds; None if there is no such bound."""


class TriggerSettings(Settings):
    """The base of the built-in kinds. Each is a `Mechanism`."""

    timing: ClassVar[Timing] = "self"
    predicts: ClassVar[bool] = False

    label: Name | None = None
    """What studies call this trigger in tables and legends."""

    def check(self, model: Model) -> None:
        return

    def shortest_interval(self, loop: LoopContext) -> float | None:
        return None

    def start(self, loop: LoopContext) -> Sampler | EventRule | None:
        """What runs in one copy of a loop. A polled loop needs nothing."""
        raise NotImplementedError
