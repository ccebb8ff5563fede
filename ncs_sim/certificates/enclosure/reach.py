"""Where a loop can be until its first command has acted, by integration in intervals.

Until then the plant gets `u0`, which no sample stands for unless it is the law's value at the
equilibrium. A proof can always begin at the second sample, if it covers the boxes found here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.enclosure.balance import final_reference, open_numbers
from ncs_sim.certificates.enclosure.intervals import Interval
from ncs_sim.certificates.enclosure.ranges import Box, ranges
from ncs_sim.certificates.family import Unprovable
from ncs_sim.equations.expressions import Expr, bound, names, substitute
from ncs_sim.systems.model import Model

_STEPS, _ITERATIONS, _HALVINGS = 128, 16, 4


@dataclass(frozen=True)
class Wait:
    """The timing of a loop's start, in seconds."""

    earliest: float
    latest: float
    """The first sample is taken between these two times."""
    delay: float
    """It acts at most this much later."""
    shortest: float
    longest: float
    """The second sample follows it after a time between these two, and not before it has acted."""


class Passage(NamedTuple):
    swept: Box
    """Every state on the way."""
    end: Box


class Start:
    """The first moments of a loop with a static or continuous-time controller."""

    def __init__(self, model: Model, x0: Box, wait: Wait, disturbance: float) -> None:
        self._model, self._x0, self._wait = model, x0, wait
        self._order = len(model.plant.states)
        context = bound("r", final_reference(model)) | bound("c", model.states[self._order :])
        self._rates = model.plant.rates + substitute(model.control.rates, context)
        self._law = substitute(model.law, context)
        w = names("w", len(model.plant.disturbances))
        self._given = open_numbers(model) | dict.fromkeys(w, (-disturbance, disturbance))

    def first_command(self) -> tuple[Box, Passage]:
        """The state at the first sample, and its way until that has acted. Raises Unprovable."""
        model, wait = self._model, self._wait
        u0, unheard = Box.at(model.plant.u0), Box.at(model.measured_at_equilibrium)
        early = self._flow(self._x0, wait.earliest, u0, unheard).end
        sampled = self._flow(early, wait.latest - wait.earliest, u0, unheard).swept
        y, guess = self._measure(sampled), sampled
        # The command depends on where the controller's state gets to, and the other way round.
        for _ in range(_ITERATIONS):
            u = u0.hull(self._command(y, guess))
            passage = self._flow(sampled, wait.delay, u, unheard.hull(y))
            if not model.controller_order or _holds(guess, passage.swept):
                return sampled, passage
            guess = _inflated(passage.swept)
        raise Unprovable("the state could not be bounded while the first sample is on its way")

    def second_sample(self) -> tuple[Box, Box]:
        """The state at the second sample, and the sample that then acts. Raises Unprovable."""
        wait, order = self._wait, self._order
        sampled, (swept, acted) = self.first_command()
        y = self._measure(sampled)
        u = None if self._model.acts_continuously else self._command(y, swept)
        soonest = self._flow(acted, max(wait.shortest - wait.delay, 0.0), u, y).end
        state = self._flow(soonest, wait.longest - max(wait.shortest, wait.delay), u, y).swept
        if wait.shortest < wait.delay:
            state = state.hull(swept)
        # The controller's state enters the command when the sample arrives.
        corners = zip(sampled, swept, strict=True)
        return state, Box(*(np.append(own[:order], later[order:]) for own, later in corners))

    def _measure(self, state: Box) -> Box:
        return ranges(list(self._model.measured.values()), state.named(self._model.states))

    def _command(self, y: Box, state: Box) -> Box:
        return ranges(self._law, self._given | state.named(self._model.states) | _named("y", y))

    def _flow(self, start: Box, seconds: float, u: Box | None, y: Box) -> Passage:
        """With the input anywhere in `u`, or following the law if that is None."""
        rates, given = self._rates, self._given | _named("y", y)
        if u is None:
            rates = substitute(rates, bound("u", self._law))
        return flow(rates, start, seconds, given if u is None else given | _named("u", u))


def _named(prefix: str, box: Box) -> dict[str, Interval]:
    return box.named(names(prefix, len(box.low)))


def _holds(outer: Box, inner: Box) -> bool:
    return bool(((outer.low <= inner.low) & (inner.high <= outer.high)).all())


def _inflated(box: Box) -> Box:
    room = 0.05 * (box.high - box.low) + 1e-12 * (np.abs(box.low) + np.abs(box.high)) + 1e-200
    return Box(box.low - room, box.high + room)


@np.errstate(all="ignore")
def flow(
    rates: Sequence[Expr],
    start: Box,
    seconds: float,
    given: Mapping[str, Interval],
    halvings: int = _HALVINGS,
) -> Passage:
    """Enclose every solution of x' = rates, while the `given` variables move in their intervals.

    A tube of boxes, one for each step, holds the solutions if the rates in it cannot lead out of
    it. Raises Unprovable if no such tube is found.
    """
    if seconds <= 0:
        return Passage(start, start)
    step = seconds / _STEPS
    tube = Box(*(np.repeat(corner[:, None], _STEPS, axis=1) for corner in start))
    for _ in range(_ITERATIONS):
        speeds = ranges(rates, {**given, **_named("x", tube)})
        rounding = 1e-13 * (np.abs(start).max(axis=0) + seconds * np.abs(speeds).max(axis=(0, 2)))
        low, high = (
            np.cumsum(np.column_stack([corner + sign * rounding, step * speed]), axis=1)
            for corner, speed, sign in zip(start, speeds, (-1, 1), strict=True)
        )
        reached = Box(np.minimum(low[:, :-1], low[:, 1:]), np.maximum(high[:, :-1], high[:, 1:]))
        if not np.isfinite(reached).all():
            break
        if _holds(tube, reached):
            return Passage(Box(low.min(axis=1), high.max(axis=1)), Box(low[:, -1], high[:, -1]))
        # The room is a share of the whole way, since each box inherits the changes before it.
        room = 0.003 * np.ptp(reached, axis=(0, 2))[:, None]
        tube = _inflated(Box(reached.low - room, reached.high + room))
    if not halvings:
        raise Unprovable("the state could not be bounded until the first command acts")
    first = flow(rates, start, seconds / 2, given, halvings - 1)
    second = flow(rates, first.end, seconds / 2, given, halvings - 1)
    return Passage(first.swept.hull(second.swept), second.end)
