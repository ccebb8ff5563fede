"""Dynamic self-triggered control, after Hertneck and Allgöwer (arXiv 2111.04347).

Each mechanism keeps a memory η of past values of V, which gives a bound C. The next interval is
the longest for which the certificate proves V(t) ≤ e^(−decay·t)·C, or else the fall-back.
"""

from collections.abc import Sequence
from itertools import accumulate
from math import exp, floor, inf, nan
from typing import Annotated, Any, Literal, Protocol, Self

from pydantic import Field, model_validator

from ncs_sim.certificates.hybrid.certificate import Certificate
from ncs_sim.certificates.hybrid.rule import HUGE, TINY, Promise, rule_for
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import Count, Positive

# C never falls below this, so a loop at rest takes its longest interval.
_AT_REST = 1e-250


class Memory(Protocol):
    def bound(self, value: float, discount: float) -> float:
        """Age η by `discount` = e^(−decay·elapsed), give C, and remember V = `value`."""


class _Window:
    """The mean of the last `window` discounted values.

    It is a queue of two stacks, so that no sum is ever subtracted from: V may fall by hundreds
    of orders of magnitude.
    """

    __slots__ = ("ages", "new", "new_sum", "old_scale", "old_sums", "window")

    def __init__(self, window: int, first: float) -> None:
        self.window = window
        self.old_sums = [first * count for count in range(1, window)]
        self.old_scale, self.new_sum = 1.0, 0.0
        self.new: list[float] = []
        self.ages: list[float] = []

    def bound(self, value: float, discount: float) -> float:
        self.new.append(value)
        self.ages.append(discount)
        total = self.new_sum = self.new_sum * discount + value
        if self.old_sums:
            self.old_scale *= discount
            return (total + self.old_scale * self.old_sums.pop()) / self.window
        scale, aged = 1.0, []
        for _ in range(self.window - 1):
            aged.append(scale * self.new.pop())
            scale *= self.ages.pop()
        self.old_sums, self.old_scale, self.new_sum = list(accumulate(aged)), 1.0, 0.0
        self.new, self.ages = [], []
        return total / self.window


class _Filter:
    """C = offset + η, after which η becomes r1·η + r2·V."""

    __slots__ = ("eta", "offset", "r1", "r2")

    def __init__(self, eta: float, r1: float, r2: float, offset: float = 0.0) -> None:
        self.eta, self.r1, self.r2, self.offset = eta, r1, r2, offset

    def bound(self, value: float, discount: float) -> float:
        eta = self.eta * discount
        self.eta = self.r1 * eta + self.r2 * value
        return self.offset + eta


class DynamicSampler:
    """The running trigger of one loop."""

    __slots__ = (
        *("_rule", "_equilibrium", "_held", "_held_value", "_local", "_started", "_memory"),
        *("_decay", "_time", "_lowest", "_highest", "promise", "_settings"),
    )

    promise: Promise
    """(value, ε, level): after the latest sample, V(t) ≤ e^(−εt)·value + θ²∫e^(−ε(t−s))|w|²ds,
    and V stays within `level`, which is inf if global and NaN if the state was outside."""

    def __init__(self, settings: "DynamicStc", certificate: Certificate) -> None:
        self._settings = settings
        self._decay = settings.decay or certificate.decay
        self._rule = rule_for(certificate, self._decay)
        self._equilibrium = certificate.equilibrium
        self._local = certificate.c_max is not None
        self._lowest = max(certificate.c_w or 0.0, _AT_REST)
        self._highest = certificate.c_max or inf
        self._started = False
        self._memory: Memory | None = None
        self._time = 0.0
        # The input before the first sample stands for a sample of the equilibrium.
        self._held: Sequence[float] = certificate.equilibrium
        self._held_value = 0.0
        self.promise = nan, nan, nan

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        """Seconds from this sample to the deadline for the next, in whole picoseconds."""
        rule = self._rule
        value = rule.lyapunov(state, self._equilibrium) + TINY
        error = held_value = 0.0
        if rule.storage is not None:
            error, held_value = rule.storage(state, self._held), self._held_value
            self._held, self._held_value = state, value
        level = rule.locate(value, held_value, error) if self._local else 0
        total = value + rule.levels[level][1] * error
        if not total < HUGE:
            total, level = HUGE, -1

        if not self._started:
            self._started, self._time = True, time
            self._memory = self._settings._memory(total, self._lowest, self._highest)
        bound = 0.0
        if self._memory is not None:
            bound = self._memory.bound(total, exp(self._decay * (self._time - time)))
            self._time = time
            if bound < self._lowest:
                bound = self._lowest
            elif bound > self._highest:
                bound = self._highest

        if level < 0:
            interval, self.promise = rule.outside(value, error)
        else:
            interval, self.promise = rule.choose(level, value, error, bound)
        return floor(interval * 1e12) / 1e12


class DynamicStc(Settings):
    """What the four mechanisms share."""

    decay: Positive | None = None
    """The paper's ε_ref in 1/s. By default a fifth of the fastest decay of V that can be proved,
    and at least the fall-back's ε."""

    def start(self, loop: Any) -> DynamicSampler:
        """A fresh sampler for `loop.certificate`."""
        return DynamicSampler(self, loop.certificate)

    def _memory(self, first: float, c_w: float, c_max: float) -> Memory | None:
        """The memory, given V at the first sample."""
        return None


class StcFir(DynamicStc):
    """C is the mean of the last `window` values of V, each discounted by its age."""

    kind: Literal["stc-fir"] = "stc-fir"
    window: Annotated[Count, Field(le=10_000)] = 21

    def _memory(self, first: float, c_w: float, c_max: float) -> Memory:
        return _Window(self.window, first)


class StcIir(DynamicStc):
    """C = η, and η becomes e^(−decay·interval)·(r1·η + r2·V). One weight alone fixes the other."""

    kind: Literal["stc-iir"] = "stc-iir"
    r1: Annotated[Positive, Field(lt=1)] | None = None
    r2: Annotated[Positive, Field(lt=1)] | None = None

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.r1 and self.r2 and self.r1 + self.r2 > 1:
            raise ScenarioError(
                f"r1 + r2 = {self.r1:g} + {self.r2:g} is above 1, so the filter would grow; "
                "lower one of them",
                "r2",
            )
        return self

    def _memory(self, first: float, c_w: float, c_max: float) -> Memory:
        r1 = self.r1 or 1 - (self.r2 or 0.1)
        return _Filter(first, r1, self.r2 or 1 - r1)


class StcReference(DynamicStc):
    """C falls exponentially from the first V, to c_w in the local variant."""

    kind: Literal["stc-reference"] = "stc-reference"

    def _memory(self, first: float, c_w: float, c_max: float) -> Memory:
        return _Filter(max(min(first, c_max) - c_w, 0.0), 1.0, 0.0, c_w)


class StcFallback(DynamicStc):
    """Always the fall-back: periodic if global, and that of the state's level if local."""

    kind: Literal["stc-fallback"] = "stc-fallback"
