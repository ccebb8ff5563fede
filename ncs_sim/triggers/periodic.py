"""Periodic sampling."""

import math
from collections.abc import Sequence
from typing import ClassVar, Literal

from ncs_sim.certificates.family import Promise
from ncs_sim.core.clock import TICK, floor_to_tick, to_seconds, to_ticks
from ncs_sim.core.units import PositiveTime
from ncs_sim.systems.model import Model
from ncs_sim.triggers.base import Timing, TriggerSettings
from ncs_sim.triggers.context import LoopContext, Sampler
from ncs_sim.triggers.dynamic_stc import StcFallback


class Periodic(TriggerSettings):
    """Samples at a fixed period. Example: `{"kind": "periodic", "period": "20 ms"}`."""

    timing: ClassVar[Timing] = "periodic"

    kind: Literal["periodic"] = "periodic"
    """Names this trigger."""
    period: PositiveTime | None = None
    """Seconds between samples. By default a python-control controller's `dt`; or else the
    certified fall-back interval; or else a guess from the loop's fastest time constant."""

    def stated_period(self, model: Model) -> float | None:
        """The `period`, or else that of a discrete-time controller."""
        return self.period or model.control.period

    def period_for(self, loop: LoopContext) -> float:
        if (period := self.stated_period(loop.program.model)) is not None:
            return period
        if loop.certificate is not None:
            return floor_to_tick(loop.certificate.fallback_interval)
        return max(TICK, 10.0 ** math.floor(math.log10(0.1 / loop.scales.fastest)))

    def shortest_interval(self, loop: LoopContext) -> float:
        return self.period_for(loop)

    def start(self, loop: LoopContext) -> Sampler:
        proved = loop.certificate
        if proved is None or proved.proof.rule(proved.decay) is None:
            return Metronome(self.period_for(loop))
        return _AuditedMetronome(self.period_for(loop), StcFallback().start(loop))


class Metronome(Sampler):
    """Gives intervals of whole ticks whose sum stays within a tick of a multiple of the period."""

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


class _AuditedMetronome(Metronome):
    """Sampling before the fall-back's deadline keeps the fall-back's bound."""

    def __init__(self, period: float, fallback: Sampler) -> None:
        super().__init__(period)
        self._fallback = fallback

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        self._fallback.next_interval(time, state)
        return super().next_interval(time, state)

    def promised(self, true_state: Sequence[float]) -> Promise | None:
        return self._fallback.promised(true_state)
