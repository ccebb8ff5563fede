"""The inequalities of docs/tight.md, for the solver and for the recheck alike.

Each phase has a spline of Bernstein polynomials in the time τ since the sample. Such a polynomial
stays in the hull of its coefficients, so one inequality for each coefficient covers every τ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ncs_sim.certificates.clocked.phases import Phase
from ncs_sim.certificates.lmi import Affine, Inequality

DEGREE = 3


@dataclass(frozen=True)
class Spline:
    """A continuous spline: piece i has the coefficients DEGREE·i to DEGREE·(i + 1)."""

    coefficients: Sequence[Affine]
    multipliers: Sequence[Sequence[Affine]]
    """For each coefficient of each piece, one scalar for each of the phase's remainders."""


@dataclass(frozen=True)
class Forms:
    """What one set claims: U = z'·spline(τ)·z obeys U' ≤ −εU + θ²|w|², and never jumps up."""

    knots: Sequence[float]
    """Seconds, from 0 to the interval. The phases before the last use the first few only."""
    splines: Sequence[Spline]
    epsilon: float
    theta_squared: Affine
    start: Affine
    """M, a form in (x, K·e_old) that is at least U at the sample."""
    floor: Affine
    """Ṽ, a form in x, and under delay in (x, K·e), that is at most U once the sample acts."""


def inequalities(phases: Sequence[Phase], forms: Forms) -> Iterator[Inequality]:
    for phase, spline in zip(phases, forms.splines, strict=True):
        yield from flow(phase, spline, forms)
    yield from jumps(phases, forms)


def flow(phase: Phase, spline: Spline, forms: Forms) -> Iterator[Inequality]:
    """Each has one matrix for each vertex."""
    width = phase.rates.shape[2]
    pick = np.eye(phase.size, width)
    disturbance = np.eye(phase.disturbances, width, phase.size)
    supply = forms.theta_squared * (disturbance.T @ disturbance)
    for number, multipliers in enumerate(spline.multipliers):
        piece, j = divmod(number, DEGREE + 1)
        S = spline.coefficients[DEGREE * piece : DEGREE * (piece + 1) + 1]
        length = forms.knots[piece + 1] - forms.knots[piece]
        # Coefficient j of the derivative, written as a polynomial of the spline's own degree.
        change = S[j] * (forms.epsilon + (2 * j - DEGREE) / length)
        if j > 0:
            change = change - S[j - 1] * (j / length)
        if j < DEGREE:
            change = change + S[j + 1] * ((DEGREE - j) / length)
        motion = pick.T @ S[j] @ phase.spread @ phase.rates
        form = change.of_image(pick) + motion + motion.T - supply
        for multiplier, limit in zip(multipliers, phase.limits, strict=True):
            form = form + multiplier * limit
        yield Inequality(form * forms.knots[-1], "the decay between samples")


def jumps(phases: Sequence[Phase], forms: Forms) -> Iterator[Inequality]:
    """U does not rise at the sample or at a handover, and stays above Ṽ."""
    knots, splines, states = forms.knots, forms.splines, phases[0].rates.shape[1]
    count = DEGREE * (len(knots) - 1) + 1
    # Near the sample, U and Ṽ cannot yet be far apart.
    weights = np.interp(np.arange(count).clip(1) / DEGREE, range(len(knots)), knots) / knots[-1]

    at_sample = np.delete(np.eye(phases[0].size), range(states, phases[-1].size), axis=1)
    rise = splines[0].coefficients[0].of_image(at_sample) - forms.start
    yield Inequality(rise, "the value at the sample", weights[0], exact=True)

    for phase, spline, following in zip(phases, splines, splines[1:], strict=False):
        for old, new, weight in zip(
            spline.coefficients, following.coefficients, weights, strict=False
        ):
            rise = new.of_image(phase.handover) - old
            yield Inequality(rise, "the handover to the new sample", weight, exact=True)

    floor = forms.floor.of_image(phases[-1].handover)
    for coefficient, weight in zip(splines[-1].coefficients, weights, strict=True):
        yield Inequality(floor - coefficient, "the value at the next sample", weight, exact=True)
