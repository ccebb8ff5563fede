"""Users' own triggers: any object with `next_interval` or `margin`."""

import copy
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.matrices import Array
from ncs_sim.triggers.context import EventRule, Sampler


def check_own(trigger: Any) -> None:
    for key in ("check_period", "min_interval", "max_interval"):
        value = getattr(trigger, key, None)
        if value is not None and not (
            isinstance(value, numbers.Real) and 0 <= float(value) <= limits.SECONDS
        ):
            raise ScenarioError(f"{shown(value)} does not fit; give a number of seconds", key)


class _OwnSampler:
    def __init__(self, trigger: Any) -> None:
        self.trigger = trigger
        # The network's analysis relies on the least interval, so it is enforced.
        self._least = getattr(trigger, "min_interval", None) or 0.0
        self._most = getattr(trigger, "max_interval", None) or math.inf

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        interval = self.trigger.next_interval(time, np.array(state))
        if not isinstance(interval, numbers.Real) or not float(interval) >= 0:
            raise ScenarioError(
                f"{type(self.trigger).__name__}.next_interval returned {shown(interval)} at "
                f"t = {time:g} s; return a positive number of seconds",
                "trigger",
            )
        return max(min(float(interval), self._most), self._least)


def start_own(trigger: Any) -> Sampler | EventRule:
    """Each copy of a loop, in each run, gets a copy of the object, so it may keep a memory."""
    trigger = copy.deepcopy(trigger)
    if hasattr(trigger, "next_interval"):
        return _OwnSampler(trigger)

    def margin(t: float, elapsed: float, now: Any, sent: Any) -> tuple[float]:
        return (float(trigger.margin(t, np.array(now), np.array(sent))),)

    def margins(t: Array, elapsed: Array, now: Any, sent: Any) -> tuple[Array]:
        points = np.transpose(np.broadcast_arrays(t, *now))
        return (np.array([margin(point[0], 0.0, point[1:], sent)[0] for point in points]),)

    return EventRule(
        margin,
        margins,
        getattr(trigger, "check_period", None),
        getattr(trigger, "min_interval", None) or 0.0,
        getattr(trigger, "max_interval", None),
    )
