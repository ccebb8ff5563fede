"""Proposing the splines of one set. All here is in units in which the loop's numbers are near 1."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.clocked.conditions import DEGREE, Forms, Spline, flow, inequalities
from ncs_sim.certificates.clocked.parameters import IntervalSet
from ncs_sim.certificates.clocked.phases import Phase
from ncs_sim.certificates.lmi import Affine, SemidefiniteProgram
from ncs_sim.core.matrices import Array

# Shares of the interval. Just after a sample the weight on its error must be able to fall steeply.
_KNOTS = (0.02, 0.06, 0.18, 0.45, 0.72)
# A shorter first piece would leave margins below the solver's accuracy.
_LEAST_SPAN = 0.002
_ALL_VERTICES, _MOST_ROUNDS = 4, 12
_PRICE = 2e-6


def knots_for(interval: float, delay: float) -> tuple[tuple[float, ...], int]:
    """The knots, and how many pieces the delay takes."""
    inner = [share * interval for share in _KNOTS]
    if not delay:
        return (0.0, *inner, interval), 0
    span = max(delay, _LEAST_SPAN * interval)
    span = interval if span > 0.97 * interval else span
    knots = sorted({0.0, span, interval, *(knot for knot in inner if not 0.7 < knot / span < 1.3)})
    return tuple(knots), knots.index(span)


class Shape(NamedTuple):
    """What is asked of Ṽ = diag(P, Q), when the solver may choose it."""

    least: Array
    most: Array | None = None
    """Bounds on P. Without the second, only its size is bounded."""
    start: Array | None = None
    """A value of z at which Ṽ must be at most 1."""
    is_fixed: bool = False
    """Whether P is `least` itself, so that only Q is free."""


@dataclass(frozen=True)
class SetRequest:
    """One set to be found. Whatever is None is left to the solver."""

    interval: float
    epsilon: float
    theta: float | None
    floor: Array | Shape
    margin: float | None = None
    """Without a margin, the largest is sought, and nothing else is minimised."""
    weights: Array | None = None
    """Makes it a longer set, whose cost is the trace of weights·M. A fall-back has M = Ṽ."""
    theta_cost: float = 1.0


class Proposal(NamedTuple):
    entry: IntervalSet
    floor: Array
    margin: float


@dataclass
class SplineSolver:
    """Of many vertices it looks at a few, and adds the worst until none fails."""

    delay: float
    work: float = 0.0
    """Seconds spent, estimated and not measured, so that no result depends on the machine."""
    active: list[int] = field(default_factory=list)

    def solve(self, phases: Sequence[Phase], task: SetRequest) -> Proposal | None:
        count = len(phases[0].rates)
        if not self.active:
            self.active = list(range(count)) if count <= _ALL_VERTICES else [0, count - 1]
        for _ in range(_MOST_ROUNDS):
            found = self._solve([phase.at(self.active) for phase in phases], task)
            if found is None or len(self.active) == count:
                return found
            worst = _worst_eigenvalues(phases, found)
            if worst.max() < -found.margin / 20:
                return found._replace(margin=min(found.margin, -float(worst.max())))
            worst[self.active] = -np.inf
            self.active = sorted([*self.active, int(worst.argmax())])
        return None

    def cost(self, phases: Sequence[Phase], interval: float) -> float:
        """The estimated seconds of one solve."""
        knots, early = knots_for(interval, self.delay)
        vertices = len(self.active) or min(len(phases[0].rates), _ALL_VERTICES)
        total = 0.0
        for phase in phases:
            pieces = len(knots) - 1 if phase is phases[-1] else early
            flows = vertices * (1e-3 + 1e-6 * phase.rates.shape[2] ** 4)
            total += (DEGREE + 1) * pieces * (flows + 2e-6 * phase.size**4)
        return total

    def _solve(self, phases: Sequence[Phase], task: SetRequest) -> Proposal | None:
        program = SemidefiniteProgram()
        margin = program.symmetric(1) if task.margin is None else Affine.of(task.margin)
        forms, cost = _unknown_forms(program, phases, task, self.delay)
        for inequality in inequalities(phases, forms):
            shares = _margin_shares(phases, inequality.form.constant.shape[1])
            program.require(inequality.form, margin * np.diag(shares * inequality.weight))
        self.work += self.cost(phases, task.interval)
        # Without a price, the weights on the new error grow without end for next to no gain.
        steepness = forms.splines[-1].coefficients[0].trace() * _PRICE
        cost, tolerance = (margin * -10.0, 1e-3) if task.margin is None else (cost, 1e-6)
        if not program.minimise(steepness + cost, tolerance):
            return None
        if (found := program.value(margin).item()) <= 0:
            return None
        entry = IntervalSet(
            None,
            task.epsilon,
            abs(program.value(forms.theta_squared).item()) ** 0.5,
            program.value(forms.start),
            tuple(forms.knots),
            tuple(np.array([*map(program.value, each.coefficients)]) for each in forms.splines),
            tuple(
                np.array([[program.value(one).item() for one in row] for row in each.multipliers])
                for each in forms.splines
            ),
        )
        return Proposal(entry, program.value(forms.floor), found)


def _margin_shares(phases: Sequence[Phase], size: int) -> Array:
    """The errors' units are small, so the full margin would cost far more there than in x."""
    return np.where(np.arange(size) < phases[0].rates.shape[1], 1.0, 0.01)


def _worst_eigenvalues(phases: Sequence[Phase], found: Proposal) -> Array:
    """For each vertex, the largest eigenvalue of any of its inequalities."""
    forms = found.entry.forms(found.floor)
    values = []
    for phase, spline in zip(phases, forms.splines, strict=True):
        root = np.sqrt(_margin_shares(phases, phase.rates.shape[2]))
        stack = np.array([inequality.form.constant for inequality in flow(phase, spline, forms)])
        values.append(np.linalg.eigvalsh(stack / np.outer(root, root))[:, :, -1].max(axis=0))
    return np.asarray(np.max(values, axis=0))


def _unknown_forms(
    program: SemidefiniteProgram, phases: Sequence[Phase], task: SetRequest, delay: float
) -> tuple[Forms, Affine]:
    """The forms of a set, and their cost."""
    states = phases[0].rates.shape[1]
    if isinstance(task.floor, Shape):
        errors = phases[0].size - phases[-1].size
        floor = _unknown_floor(program, task.floor, errors)
    else:
        floor = Affine.of(task.floor)
    size = floor.constant.shape[1]
    start, cost = floor, floor.trace()
    if task.weights is not None:
        start = program.symmetric(size)
        cost = (start @ task.weights).trace()
    gain = Affine.of((task.theta or 0.0) ** 2)
    if task.theta is None and phases[0].disturbances:
        gain = program.symmetric(1)
        cost = cost + gain * task.theta_cost

    knots, early = knots_for(task.interval, delay)
    splines = []
    for phase in phases:
        pieces = len(knots) - 1 if phase is phases[-1] else early
        if task.weights is None:
            # U starts at Ṽ and may end at once, so in x it equals P exactly.
            P = floor.of_image(np.eye(size, states))
            first = _diagonal(P, program.symmetric(phase.size - states))
        else:
            first = program.symmetric(phase.size)
        others = [program.symmetric(phase.size) for _ in range(DEGREE * pieces)]
        multipliers = [
            [program.symmetric(1) for _ in phase.limits] for _ in range((DEGREE + 1) * pieces)
        ]
        for row in multipliers:
            for multiplier in row:
                program.require(multiplier * -1.0)
        splines.append(Spline([first, *others], multipliers))
    return Forms(knots, splines, task.epsilon, gain, start, floor), cost


def _unknown_floor(program: SemidefiniteProgram, shape: Shape, errors: int) -> Affine:
    states = len(shape.least)
    if shape.is_fixed:
        floor = Affine.of(shape.least)
    else:
        floor = program.symmetric(states)
        program.require(Affine.of(shape.least) - floor)
        if shape.most is None:
            program.require(floor.trace() - Affine.of(8.0 * states))
        else:
            program.require(floor - Affine.of(shape.most))
    if errors:
        Q = program.symmetric(errors)
        program.require(Q * -1.0, Affine.of(1e-7 * np.eye(errors)))
        floor = _diagonal(floor, Q)
    if shape.start is not None:
        program.require(floor.of_image(shape.start[:, None]) - Affine.of(1.0))
    return floor


def _diagonal(upper: Affine, lower: Affine) -> Affine:
    first, second = upper.constant.shape[1], lower.constant.shape[1]
    whole = np.eye(first + second)
    return upper.of_image(whole[:first]) + lower.of_image(whole[first:])
