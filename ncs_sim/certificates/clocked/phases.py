"""The phases of one interval, and how the state and the errors of the samples flow in each.

While a sample is on its way, z = (x, K·e_new, K·e_old). Once it acts, z = (x, K·e_new).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from ncs_sim.certificates.enclosure.channels import channels, pivots
from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.polytope import Polytope, whitener
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import polytopes
from ncs_sim.core.matrices import Array

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Phase:
    """z' = spread·f·v for some f in the hull of `rates`, where v = (z, w, remainders)."""

    rates: Array
    """Shape (vertices, states, length of v)."""
    spread: Array
    limits: Array
    """For each remainder, a form in v that is never negative."""
    handover: Array
    """What z becomes when the next phase begins, or after the last what Ṽ is a form of."""

    @property
    def size(self) -> int:
        return len(self.spread)

    @property
    def disturbances(self) -> int:
        return self.rates.shape[2] - self.size - len(self.limits)

    def at(self, vertices: Sequence[int]) -> "Phase":
        return replace(self, rates=self.rates[list(vertices)])

    def undisturbed(self) -> "Phase":
        kept = np.delete(np.arange(self.rates.shape[2]), self.size + np.arange(self.disturbances))
        return replace(self, rates=self.rates[:, :, kept], limits=self.limits[:, kept][:, :, kept])


class Uptake(Enum):
    """When the controller's states begin to see a new sample."""

    AT_ONCE = auto()
    """There is no delay."""
    WITH_THE_PLANT = auto()
    """The controller has no states, or sits at the actuator."""
    ON_ARRIVAL = auto()
    """The command is then worked out from them, and reaches the plant later."""
    AT_THE_SAMPLE = auto()
    """They stand for those of a discrete controller, which the delay does not change."""


def uptake_of(model: LoopEquations, delay: float, discrete: bool) -> Uptake:
    if not delay:
        return Uptake.AT_ONCE
    if discrete:
        return Uptake.AT_THE_SAMPLE
    holds_own = channels(model, True)[:, model.size - model.controller_states :].any()
    return Uptake.ON_ARRIVAL if holds_own else Uptake.WITH_THE_PLANT


def error_channels(model: LoopEquations, delay: float, discrete: bool) -> Array:
    """K. A loop that ignores its samples gets one idle channel, so that no matrix is empty."""
    K = channels(model, uptake_of(model, delay, discrete) is Uptake.ON_ARRIVAL)
    return K if len(K) else np.eye(1, model.size)


def phases_on(
    model: LoopEquations, region: Region, delay: float, discrete: bool
) -> list[list[Phase]]:
    """The phases on each level of the region, for samples that act within `delay` seconds."""
    uptake, K = uptake_of(model, delay, discrete), error_channels(model, delay, discrete)
    staged = uptake in (Uptake.ON_ARRIVAL, Uptake.AT_THE_SAMPLE)
    enclosures = polytopes(model, region, staged)
    if uptake is Uptake.ON_ARRIVAL and region.P is not None:
        # The command is worked out from a plant and a controller of different times. That pair
        # can lie outside the level, by as much as the controller moves within the delay.
        widening = (1 + delay * _controller_speed(model, enclosures[-1], region.P)) ** 2
        wider = replace(region, levels=[widening * level for level in region.levels])
        enclosures = polytopes(model, wider, staged)
    own = np.arange(model.size) >= model.size - model.controller_states
    return [_phases(polytope, K, own, uptake) for polytope in enclosures]


def _controller_speed(model: LoopEquations, polytope: Polytope, P: Array) -> float:
    """A bound on the speed of the controller's states on V ≤ 1, in the norm of P."""
    size, whiten = model.size, whitener(P)
    norm = (whiten.T @ P) * (np.arange(size) >= size - model.controller_states)
    # x' = (A − B)·x + B·x̂ + U·q, and both x and x̂ lie in the level.
    speed = sum(
        np.linalg.norm(norm @ matrix @ whiten, 2, axis=(1, 2)).max()
        for matrix in (polytope.A - polytope.B, polytope.B)
    )
    for number, length in enumerate(np.linalg.norm(norm @ polytope.U, axis=0)):
        rows = polytope.rows[polytope.owners == number]
        parts = np.linalg.norm(rows[:, :size] @ whiten), np.linalg.norm(rows[:, -size:] @ whiten)
        speed += length * (parts[0] + 2 * parts[1])
    return float(speed) * (1 + 1e-9)


def _phases(polytope: Polytope, K: Array, own: Mask, uptake: Uptake) -> list[Phase]:
    """`own` marks the controller's states."""
    size, errors = polytope.size, len(K)
    nowhere, delayed = np.zeros(size, dtype=bool), uptake is not Uptake.AT_ONCE
    acting = _phase(polytope, K, [~nowhere], np.eye(size + errors * delayed, size + errors))
    if not delayed:
        return [acting]
    drop_old = np.eye(size + errors, size + 2 * errors)
    if uptake is Uptake.WITH_THE_PLANT:
        return [_phase(polytope, K, [nowhere, ~nowhere], drop_old), acting]
    commanding = _phase(polytope, K, [own, ~own], drop_old)
    if uptake is Uptake.AT_THE_SAMPLE:
        return [commanding, acting]
    # On arrival the controller reads its own state, so that part of e_new becomes zero.
    arrival = np.diag(np.concatenate([np.ones(size), 1.0 - own[pivots(K)], np.ones(errors)]))
    return [_phase(polytope, K, [nowhere, ~nowhere], arrival), commanding, acting]


def _phase(polytope: Polytope, K: Array, driven: list[Mask], handover: Array) -> Phase:
    """driven[i] marks the states whose rates see error i, where e_new comes before e_old."""
    size, columns = polytope.size, pivots(K)

    def arranged(lines: Array, states: NDArray[np.intp]) -> Array:
        """From the columns (x, w, q, e) to those of v. Line i is about the rate of states[i]."""
        errors = lines[..., -size:][..., columns]
        blocks = [errors * mask[states, None] for mask in driven]
        return np.concatenate([lines[..., :size], *blocks, lines[..., size:-size]], axis=-1)

    rates = arranged(polytope.vertices, np.arange(size))
    count, width = polytope.remainders, rates.shape[2]
    rows = arranged(polytope.rows, polytope.U.argmax(axis=0)[polytope.owners])
    limits = np.zeros((count, width, width))
    for number in range(count):
        own = rows[polytope.owners == number]
        limits[number] = own.T @ own
        limits[number, number - count, number - count] = -1.0
    return Phase(rates, np.vstack([np.eye(size), *[-K] * len(driven)]), limits, handover)
