"""Recognises a loop that samples infinitely fast."""

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import warn
from ncs_sim.core.units import show_time
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.integrators.trajectory import Stop

_NO_TIME = 16  # ticks; at this size an interval is the clock's rounding
_BURST, _TIRESOME = 1000, 20_000


class ZenoGuard:
    def __init__(self, loop: RunningLoop) -> None:
        self._record, self._key = loop.record, f"loops.{loop.settings.name}"
        # Nodes may rightly send one after the other at once.
        self._patience = len(loop.sensor.nodes) + 2
        self._window = min(to_ticks(1e-3), loop.plant.trajectory.program.end // 10_000)
        self._instant = self._lost = self._burst_start = self._longest_burst = 0

    def check(self, now: int) -> None:
        """Call before a sample is taken. Raises Stop."""
        record = self._record
        # So may a sensor that repeats a lost sample.
        repeats, self._lost = record.lost != self._lost, record.lost
        self._instant = 0 if now - record.last > _NO_TIME or repeats else self._instant + 1
        if self._instant > self._patience:
            raise _zeno("its intervals shrank to nothing")
        if not record.samples % _BURST:
            span, self._burst_start = now - self._burst_start, now
            if not record.samples:
                return
            if span < self._window:
                raise _zeno(f"it took {_BURST} samples within {show_time(to_seconds(span))}")
            self._longest_burst = max(self._longest_burst, span)
            # It may only be a large disturbance, so the loop must go on.
            if record.samples == _TIRESOME and 10 * span < self._longest_burst:
                warn(
                    f"{self._key}: samples ever faster, so the run may take long; if the loop is "
                    "unstable, lower its divergence_limit, or give its trigger a min_interval"
                )


def _zeno(how: str) -> Stop:
    return Stop("zeno", f"the trigger fires infinitely fast: {how}; give it a min_interval")
