"""Central scheduling: in each period, one scheduler tells one of its loops to sample."""

from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Literal, Protocol

from pydantic import BeforeValidator, SkipValidation

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.matrices import Array
from ncs_sim.core.settings import Name, Settings, fold_case
from ncs_sim.core.units import Natural, PositiveTime, Time
from ncs_sim.triggers.base import Timing, TriggerSettings
from ncs_sim.triggers.context import LoopContext


class Polled(TriggerSettings):
    """Samples whenever the scenario's `scheduler` says so. Example: `trigger = "polled"`."""

    timing: ClassVar[Timing] = "polled"

    kind: Literal["polled"] = "polled"
    """Names this trigger."""

    def start(self, loop: LoopContext) -> None:
        return None


class LoopStatus(Protocol):
    """What a scheduling policy sees of a loop, at the instant of its choice."""

    @property
    def name(self) -> str:
        """The copy's name."""

    @property
    def age(self) -> float:
        """Seconds since the newest sample that has acted was taken; infinite before the first."""

    @property
    def since_poll(self) -> float:
        """Seconds since the loop was last polled; infinite before the first poll."""

    @property
    def state(self) -> Array:
        """The plant's true state, of shape (states,)."""

    @property
    def signals(self) -> Array:
        """What the sensor would send now, without its noise."""

    @property
    def last_sample(self) -> Array:
        """The same signals as the controller has them. At first they are the equilibrium's."""

    @property
    def error(self) -> float:
        """The Euclidean distance between `signals` and `last_sample`."""


class Policy(Protocol):
    def choose(self, time: float, loops: Sequence[LoopStatus]) -> LoopStatus | str | int | None:
        """The loop to poll, or its name, or its position in `loops`; None leaves the turn idle."""


class _Largest:
    """Polls the loop with the largest `measure`, and of equals the one that has waited longest."""

    def __init__(self, measure: Callable[[LoopStatus], float]) -> None:
        self._measure = measure

    def choose(self, time: float, loops: Sequence[LoopStatus]) -> LoopStatus:
        return max(loops, key=lambda loop: (self._measure(loop), loop.since_poll))


POLICIES: dict[str, Policy] = {
    "round-robin": _Largest(lambda loop: 0.0),
    "max-age": _Largest(lambda loop: loop.age),
    "max-error": _Largest(lambda loop: loop.error),
}


def _parse_policy(value: object) -> object:
    if isinstance(value, str):
        if (name := fold_case(value)) not in POLICIES:
            raise ScenarioError(f"{shown(value)} is unknown; {suggest(value, POLICIES)}")
        return name
    if isinstance(value, type):
        raise ScenarioError(f"{value.__name__} is a class; give an instance, {value.__name__}()")
    if not callable(getattr(value, "choose", None)):
        raise ScenarioError(
            f"{shown(value)} does not fit; give one of {', '.join(POLICIES)}, or an object with "
            "the method choose(time, loops)"
        )
    return value


class CentralScheduler(Settings):
    """Polls one of the loops whose trigger is "polled" in each `period`.

    Example: `{"period": "10 ms", "policy": "max-age", "poll_bytes": 1}`.
    """

    period: PositiveTime
    """Seconds from one poll to the next."""
    policy: Annotated[SkipValidation[str | Policy], BeforeValidator(_parse_policy)] = "round-robin"
    """One of "round-robin", "max-age" and "max-error", or an object with `choose(time, loops)`."""
    offset: Time = 0.0
    """The time of the first poll, in seconds."""
    poll_bytes: Natural | None = None
    """The payload of a poll, which then travels on the network. By default polls take no time."""
    station: Name = "scheduler"
    """The station that sends the polls."""
