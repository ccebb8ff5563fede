"""One step of all agents: z⁺ = Φ·z + L·q, where |q| ≤ |R·z| stands for the varying delays.

z holds every agent's state at a sample, and then their earlier samples, the newest first.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.agents.group import AgentGroup
from ncs_sim.certificates.sampled.exponentials import gramian
from ncs_sim.certificates.sampled.loop import with_held_input
from ncs_sim.certificates.sampled.steps import MOST_STATES
from ncs_sim.certificates.sampled.windows import SAME_INSTANT, samples_before
from ncs_sim.core.matrices import Array

_ROUNDING = 1e-12


class GroupStep(NamedTuple):
    Phi: Array
    L: Array
    R: Array


def _response(A: Array, B: Array, time: float) -> Array:
    """What held inputs add to each agent's state in this time."""
    n = A.shape[1]
    generators = np.array([with_held_input(a, b) for a, b in zip(A, B, strict=True)])
    return scipy.linalg.block_diag(*scipy.linalg.expm(max(time, 0.0) * generators)[:, :n, n:])


def group_step(group: AgentGroup) -> GroupStep:
    """Raises Unprovable."""
    (h, own, heard), (count, signals, states) = group.timing, group.C.shape
    own_age, heard_age = samples_before(own, h), samples_before(heard.high, h)
    if heard.low < heard_age * h - SAME_INSTANT:
        raise Unprovable(
            "a neighbour's sample may act before a later sampling or after it, which is not "
            "modelled for agents"
        )
    n, p, kept = count * states, count * signals, max(own_age, heard_age) + 1
    if (size := n + kept * p) > MOST_STATES:
        raise Unprovable(
            f"the agents and their samples under way have {size:,} states together, which is past "
            f"the limit of {MOST_STATES}"
        )
    x = np.eye(n, size)
    samples = [
        scipy.linalg.block_diag(*group.C) @ x,
        *(np.eye(p, size, n + k * p) for k in range(kept)),
    ]
    end = scipy.linalg.block_diag(*scipy.linalg.expm(h * group.A)) @ x
    for B, mixing, age, delay in (
        (group.B, np.eye(p), own_age, own),
        (group.G, np.kron(group.weights, np.eye(signals)), heard_age, heard.at(0.5)),
    ):
        new, old = mixing @ samples[age], mixing @ samples[age + 1]
        end += _response(group.A, B, h) @ old
        end += _response(group.A, B, (age + 1) * h - delay) @ (new - old)
    Phi = np.vstack([end, *samples[:-1]])
    if not heard.spread:
        return GroupStep(Phi, np.zeros((size, 0)), np.zeros((0, size)))

    # An edge that acts early or late adds its change of sample for at most half the spread.
    scale = np.abs(group.G).max(axis=(0, 1))
    units, roots = np.divide(1, scale, out=0 * scale, where=scale > 0), []
    for A, G in zip(group.A, group.G * units, strict=True):
        first = scipy.linalg.expm(max((heard_age + 1) * h - heard.high, 0.0) * A) @ G
        values, vectors = np.linalg.eigh(gramian(A.T, first @ first.T, heard.spread))
        roots.append(vectors * np.sqrt(np.maximum(values, 0.0) + _ROUNDING * values[-1]))
    reach = np.abs(group.weights).sum(axis=1) @ np.abs(group.weights) * heard.spread / 2
    R = np.kron(np.sqrt(reach), scale)[:, None] * (samples[heard_age] - samples[heard_age + 1])
    return GroupStep(Phi, x.T @ scipy.linalg.block_diag(*roots), R)


def _vanishing(matrix: Array, magnitudes: Array) -> Array:
    """A basis of the vectors that the matrix takes to zero, up to the rounding of its terms."""
    sizes = np.linalg.norm(magnitudes, axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(
        matrix / np.where(sizes > 0, sizes, 1.0), full_matrices=False
    )
    return vectors[values <= _ROUNDING * math.sqrt(len(matrix))].T


def agreement(group: AgentGroup, step: GroupStep) -> Array:
    """An orthonormal basis of the states in which all agents are alike, and stay so."""
    (count, signals, states), Phi = group.C.shape, step.Phi
    kept, alike = (len(Phi) // count - states) // signals, np.full((count, 1), count**-0.5)
    basis = scipy.linalg.block_diag(
        *(np.kron(alike, np.eye(size)) for size in (states, *[signals] * kept))
    )
    while basis.shape[1]:
        image, bulk = Phi @ basis, np.abs(Phi) @ np.abs(basis)
        leak = np.vstack([image - basis @ (basis.T @ image), step.R @ basis])
        sizes = [bulk + np.abs(basis) @ (np.abs(basis.T) @ bulk), np.abs(step.R) @ np.abs(basis)]
        staying = _vanishing(leak, np.vstack(sizes))
        if staying.shape[1] == basis.shape[1]:
            break
        basis = basis @ staying
    return basis


def beside(step: GroupStep, basis: Array) -> GroupStep:
    """The step of z's part at right angles to an invariant subspace. The rest is set to zero."""
    away = np.eye(len(basis)) - basis @ basis.T
    return GroupStep(away @ step.Phi @ away, away @ step.L, step.R @ away)
