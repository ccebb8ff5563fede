"""The phases of one interval, and how the state and the errors of the samples flow in each.

While a sample is on its way, z = (x, K·e_new, K·e_old). Once it acts, z = (x, K·e_new).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncs_sim.certificates.enclosure.channels import channels, pivots
from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.polytope import Polytope, whitener
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import polytopes
from ncs_sim.core.matrices import Array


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


def is_staged(model: LoopEquations, delayed: bool) -> bool:
    """Whether the controller's states get a sample earlier than the plant gets its command.

    They do if the command is worked out from them on arrival, and then held.
    """
    first = model.size - model.controller_states
    return delayed and bool(channels(model, True)[:, first:].any())


def error_channels(model: LoopEquations, delayed: bool) -> Array:
    """K. A loop that ignores its samples gets one idle channel, so that no matrix is empty."""
    K = channels(model, is_staged(model, delayed))
    return K if len(K) else np.eye(1, model.size)


def phases_on(model: LoopEquations, region: Region, delay: float) -> list[list[Phase]]:
    """The phases on each level of the region, for samples that act within `delay` seconds."""
    staged, K = is_staged(model, delay > 0), error_channels(model, delay > 0)
    enclosures = polytopes(model, region, staged)
    if staged and region.P is not None:
        # The command is worked out from a plant and a controller of different times. That pair
        # can lie outside the level, by as much as the controller moves within the delay.
        widening = (1 + delay * _controller_speed(model, enclosures[-1], region.P)) ** 2
        wider = replace(region, levels=[widening * level for level in region.levels])
        enclosures = polytopes(model, wider, staged)
    own = np.arange(model.size) >= model.size - model.controller_states
    return [_phases(polytope, K, own, delay > 0, staged) for polytope in enclosures]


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


def _phases(polytope: Polytope, K: Array, own: Array, delayed: bool, staged: bool) -> list[Phase]:
    """`own` marks the controller's states."""
    size, errors = polytope.size, len(K)
    nowhere = np.zeros(size, dtype=bool)
    acting = _phase(polytope, K, [~nowhere], np.eye(size + errors * delayed, size + errors))
    if not delayed:
        return [acting]
    drop_old = np.eye(size + errors, size + 2 * errors)
    if not staged:
        return [_phase(polytope, K, [nowhere, ~nowhere], drop_old), acting]
    # On arrival the controller reads its own state, so that part of e_new becomes zero.
    arrival = np.diag(np.concatenate([np.ones(size), ~own[pivots(K)], np.ones(errors)]))
    return [
        _phase(polytope, K, [nowhere, ~nowhere], arrival),
        _phase(polytope, K, [own, ~own], drop_old),
        acting,
    ]


def _phase(polytope: Polytope, K: Array, driven: list[Array], handover: Array) -> Phase:
    """driven[i] marks the states whose rates see error i, where e_new comes before e_old."""
    size, columns = polytope.size, pivots(K)

    def arranged(lines: Array, states: Array) -> Array:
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
