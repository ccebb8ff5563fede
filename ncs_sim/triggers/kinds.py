"""Every trigger kind, and what the layers above ask of any of them."""

from typing import Annotated, Any

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import by_kind
from ncs_sim.systems.model import Model
from ncs_sim.triggers.context import EventRule, LoopContext, Sampler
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

_PREDICTING = (DynamicStc, StcLinear, StcLipschitz)


def kind_of(trigger: Any) -> str:
    return trigger.kind if isinstance(trigger, TRIGGERS) else type(trigger).__name__


def is_self_triggered(trigger: Any) -> bool:
    return isinstance(trigger, _PREDICTING) or hasattr(trigger, "next_interval")


def is_event_triggered(trigger: Any) -> bool:
    return not (is_self_triggered(trigger) or isinstance(trigger, Periodic | Polled))


def is_polled(trigger: Any) -> bool:
    return isinstance(trigger, Polled)


def check_trigger(trigger: Any, model: Model, observed: bool = False) -> None:
    """The quick checks of a trigger against its loop."""
    if not isinstance(trigger, TRIGGERS):
        check_own(trigger)
    if isinstance(trigger, EtcRule):
        trigger.margin_for(model)
    if (
        isinstance(trigger, _PREDICTING)
        and not observed
        and (obstacle := prediction_obstacle(model))
    ):
        raise ScenarioError(
            f"{kind_of(trigger)!r} cannot be used: {obstacle}; use 'periodic' or an 'etc-' kind",
            "kind",
        )


def prediction_obstacle(model: Model) -> str:
    """Why the loop's future cannot be predicted from a sample, if it cannot."""
    if model.is_sampled_data:
        return "a discrete-time controller has no model between samples"
    if not model.control.measures_state:
        return "the sensor measures outputs, not the whole state"
    return ""


def start(trigger: Any, loop: LoopContext) -> Sampler | EventRule | None:
    """The mechanism for one copy of a loop in one run."""
    running = trigger.start(loop) if isinstance(trigger, TRIGGERS) else start_own(trigger)
    if hasattr(running, "next_interval") and not hasattr(running, "promised"):
        running.promised, running.update_memory = (lambda state: None), int
    return running


def shortest_interval(trigger: Any, loop: LoopContext) -> float | None:
    """The least time between two samples, in seconds; None if there is no such bound."""
    if isinstance(trigger, Periodic):
        return trigger.period_for(loop)
    if isinstance(trigger, DynamicStc) and loop.certificate is not None:
        return loop.certificate.fallback_interval
    least = getattr(trigger, "min_interval", None) or 0.0
    if is_event_triggered(trigger):
        least = max(least, getattr(trigger, "check_period", None) or 0.0)
        least = min(least, getattr(trigger, "max_interval", None) or least)
    return least or None
