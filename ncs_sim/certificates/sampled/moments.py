"""Lyapunov equations of a jump system in which each branch has one matrix."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from ncs_sim.certificates.family import Unprovable
from ncs_sim.core.matrices import Array

MOST_UNKNOWNS = 25_000
_MOST_ENTRIES = 5_000_000


class Jump(NamedTuple):
    source: int
    target: int
    matrix: Array
    """Φ times the root of its chance."""


class Lyapunov(Protocol):
    def forms(self, forcing: Array) -> Array:
        """The P of each mode, where P = forcing + Σ Φ'·P(target)·Φ over its branches."""

    def covariances(self, noise: Array) -> Array:
        """The state's stationary covariance in each mode."""


class _Doubling:
    """For a single matrix, the sum over 2ᵏ steps follows from that over half as many."""

    def __init__(self, matrix: Array) -> None:
        self._powers = [matrix]
        while not np.abs(self._powers[-1]).max() < 1e-12:
            if len(self._powers) > 44 or not np.abs(self._powers[-1]).max() < 1e100:
                raise np.linalg.LinAlgError
            self._powers.append(self._powers[-1] @ self._powers[-1])

    def forms(self, forcing: Array) -> Array:
        for power in self._powers:
            forcing = forcing + power.T @ forcing @ power
        return symmetric(forcing)

    def covariances(self, noise: Array) -> Array:
        for power in self._powers:
            noise = noise + power @ noise @ power.T
        return symmetric(noise)


class _Coupled:
    """The equations for the upper triangles of all modes, as one sparse system."""

    def __init__(self, modes: int, jumps: Sequence[Jump]) -> None:
        size = len(jumps[0].matrix)
        self._upper, self._places = np.triu_indices(size), _places(size)
        self._counts = 2.0 - np.eye(size)
        operator = _operator(modes, jumps)
        try:
            self._factors = scipy.sparse.linalg.splu(
                scipy.sparse.eye_array(operator.shape[0], format="csc") - operator
            )
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        np.linalg.cholesky(self.forms(np.repeat(np.eye(size)[None], modes, axis=0)))

    def _solved(self, forcing: Array, transposed: str) -> Array:
        triangles = self._factors.solve(forcing[:, *self._upper].ravel(), transposed)
        return triangles.reshape(len(forcing), -1)[:, self._places]

    def forms(self, forcing: Array) -> Array:
        return self._solved(forcing, "N")

    def covariances(self, noise: Array) -> Array:
        return self._solved(noise * self._counts, "T") / self._counts


def symmetric(matrices: Array) -> Array:
    return (matrices + np.swapaxes(matrices, -1, -2)) / 2


def _places(size: int) -> np.ndarray:
    """Each entry's place in the upper triangle."""
    places = np.zeros((size, size), dtype=int)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


def _operator(modes: int, jumps: Sequence[Jump]) -> "scipy.sparse.csc_array":
    size = len(jumps[0].matrix)
    places, each = _places(size), size * (size + 1) // 2
    entries = sum(np.count_nonzero(jump.matrix) ** 2 for jump in jumps)
    if modes * each > MOST_UNKNOWNS or entries > _MOST_ENTRIES:
        raise Unprovable(
            f"with {size} states and {len(jumps)} cases of loss or turns, the sampled loop is past "
            f"the limit of {MOST_UNKNOWNS:,} unknowns or {_MOST_ENTRIES:,} coefficients"
        )
    rows, columns, values = [], [], []
    for source, target, matrix in jumps:
        down, across = np.nonzero(matrix)
        first, second = np.nonzero(across[:, None] <= across)
        rows.append(source * each + places[across[first], across[second]])
        columns.append(target * each + places[down[first], down[second]])
        values.append(matrix[down, across][first] * matrix[down, across][second])
    where = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csc_array((np.concatenate(values), where), shape=(modes * each,) * 2)


@np.errstate(all="ignore")
def lyapunov(modes: int, jumps: Sequence[Jump]) -> Lyapunov | None:
    """None unless the system is stable in mean square."""
    if not all(np.abs(jump.matrix).max() < 1e100 for jump in jumps):
        return None
    try:
        return _Doubling(jumps[0].matrix) if len(jumps) == 1 else _Coupled(modes, jumps)
    except np.linalg.LinAlgError:
        return None


def mean_square_growth(modes: int, jumps: Sequence[Jump]) -> float:
    """The factor by which the mean square grows in a step; 0 if it could not be computed."""
    operator = _operator(modes, jumps)
    if operator.shape[0] <= 300:
        return float(np.abs(np.linalg.eigvals(operator.toarray())).max())
    size = len(jumps[0].matrix)
    start = np.tile(np.eye(size)[np.triu_indices(size)], modes)
    try:
        found = scipy.sparse.linalg.eigs(
            operator, 1, which="LR", v0=start, ncv=60, maxiter=200, tol=1e-11
        )
    except scipy.sparse.linalg.ArpackError:
        return 0.0
    return float(found[0][0].real)
