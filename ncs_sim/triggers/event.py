"""Event triggers. x is what the sensor measures, from its equilibrium, and e = x̂ − x."""

import math
from abc import abstractmethod
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import NonNegative, Positive, PositiveTime, Time
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees
from ncs_sim.equations.expressions import UNSMOOTH, Expr, minus, names, total, uses
from ncs_sim.equations.parser import parse
from ncs_sim.systems.model import Model
from ncs_sim.triggers.context import EventRule, LoopContext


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


class EventTrigger(Settings):
    """Without a `check_period` the rule is watched continuously."""

    check_period: PositiveTime | None = None
    min_interval: Time = 0.0
    max_interval: PositiveTime | None = None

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

    def _memory(self, loop: LoopContext) -> tuple[float, float] | None:
        return None

    def start(self, loop: LoopContext) -> EventRule:
        return loop.shared("rule", lambda: self._rule(loop))

    def _rule(self, loop: LoopContext) -> EventRule:
        model, systems = loop.program.model, loop.program.systems.values()
        trees, arguments = [self._margin(loop)], ("t", "elapsed", *_signals(model))
        path = [*model.measured.values(), *(rate for system in systems for rate in system.rates)]
        return EventRule(
            compile_trees(trees, *arguments),
            compile_trees(trees, *arguments, vector=True),
            self.check_period,
            self.min_interval,
            self.max_interval,
            self._memory(loop),
            quadratic=not isinstance(self, EtcRule),
            smooth=not uses(UNSMOOTH, *trees, *path),
        )


class _Relative(EventTrigger):
    sigma: Positive | None = None

    def _margin(self, loop: LoopContext) -> Expr:
        model, sigma = loop.program.model, self.sigma
        if sigma is None:
            # Half of what the small-gain theorem allows the linearised loop.
            gain = loop.scales.error_gain
            sigma = 0.05 if gain is None else 0.5 / max(gain, 1.0)
        error, size = _squares(model)
        return minus(error, ("+", ("*", min(sigma, 1e100) ** 2, size), _rounding(model)))


class EtcRelative(_Relative):
    """Fires at |e| ≥ sigma·|x|."""

    kind: Literal["etc-relative"] = "etc-relative"


class EtcDynamic(_Relative):
    """Girard's rule: with g = sigma²|x|² − |e|² and η' = −decay·η + g, it fires at η + θg ≤ 0."""

    kind: Literal["etc-dynamic"] = "etc-dynamic"
    decay: Positive | None = None
    theta: NonNegative | None = None

    def _memory(self, loop: LoopContext) -> tuple[float, float]:
        theta = 0.1 / loop.scales.fastest if self.theta is None else self.theta
        return self.decay or loop.scales.slowest, theta


def default_delta(loop: LoopContext) -> float:
    """An error that moves the loop by about a tenth of its initial distance from rest."""
    program, model = loop.program, loop.program.model
    try:
        sizes = [math.dist(program.measure(0.0, model.x0), model.measured_at_equilibrium)]
        times = np.linspace(0, program.end / 1e12, 200).tolist()
        sizes += [math.hypot(*program.reference(t)) for t in times]
    except MATH_ERRORS:
        sizes = [1.0]
    return 0.1 * (max(sizes) or 1.0) / max(loop.scales.error_gain or 10.0, 2.0)


class EtcDelta(EventTrigger):
    """Send on delta: fires at |e| ≥ delta."""

    kind: Literal["etc-delta"] = "etc-delta"
    delta: Positive | None = None

    def _margin(self, loop: LoopContext) -> Expr:
        delta = min(self.delta or default_delta(loop), 1e100)
        # The factor lets an error that equals delta, up to rounding, fire the rule.
        return minus(_squares(loop.program.model)[0], delta**2 * (1 - 1e-13))


class EtcRule(EventTrigger):
    """Fires when `rule`, a comparison, becomes true.

    It may use each measured signal q and its last sample q_hat, norm_e, norm_x, t, elapsed (the
    time since the last sample) and the plant's parameters.
    """

    kind: Literal["etc-rule"] = "etc-rule"
    rule: str = "norm_e > 0.05*norm_x"

    def margin_for(self, model: Model) -> Expr:
        (now, sent), (error, size) = _signals(model), _squares(model)
        scope: dict[str, Expr] = {"t": "t", "elapsed": "elapsed"}
        size = ("+", size, 400 * _rounding(model))
        scope |= {"norm_e": ("sqrt", error), "norm_x": ("sqrt", size), **model.plant.parameters}
        scope |= {f"{name}_hat": tree for name, tree in zip(model.measured, sent, strict=True)}
        return parse(self.rule, scope | dict(zip(model.measured, now, strict=True)), "rule", True)

    def _margin(self, loop: LoopContext) -> Expr:
        return self.margin_for(loop.program.model)
