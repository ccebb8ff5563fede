"""Disturbances, references and the weights of the cost."""

from typing import Self

from pydantic import model_validator

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Matrix
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import NonNegative, PositiveTime, Time
from ncs_sim.equations.expressions import Expr
from ncs_sim.equations.fields import Equations, call_function, expect_count, parse_all


class Signal(Settings):
    """Expressions of t, or a function of t; zero outside [start, stop)."""

    signal: Equations | None = None
    start: Time = 0.0
    stop: Time | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise ScenarioError(
                f"{self.stop:g} s is not after start ({self.start:g} s); give a later time", "stop"
            )
        return self

    def trees(self, count: int, each: str, parameters: dict[str, float]) -> tuple[Expr, ...]:
        if self.signal is None:
            return (0.0,) * count
        if callable(self.signal):
            return call_function(self.signal, [{"t": "t"}], count, {"t": self.start}, "signal")
        expect_count(self.signal, count, each, "signal")
        return parse_all(self.signal, {**parameters, "t": "t"}, "signal")


class Reference(Signal):
    """What the first measured signals should follow. A law calls it r, or r1, r2, ..."""

    signal: Equations


class Disturbance(Signal):
    """w = signal + white noise of intensity `noise`. `bound` is a stated limit on |w|."""

    bound: NonNegative | None = None
    noise: Matrix | None = None
    noise_step: PositiveTime | None = None


class Cost(Settings):
    """The weights in the integral of x'Qx + u'Ru."""

    Q: Matrix = (1.0,)
    R: Matrix = (0.0,)
