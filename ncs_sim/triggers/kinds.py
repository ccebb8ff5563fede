"""Every trigger kind, and what the layers above ask of any of them."""

from dataclasses import dataclass
from typing import Annotated, Any

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import by_kind
from ncs_sim.core.streams import Streams
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.systems.model import Model
from ncs_sim.triggers.base import Mechanism, Timing
from ncs_sim.triggers.context import LoopContext, Sampler
from ncs_sim.triggers.custom import check_own, start_own
from ncs_sim.triggers.dynamic_stc import DynamicStc, StcFallback, StcFir, StcIir, StcReference
from ncs_sim.triggers.event import EtcDelta, EtcDynamic, EtcRelative, EtcRule
from ncs_sim.triggers.periodic import Periodic
from ncs_sim.triggers.polling import Polled
from ncs_sim.triggers.static_stc import StcLinear, StcLipschitz

TRIGGERS = (
    *(Periodic, StcFir, StcIir, StcReference, StcFallback, StcLipschitz, StcLinear),
    *(EtcRelative, EtcDelta, EtcDynamic, EtcRule, Polled),
)
Trigger = Annotated[
    Any, by_kind(*TRIGGERS, default="periodic", methods=("next_interval", "margin"))
]
"""A field that holds the settings of one of the TRIGGERS, or a user's own object."""

_ONLY_OUTPUTS = "the sensor measures outputs, not the whole state"


@dataclass(frozen=True)
class _Own:
    """A user's object, as a Mechanism."""

    trigger: object
    predicts = False

    @property
    def timing(self) -> Timing:
        return "self" if hasattr(self.trigger, "next_interval") else "event"

    def check(self, model: Model) -> None:
        check_own(self.trigger)

    def shortest_interval(self, loop: LoopContext) -> float | None:
        least: float = getattr(self.trigger, "min_interval", None) or 0.0
        if self.timing == "event":
            least = max(least, watch_period(self.trigger) or 0.0)
            least = min(least, getattr(self.trigger, "max_interval", None) or least)
        return least or None


def _mechanism(trigger: object) -> Mechanism:
    return trigger if isinstance(trigger, TRIGGERS) else _Own(trigger)


def kind_of(trigger: object) -> str:
    return trigger.kind if isinstance(trigger, TRIGGERS) else type(trigger).__name__


def is_self_triggered(trigger: object) -> bool:
    return _mechanism(trigger).timing == "self"


def is_event_triggered(trigger: object) -> bool:
    return _mechanism(trigger).timing == "event"


def is_polled(trigger: object) -> bool:
    return _mechanism(trigger).timing == "polled"


def watch_period(trigger: object) -> float | None:
    """Seconds between an event trigger's checks, or 0 if it never rests; None for other kinds."""
    if not is_event_triggered(trigger):
        return None
    return getattr(trigger, "check_period", None) or 0.0


def shortest_interval(trigger: object, loop: LoopContext) -> float | None:
    """The least time between two samples, in seconds; None if there is no such bound."""
    return _mechanism(trigger).shortest_interval(loop)


def check_trigger(trigger: object, model: Model, observed: bool, coupling: str) -> None:
    """The quick checks of a trigger against its loop, which may have an observer or a coupling."""
    mechanism = _mechanism(trigger)
    mechanism.check(model)
    model.check_period(trigger.stated_period(model) if isinstance(trigger, Periodic) else None)
    if not mechanism.predicts:
        return
    if coupling:
        obstacle = f"it predicts the loop from its own model, but {coupling}"
    else:
        obstacle = "" if observed else prediction_obstacle(model)
    if obstacle:
        remedy = "use 'periodic' or an 'etc-' kind"
        if obstacle == _ONLY_OUTPUTS and isinstance(trigger, DynamicStc):
            remedy = f'give a linear plant\'s sensor observer = "kalman", or {remedy}'
        raise ScenarioError(f"{kind_of(trigger)!r} cannot be used: {obstacle}; {remedy}", "kind")


def prediction_obstacle(model: Model) -> str:
    """Why the loop's future cannot be predicted from a sample, if it cannot."""
    if model.obstacle:
        return model.obstacle
    if model.is_sampled_data:
        return (
            "a discrete-time controller, or one with a memory in Python, has no model between "
            "samples"
        )
    if not model.control.measures_state:
        return _ONLY_OUTPUTS
    return ""


def start(
    trigger: object, loop: LoopContext, name: str, streams: Streams
) -> Sampler | EventRule | None:
    """What runs in the copy `name` of a loop. A polled loop needs nothing."""
    if isinstance(trigger, TRIGGERS):
        return trigger.start(loop)
    return start_own(
        trigger, name, streams.arrays("trigger", name), len(loop.program.model.measured)
    )
