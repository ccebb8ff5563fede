"""Periodic sampling."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import PositiveTime
from ncs_sim.triggers.context import LoopContext, Sampler
from ncs_sim.triggers.dynamic_stc import StcFallback


class Periodic(Settings):
    """Without a `period` it takes the certified fall-back interval or, where there is none, the
    power of ten below a tenth of the loop's fastest time constant."""

    kind: Literal["periodic"] = "periodic"
    period: PositiveTime | None = None

    def period_for(self, loop: LoopContext) -> float:
        if self.period is not None:
            return self.period
        if loop.certificate is not None:
            return math.floor(loop.certificate.fallback_interval * 1e12) / 1e12
        return max(1e-12, 10.0 ** math.floor(math.log10(0.1 / loop.scales.fastest)))

    def start(self, loop: LoopContext) -> Sampler:
        if loop.certificate is None:
            return _Every(self.period_for(loop))
        return _EveryWithPromise(self.period_for(loop), StcFallback().start(loop))


class _Every:
    def __init__(self, period: float) -> None:
        self._period, self._count, self._last = period, 0, 0
        self._whole = to_seconds(to_ticks(period)) == period

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        if self._whole:
            return self._period
        # A period such as 1/30 s is no whole number of ticks, and its rounding must not add up.
        self._count += 1
        before, self._last = self._last, to_ticks(self._count * self._period)
        return to_seconds(self._last - before)


class _EveryWithPromise(_Every):
    """Sampling before the fall-back's deadline keeps the fall-back's bound."""

    def __init__(self, period: float, fallback: Any) -> None:
        super().__init__(period)
        self.fallback = fallback

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        self.fallback.next_interval(time, state)
        self.promise = self.fallback.promise
        return super().next_interval(time, state)
