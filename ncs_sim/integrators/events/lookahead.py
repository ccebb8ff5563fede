"""Looks ahead along a trajectory, a window at a time, without changing it."""

import contextlib
from dataclasses import dataclass

import numpy as np

from ncs_sim.core.clock import ceil_ticks, to_seconds
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.integrator import Interpolant
from ncs_sim.integrators.linear import LinearIntegrator
from ncs_sim.integrators.steps import Steps
from ncs_sim.integrators.trajectory import Stop, Trajectory
from ncs_sim.systems.ode import State

FIRST_STEP = 1e-3  # seconds; the integrator adapts it within a few looks
# Over this share of a natural step, dense output is as accurate as the whole step's end.
SHARE_OF_STEP = 0.55


@dataclass(frozen=True)
class LookWindow:
    """The ticks from `start` to `end`, over which the mode and the held values stay the same."""

    start: int
    end: int
    mode: int
    held: State
    states: Interpolant
    stops: bool
    """Whether the trajectory cannot go on past the end."""


class Lookahead:
    """`ahead` is a twin of the real trajectory, at the end of the last window."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._real = trajectory
        self.ahead, self._before = (
            Trajectory(trajectory.program, trajectory.limit, trajectory.x) for _ in range(2)
        )
        first = self.ahead.integrator
        self.ahead.step = first.unit if isinstance(first, LinearIntegrator) else FIRST_STEP
        self._linear_span = self._looked = 0.0

    def restart(self) -> None:
        """Go on from where the real trajectory is, with what it holds now."""
        self.ahead.follow(self._real)
        self._linear_span = 0.0

    def lengthen(self) -> None:
        """The last window was easy, so the next may be longer."""
        self._linear_span *= 2

    def take_back(self) -> None:
        """Undo the last window, which was too long."""
        self.ahead.follow(self._before)
        self.ahead.step = self._before.step
        self._linear_span = min(self._linear_span, self._looked) / 2

    def arrive(self, tick: int) -> None:
        """The twin's state is now that at `tick`."""
        self.ahead.now = tick
        if tick == self.ahead.piece_end:
            self.ahead.enter_next_piece()
            self._linear_span = 0.0  # a quiet past says nothing of the next signal

    def next_window(self, until: int) -> LookWindow:
        """Part of one integration step, and never past `until` or a jump."""
        ahead, before = self.ahead, self._before
        before.follow(ahead)
        before.step, integrator, mode = ahead.step, ahead.integrator, ahead.mode
        if isinstance(integrator, LinearIntegrator):
            # An exact step may be any length, so start at the fastest mode's and grow from it.
            span = self._linear_span = self._linear_span or min(0.99 * integrator.unit, 1.0)
        else:
            span = SHARE_OF_STEP * ahead.step
        end = min(before.now + ceil_ticks(min(span, 1e7)), until, ahead.piece_end)
        del ahead.rows[:]
        try:
            ahead.integrate(end)
            stops = False
        except Stop:
            end, stops, ahead.step = ahead.now, True, FIRST_STEP
        t, self._looked = to_seconds(before.now), to_seconds(end - before.now)
        states = None
        if len(ahead.rows) <= ahead.program.row_width:
            with contextlib.suppress(*MATH_ERRORS):
                states = integrator.interpolant(t, before.x, before.held, self._looked)
        states = states or self._replayed(t)
        if not stops:
            self.arrive(end)
        return LookWindow(before.now, end, mode, before.held, states, stops)

    def _replayed(self, t: float) -> Interpolant:
        """For a window that took several steps."""
        ahead = self.ahead
        rows = np.append(ahead.rows, [t + self._looked, ahead.mode, *ahead.x, *ahead.held])
        steps = Steps(ahead.program, rows)
        return lambda offsets: steps.states(steps.index_at(t + offsets), t + offsets)
