"""Event triggers. x is what the sensor measures, from its equilibrium, and e = x̂ − x."""

import math
from abc import abstractmethod
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import NonNegative, Positive, PositiveTime, Time
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees
from ncs_sim.equations.expressions import Expr, minus, names, substitute, total
from ncs_sim.equations.parser import NEIGHBOURS, parse
from ncs_sim.integrators.events.rule import EventRule, RuleState
from ncs_sim.systems.model import Model
from ncs_sim.triggers.agent_rule import neighbours_names
from ncs_sim.triggers.base import Timing, TriggerSettings
from ncs_sim.triggers.context import LoopContext


def _signals(model: Model) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return names("y", len(model.measured)), names("sent", len(model.measured))


def _squared_distance(left: tuple[Expr, ...], right: tuple[Expr, ...]) -> Expr:
    return total([("^", difference, 2.0) for difference in map(minus, left, right)])


def _squares(model: Model) -> tuple[Expr, Expr]:
    """|e|² and |x|²."""
    now, sent = _signals(model)
    return _squared_distance(sent, now), _squared_distance(now, model.measured_at_equilibrium)


def _rounding(model: Model) -> float:
    """An |e|² that is only rounding, and must not fire a relative rule at the equilibrium."""
    return 1e-280 + (1e-9 * min(math.hypot(*model.measured_at_equilibrium), 1e100)) ** 2


class EventTrigger(TriggerSettings):
    """The keys that all event triggers share."""

    timing: ClassVar[Timing] = "event"

    check_period: PositiveTime | None = None
    """The time between two checks of the rule, in seconds. Without it the rule is watched
    continuously, and each event is located to the picosecond."""
    min_interval: Time = 0.0
    """The least time between two samples, in seconds. An earlier event waits for it."""
    max_interval: PositiveTime | None = None
    """The longest time between two samples, in seconds. By default there is no limit."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_interval is not None and self.max_interval < self.min_interval:
            raise ScenarioError(
                f"{self.max_interval:g} s is below min_interval = {self.min_interval:g} s; "
                "raise it",
                "max_interval",
            )
        return self

    @abstractmethod
    def _margin(self, loop: LoopContext) -> Expr: ...

    def _states(self, loop: LoopContext) -> tuple[RuleState, ...]:
        return ()

    def shortest_interval(self, loop: LoopContext) -> float | None:
        least = max(self.min_interval, self.check_period or 0.0)
        return min(least, self.max_interval or least) or None

    def start(self, loop: LoopContext) -> EventRule:
        return loop.shared("rule", lambda: self._rule(loop))

    def _rule(self, loop: LoopContext) -> EventRule:
        return EventRule(
            self._margin(loop),
            len(loop.program.model.measured),
            self._states(loop),
            self.check_period,
            self.min_interval,
            self.max_interval,
            quadratic=not isinstance(self, EtcRule),
        )


class _Relative(EventTrigger):
    sigma: Positive | None = None
    """The error that is allowed, as a share of |x|. The default is half of what the small-gain
    theorem allows the linearised loop, or 0.05 if it allows nothing."""

    def _margin(self, loop: LoopContext) -> Expr:
        model, sigma = loop.program.model, self.sigma
        if sigma is None:
            # Half of what the small-gain theorem allows the linearised loop.
            gain = loop.scales.error_gain
            sigma = 0.05 if gain is None else 0.5 / max(gain, 1.0)
        error, size = _squares(model)
        return minus(error, ("+", ("*", min(sigma, 1e100) ** 2, size), _rounding(model)))


class EtcRelative(_Relative):
    """Samples when the error since the last sample reaches a share of the state: |e| ≥ sigma·|x|.

    Example: `EtcRelative(sigma=0.05, min_interval="1 ms")`.
    """

    kind: Literal["etc-relative"] = "etc-relative"


class EtcDynamic(_Relative):
    """Girard's rule: with g = sigma²|x|² − |e|² and η' = −decay·η + g, it fires at η + θg ≤ 0.

    The state η saves up what the relative rule has left unused, so samples come later.
    Example: `EtcDynamic(sigma=0.05, decay=2, theta=0.3)`.
    """

    kind: Literal["etc-dynamic"] = "etc-dynamic"
    decay: Positive | None = None
    """How fast η leaks away, in 1/s. The default is the rate of the loop's slowest pole."""
    theta: NonNegative | None = None
    """The weight of the present error, in seconds; a large one gives the relative rule. The
    default is a tenth of the loop's shortest time constant."""

    def _margin(self, loop: LoopContext) -> Expr:
        theta = 0.1 / loop.scales.fastest if self.theta is None else self.theta
        return minus(("*", theta, super()._margin(loop)), "eta0")

    def _states(self, loop: LoopContext) -> tuple[RuleState, ...]:
        rate, decay = ("neg", super()._margin(loop)), self.decay or loop.scales.slowest
        # A least interval may have overdrawn η.
        return (RuleState(0.0, rate, decay, reset=("max", "eta0", 0.0)),)


def default_delta(loop: LoopContext) -> float:
    """An error that moves the loop by about a tenth of its initial distance from rest."""
    program, model = loop.program, loop.program.model
    try:
        first = dict(zip(model.commands, model.first_commands, strict=True))
        measure = compile_trees(substitute(model.measured.values(), first), "t", model.states)
        sizes = [math.dist(measure(0.0, model.x0), model.measured_at_equilibrium)]
        times = np.linspace(0, to_seconds(program.end), 200).tolist()
        if model.reference_trees:
            sizes += [math.hypot(*model.reference_at(t)) for t in times]
    except MATH_ERRORS:
        sizes = [1.0]
    return 0.1 * (max(sizes) or 1.0) / max(loop.scales.error_gain or 10.0, 2.0)


class EtcDelta(EventTrigger):
    """Send on delta: samples when the error since the last sample reaches |e| ≥ delta.

    Example: `EtcDelta(delta=0.01, max_interval="1 s")`.
    """

    kind: Literal["etc-delta"] = "etc-delta"
    delta: Positive | None = None
    """The error that is allowed, in the units of the measured signals. The default moves the loop
    by about a tenth of its first distance from rest."""

    def _margin(self, loop: LoopContext) -> Expr:
        delta = min(self.delta or default_delta(loop), 1e100)
        # The factor lets an error that equals delta, up to rounding, fire the rule.
        return minus(_squares(loop.program.model)[0], delta**2 * (1 - 1e-13))


class EtcRule(EventTrigger):
    """Fires when `rule`, a comparison, becomes true.

    It may use each measured signal q and its last sample q_hat, norm_e, norm_x, t, elapsed (the
    time since the last sample) and the plant's parameters.
    An agent's rule may also sum over its neighbours, as its law does.
    Example: `EtcRule(rule="abs(q - q_hat) > 0.1 or elapsed > 2")`.
    """

    kind: Literal["etc-rule"] = "etc-rule"
    rule: str = "norm_e > 0.05*norm_x"
    """The condition under which to sample. Times in it are in seconds."""

    def check(self, model: Model) -> None:
        self.margin_for(model)

    def margin_for(self, model: Model) -> Expr:
        (now, sent), (error, size) = _signals(model), _squares(model)
        scope: dict[str, Expr] = {"t": "t", "elapsed": "elapsed"}
        size = ("+", size, 400 * _rounding(model))
        scope |= {"norm_e": ("sqrt", error), "norm_x": ("sqrt", size), **model.plant.parameters}
        scope |= {f"{name}_hat": tree for name, tree in zip(model.measured, sent, strict=True)}
        scope = neighbours_names(model) | scope | dict(zip(model.measured, now, strict=True))
        return parse(self.rule, scope, "rule", True, [NEIGHBOURS] if model.neighbourhood else [])

    def _margin(self, loop: LoopContext) -> Expr:
        return self.margin_for(loop.program.model)
