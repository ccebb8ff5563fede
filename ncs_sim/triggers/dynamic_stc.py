"""Dynamic self-triggered control, after Hertneck and Allgöwer (arXiv 2111.04347).

Each mechanism keeps a memory η of past values of V, which gives a bound C. The next interval is
the longest for which the certificate proves V(t) ≤ e^(−decay·t)·C, or else the fall-back.
"""

from collections.abc import Sequence
from math import exp, inf, nan
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.family import Estimator, Promise
from ncs_sim.certificates.start import starts_at_rest
from ncs_sim.core.clock import floor_to_tick
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import AnyCase
from ncs_sim.core.units import Count, Positive, PositiveTime
from ncs_sim.triggers.base import TriggerSettings
from ncs_sim.triggers.context import LoopContext, Sampler
from ncs_sim.triggers.memories import Filter, Memory, MovingAverage

# C never falls below this, so a loop at rest takes its longest interval.
_AT_REST = 1e-250
NO_PROMISE = Promise(inf, 0.0, inf)


class DynamicSampler(Sampler):
    """The running trigger of one copy of a loop. The certificate's rule is Algorithm 2.

    `warm_up` is for a loop whose input before the first command lies outside the proof. Its
    first interval is then the shortest, and the proof takes over at its second sample.
    """

    value: float
    """Ṽ at the latest sample: V, and under delay a weight on the error of the sample before."""
    bound: float
    """The memory's C at the latest sample; 0 if there is no memory."""

    def __init__(self, trigger: "DynamicStc", certificate: Certificate, warm_up: bool = False):
        self._trigger, self._certificate = trigger, certificate
        self._decay = trigger.decay or certificate.decay
        rule = certificate.proof.rule(self._decay)
        assert rule is not None
        self._rule = rule
        self._lowest = max(certificate.c_w or 0.0, _AT_REST)
        self._highest = certificate.c_max or inf
        self._warm_up = warm_up
        self._memory: Memory | None = None
        self._time: float | None = None
        self.value, self.bound = nan, 0.0

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        """Seconds from this sample to the deadline for the next."""
        self.value = self._rule.measure(time, state)
        if self._warm_up:
            self._warm_up = False
            return floor_to_tick(min(self._rule.choose(0.0), self._certificate.fallback_interval))
        if self._time is None:
            self._time = time
            self._memory = self._trigger.memory(self.value, self._lowest, self._highest)
        if self._memory is not None:
            self._memory.age(exp(self._decay * (self._time - time)))
            bound, lowest, highest = self._memory.bound(self.value), self._lowest, self._highest
            self.bound = lowest if bound < lowest else highest if bound > highest else bound
        self._time = time
        return floor_to_tick(self._rule.choose(self.bound))

    def update_memory(self) -> None:
        if self._memory is not None:
            self._memory.remember(self.value)

    def promised(self, true_state: Sequence[float]) -> Promise:
        """What the audit may expect of the interval that was just chosen."""
        promise = self._rule.promise(true_state)
        return NO_PROMISE if self._time is None else promise

    @property
    def estimate(self) -> tuple[float, ...]:
        assert isinstance(self._rule, Estimator)
        return self._rule.estimate


class DynamicStc(TriggerSettings):
    """What the four mechanisms share."""

    predicts: ClassVar[bool] = True

    decay: Positive | None = None
    """The rate, in 1/s, at which the memory ages: the paper's ε_ref. By default it is a fifth of
    the fastest decay of V that can be proved, and at least the fall-back's ε."""
    fallback: PositiveTime | None = None
    """Seconds to which the fall-back interval is cut. A shorter one controls better, and costs
    more samples. Longer intervals are still taken where the memory allows them."""
    at: Annotated[Literal["sensor", "controller"], AnyCase] = "sensor"
    """Where the next interval is chosen. From the controller, the wake-up travels back with the
    command, and a sensor that hears nothing wakes after the shortest fall-back."""

    def shortest_interval(self, loop: LoopContext) -> float | None:
        return None if loop.certificate is None else loop.certificate.fallback_interval

    def start(self, loop: LoopContext) -> DynamicSampler:
        """A fresh sampler for one copy of a loop that has a certificate."""
        certificate = loop.certificate
        assert certificate is not None
        late = certificate.max_delay > 0
        warm_up = late and not starts_at_rest(loop.program.model, certificate.proof.claim)
        return DynamicSampler(self, certificate, warm_up)

    def memory(self, first: float, c_w: float, c_max: float) -> Memory | None:
        """A fresh memory, given V at the first sample and the levels between which C is kept."""
        return None


class StcFir(DynamicStc):
    """C is the mean of the last `window` values of V, each discounted by its age."""

    kind: Literal["stc-fir"] = "stc-fir"
    """Names this trigger."""
    window: Annotated[Count, Field(le=10_000)] = 21
    """How many samples are averaged, the present one included: the paper's m."""

    def memory(self, first: float, c_w: float, c_max: float) -> Memory:
        return MovingAverage(self.window, first)


class StcIir(DynamicStc):
    """C = η, and η becomes e^(−decay·interval)·(r1·η + r2·V). One weight alone fixes the other."""

    kind: Literal["stc-iir"] = "stc-iir"
    """Names this trigger."""
    r1: Annotated[Positive, Field(lt=1)] | None = None
    """The weight of the old memory, between 0 and 1. By default it is 1 − r2."""
    r2: Annotated[Positive, Field(lt=1)] | None = None
    """The weight of the new value of V. By default it is 1 − r1, or 0.1 if neither is given."""

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.r1 and self.r2 and self.r1 + self.r2 > 1:
            raise ScenarioError(
                f"r1 + r2 = {self.r1:g} + {self.r2:g} is above 1, so the filter would grow; "
                "lower one of them",
                "r2",
            )
        return self

    def memory(self, first: float, c_w: float, c_max: float) -> Memory:
        r1 = self.r1 or 1 - (self.r2 or 0.1)
        return Filter(first, r1, self.r2 or 1 - r1)


class StcReference(DynamicStc):
    """C falls exponentially from the first V, to c_w in the local variant."""

    kind: Literal["stc-reference"] = "stc-reference"
    """Names this trigger."""

    def memory(self, first: float, c_w: float, c_max: float) -> Memory:
        return Filter(max(min(first, c_max) - c_w, 0.0), 1.0, 0.0, c_w)


class StcFallback(DynamicStc):
    """Always the fall-back: periodic if global, and that of the state's level if local."""

    kind: Literal["stc-fallback"] = "stc-fallback"
    """Names this trigger."""
