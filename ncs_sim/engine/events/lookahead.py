"""Looks ahead along a motion, a stretch at a time, without changing it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

from ncs_sim.core.matrices import Array
from ncs_sim.integrators.linear import LinearFlow
from ncs_sim.integrators.motion import Motion, Stop
from ncs_sim.integrators.steps import Steps

_FIRST_STEP = 1e-3  # seconds; the integrator adapts it within a few looks
_state_of = attrgetter(*Motion.__slots__)


@dataclass(frozen=True)
class Stretch:
    start: int
    end: int
    path: Callable[[Array], Array]
    """The states at offsets, in seconds, from the start."""
    stops: bool
    """Whether the motion cannot go on past the end."""


class Lookahead:
    def __init__(self, motion: Motion) -> None:
        self._real = motion
        self._ahead = Motion(motion.program, motion.limit)
        self._ahead.step = _FIRST_STEP
        self._linear_span = self._looked = 0.0
        self._before = _state_of(self._ahead)

    def restart(self) -> None:
        """Go on from where the real motion is, with what it holds now."""
        self._ahead.follow(self._real)
        self._linear_span = 0.0

    def lengthen(self) -> None:
        self._linear_span *= 2

    def take_back(self) -> None:
        """Undo the last look, which was too long."""
        for name, value in zip(Motion.__slots__, self._before, strict=True):
            setattr(self._ahead, name, value)
        self._linear_span = min(self._linear_span, self._looked) / 2

    def look(self, until: int) -> Stretch:
        """The next stretch: about one integration step, and never past `until` or a jump."""
        ahead = self._ahead
        self._before, piece = _state_of(ahead), ahead.piece
        start, flow, x, held = ahead.now, ahead.flow, ahead.x, ahead.held
        if isinstance(flow, LinearFlow):
            # An exact step may be any length, so start at the fastest mode's and grow from it.
            span = self._linear_span = self._linear_span or min(0.99 * flow.unit, 1.0)
        else:
            span = 0.9 * ahead.step
        end = min(start + math.ceil(min(span, 1e7) * 1e12), until, ahead.piece_end)
        del ahead.rows[:]
        try:
            ahead.stride(end)
            stops = False
        except Stop:
            end, stops, ahead.step = ahead.now, True, _FIRST_STEP
        if ahead.piece != piece:
            self._linear_span = 0.0  # a quiet past says nothing of the next signal
        t, self._looked = start / 1e12, (end - start) / 1e12
        if len(ahead.rows) <= ahead.program.row_width:
            return Stretch(start, end, partial(flow.path, t, x, held), stops)
        steps = Steps(ahead.program, ahead.rows[:])
        return Stretch(start, end, lambda s: steps.states(steps.index_at(t + s), t + s), stops)
