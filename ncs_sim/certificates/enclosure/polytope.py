"""A set of linear systems that holds the loop, and the inequality that is proved on it.

    2 x'P f + ε x'P x + f'N f − γ² e'N e − θ² |w|² ≤ 0                      (1)

Here f = M z, where z = (x, w, q, e) and M lies in the hull of the vertices. Each entry of q is a
norm-bounded remainder, with q_k² ≤ z'R_k z; a multiplier λ_k ≥ 0 brings that into (1).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.matrices import Array


@dataclass(frozen=True)
class Candidate:
    """Values for the unknowns of (1)."""

    P: Array
    N: Array
    epsilon: float
    theta: float
    multipliers: Array
    gamma: float = math.inf


@dataclass(frozen=True)
class Polytope:
    vertices: Array
    """The matrices [A E U B], shape (count, states, length of z)."""
    disturbances: int
    rows: Array
    """R_k is the sum of r·r' over the rows r whose owner is k."""
    owners: NDArray[np.int_]

    @classmethod
    def of(cls, vertices: Array) -> "Polytope":
        """The hull of the matrices [A E B], with no remainder."""
        _, size, width = vertices.shape
        return cls(vertices, width - 2 * size, np.zeros((0, width)), np.zeros(0, dtype=int))

    @property
    def size(self) -> int:
        return self.vertices.shape[1]

    @property
    def remainders(self) -> int:
        return self.vertices.shape[2] - 2 * self.size - self.disturbances

    @property
    def A(self) -> Array:
        return self.vertices[:, :, : self.size]

    @property
    def E(self) -> Array:
        return self.vertices[:, :, self.size : self.size + self.disturbances]

    @property
    def U(self) -> Array:
        return self.vertices[0, :, self.size + self.disturbances : -self.size]

    @property
    def B(self) -> Array:
        return self.vertices[:, :, -self.size :]

    def undisturbed(self) -> "Polytope":
        columns = range(self.size, self.size + self.disturbances)
        vertices, rows = (np.delete(part, columns, axis=-1) for part in (self.vertices, self.rows))
        return Polytope(vertices, 0, rows, self.owners)

    def matrices(self, point: Candidate, sign: int = -1) -> Array:
        """The left side of (1) at each vertex, as a quadratic form in z."""
        size, M = self.size, self.vertices
        form = M.mT @ (point.N @ M)
        cross = point.P @ M
        form[:, :size, :] += cross
        form[:, :, :size] += cross.mT
        form[:, :size, :size] += point.epsilon * point.P
        form[:, -size:, -size:] += sign * point.gamma**2 * point.N
        middle = np.arange(size, M.shape[2] - size)
        weights = np.concatenate([np.full(self.disturbances, point.theta**2), point.multipliers])
        form[:, middle, middle] += sign * weights
        if len(self.rows):
            form += (self.rows.T * point.multipliers[self.owners]) @ self.rows
        return form

    def _scaled(self, point: Candidate) -> tuple[Array, Array, float]:
        """The matrices in units of their own terms, that scale, and a bound on their rounding."""
        largest = np.abs(self.vertices).max(axis=0, keepdims=True)
        absolute = replace(point, P=abs(point.P), N=abs(point.N), epsilon=abs(point.epsilon))
        terms = replace(self, vertices=largest, rows=abs(self.rows)).matrices(absolute, 1)[0]
        root = np.sqrt(np.diag(terms))
        scale = np.outer(*2 * [np.where(root > 0, root, 1.0)])
        error = (4 * len(terms) + 32) * 2.0**-53 * np.linalg.norm(terms / scale)
        return self.matrices(point) / scale, scale, float(error)

    def proves(self, point: Candidate) -> bool:
        """Whether every eigenvalue at every vertex is negative, by more than rounding explains."""
        if len(point.multipliers) != self.remainders or not (point.multipliers >= 0).all():
            return False
        with np.errstate(all="ignore"):
            form, _, error = self._scaled(point)
        return bool(np.isfinite(form).all() and np.linalg.eigvalsh(form).max() < -error)

    def least_gammas(self, point: Candidate) -> tuple[Array, Array]:
        """For each vertex, the least γ for which (1) holds, and by how much it fails at e = 0.

        Where the second is not negative, no γ will do, and the first is infinite.
        """
        size, count = self.size, len(self.vertices)
        gammas = np.full(count, math.inf)
        with np.errstate(all="ignore"):
            form, scale, _ = self._scaled(replace(point, gamma=0.0))
        if not np.isfinite(form).all():
            return gammas, gammas
        excess = np.linalg.eigvalsh(form[:, :-size, :-size])[:, -1] + 1e-12
        form = form[excess < 0]
        cross = form[:, :-size, -size:]
        schur = form[:, -size:, -size:] - cross.mT @ np.linalg.solve(form[:, :-size, :-size], cross)
        whiten = whitener(point.N)
        squares = np.linalg.eigvalsh(whiten.T @ (schur * scale[-size:, -size:]) @ whiten)[:, -1]
        gammas[excess < 0] = np.sqrt(np.maximum(squares, 0))
        return gammas, excess


def whitener(matrix: Array) -> Array:
    """T with T'·matrix·T = I. Raises LinAlgError unless the matrix is positive definite."""
    root = np.sqrt(np.abs(np.diag(matrix)))
    if not (root > 0).all():
        raise np.linalg.LinAlgError
    return np.linalg.inv(np.linalg.cholesky(matrix / np.outer(root, root))).T / root[:, None]


def relative_eigenvalues(matrix: Array, reference: Array) -> Array:
    """The λ with matrix·v = λ·reference·v, ascending; `matrix` may be a stack."""
    whiten = whitener(reference)
    return np.asarray(np.linalg.eigvalsh(whiten.T @ matrix @ whiten), dtype=float)


def is_definite(matrix: Array) -> bool:
    """Whether a matrix, or each of a stack, is symmetric and clearly positive definite."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    if not (np.isfinite(matrix).all() and (matrix == matrix.mT).all() and diagonal.min() > 0):
        return False
    root = np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(matrix / root[..., None] / root[..., None, :]).min() > 1e-13)


def balancing(magnitudes: Array) -> Array:
    """Powers of two d that even out the rows and columns of diag(d)⁻¹·|M|·diag(d)."""
    scale = np.ones(len(magnitudes))
    # The diagonal takes part, so that a one-way coupling is shrunk to its size and no further.
    for _ in range(50):
        before = scale.copy()
        for index in range(len(scale)):
            row = magnitudes[index] @ scale / scale[index]
            column = magnitudes[:, index] @ (scale[index] / scale)
            if row > 0 and column > 0 and not 0.4 < row / column < 2.5:
                scale[index] *= 2.0 ** round(math.log2(row / column) / 2)
        if (scale == before).all():
            break
    return scale
