"""Users' own triggers: any object with `next_interval` or `margin`."""

import math
import numbers
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, UserCodeError, shown, under
from ncs_sim.core.matrices import Array, parse_vector
from ncs_sim.core.memory import Original, name_of
from ncs_sim.equations.callables import Signature, wrap
from ncs_sim.equations.expressions import Expr, call, names
from ncs_sim.equations.fields import check_count
from ncs_sim.integrators.events.rule import EventRule, RuleState
from ncs_sim.systems.ode import State
from ncs_sim.systems.own import blamed, own_copy
from ncs_sim.triggers.context import Sampler

_NO_MEMORY = "give the trigger a continuous state, with state0 and rate"


@runtime_checkable
class _SelfTrigger(Protocol):
    def next_interval(self, time: float, state: Array) -> object: ...


def _seconds(trigger: object, key: str) -> float | None:
    value = getattr(trigger, key, None)
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= limits.SECONDS):
        raise ScenarioError(f"{shown(value)} does not fit; give a number of seconds", key)
    return float(value)


def _first_state(trigger: object) -> State:
    """An event trigger's continuous state at the start; empty if it has none."""
    given = getattr(trigger, "state0", None)
    if given is None or not callable(getattr(trigger, "rate", None)):
        return ()
    with under("state0"):
        check_count(len(state := parse_vector(given)))
    return state


def check_own(trigger: object) -> None:
    for key in ("check_period", "min_interval", "max_interval"):
        _seconds(trigger, key)
    if not isinstance(trigger, _SelfTrigger):
        _event_rule(trigger, 0)


class _OwnSampler(Sampler):
    def __init__(self, trigger: _SelfTrigger, name: str, original: Original) -> None:
        self._trigger, self._name, self._original = trigger, name, original
        # The network's analysis relies on the least interval, so it is enforced.
        self._least = _seconds(trigger, "min_interval") or 0.0
        self._most = _seconds(trigger, "max_interval") or math.inf

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        where = f" at t = {time:g} s in {self._name!r}"
        with blamed(self._trigger, "next_interval", "trigger", where):
            interval = self._trigger.next_interval(time, np.array(state))
        self._original.check()
        if not isinstance(interval, numbers.Real) or not float(interval) >= 0:
            raise UserCodeError(
                f"{name_of(self._trigger)}.next_interval returned {shown(interval)}{where}; "
                "return a positive number of seconds",
                "trigger",
            )
        return max(min(float(interval), self._most), self._least)


def _method(trigger: object, name: str, signature: Signature, count: int) -> tuple[Expr, ...]:
    wrapped, operands = wrap(getattr(trigger, name), [signature], count, name)
    wrapped.key = "trigger"
    return call(wrapped.forbid_memory(_NO_MEMORY), operands, count)


def _event_rule(trigger: object, signals: int) -> EventRule:
    first = _first_state(trigger)
    arguments: Signature = {
        "t": "t",
        "now": [*names("y", signals)],
        "sent": [*names("sent", signals)],
    }
    states: tuple[RuleState, ...] = ()
    if order := len(first):
        arguments = {**arguments, "state": [*names("eta", order)]}
        rates = _method(trigger, "rate", arguments, order)
        resets: Sequence[Expr | None] = [None] * order
        if callable(getattr(trigger, "reset", None)):
            without_sent = {name: trees for name, trees in arguments.items() if name != "sent"}
            resets = _method(trigger, "reset", without_sent, order)
        states = tuple(RuleState(first[k], rates[k], reset=resets[k]) for k in range(order))
    return EventRule(
        margin=_method(trigger, "margin", arguments, 1)[0],
        signals=signals,
        states=states,
        check_period=_seconds(trigger, "check_period"),
        min_interval=_seconds(trigger, "min_interval") or 0.0,
        max_interval=_seconds(trigger, "max_interval"),
    )


def start_own(
    trigger: object, name: str, random: np.random.Generator, signals: int
) -> Sampler | EventRule:
    """What runs in the copy `name` of a loop, whose sensor measures so many `signals`."""
    own = own_copy(trigger, name, random, "trigger")
    if isinstance(own, _SelfTrigger):
        # Triggers may mean to share a global, to take turns.
        return _OwnSampler(own, name, Original(trigger, "trigger", refuse=False))
    return _event_rule(own, signals)
