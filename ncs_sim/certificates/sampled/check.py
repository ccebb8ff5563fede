"""The recheck: do given quadratic forms shrink at every step? Eigenvalues alone decide.

Each mode has a form P and each branch a form X. The proof holds if Φ'·P(target)·Φ ⪯ X for every
Φ of the branch, and the mean of X over each mode's branches is below its P.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from ncs_sim.certificates.sampled.exponentials import Varying
from ncs_sim.certificates.sampled.modes import JumpSystem
from ncs_sim.core.matrices import Array

_EPSILON = float(np.finfo(float).eps)
_LEAST_DECAY = 1e-11
_MOST_ENTRIES = 6_000_000  # of the matrices at the corners of one piece's cells
_MOST_HALVINGS = 120


class StepForms(NamedTuple):
    modes: Array
    branches: Array


class Breach(Exception):
    """An inequality fails. If it does so at some parameters of a piece, they are named."""

    def __init__(self, problem: str, point: Array | None = None) -> None:
        super().__init__(problem)
        self.point, self.branch, self.piece = point, 0, 0


class Norm:
    """|z| = |root·z|, where root'·root is the form."""

    def __init__(self, form: Array) -> None:
        try:
            if not (np.isfinite(form).all() and np.array_equal(form, form.T)):
                raise np.linalg.LinAlgError
            self.root: Array = np.linalg.cholesky(form).T
        except np.linalg.LinAlgError:
            raise Breach("a form is not symmetric and positive definite") from None
        self.inverse = scipy.linalg.solve_triangular(
            self.root, np.eye(len(form)), check_finite=False
        )

    def rounding(self, magnitudes: Array) -> float:
        """What relative errors of one rounding unit can add to the norm of matrix·inverse."""
        inverse = np.abs(self.inverse)
        return _EPSILON * float(np.linalg.norm(magnitudes @ inverse @ np.abs(self.root) @ inverse))


def largest_gains(matrices: Array) -> Array:
    """The spectral norm of each; infinite where it is undefined."""
    squares = np.swapaxes(matrices, -1, -2) @ matrices
    finite = np.asarray(np.isfinite(squares).all(axis=(-1, -2)))
    largest = np.linalg.eigvalsh(np.where(finite[..., None, None], squares, 0.0))[..., -1]
    return np.where(finite, np.sqrt(np.maximum(largest, 0.0)), np.inf)


def unit_corners(piece: Varying, parameters: int) -> Array:
    """The corners of the box of the parameters that a piece depends on."""
    return np.array(
        [*product(*((0.0, 1.0)[: 1 + (k in piece.parameters)] for k in range(parameters)))]
    )


@np.errstate(all="ignore")
def check_piece(
    piece: Varying, after: Array, before: Norm, parameters: int, stiffness: float
) -> None:
    """Raise Breach unless |after·Φ·z| ≤ |z| at all parameters, by halving cells until it shows.

    A norm is convex, so on a cell it is at most that of the worst corner plus the cell's bend.
    """
    scaled, offsets = after @ piece @ Varying(before.inverse), unit_corners(piece, parameters)
    magnitudes = np.abs(after) @ np.abs(piece.at(np.vstack([offsets, offsets.mean(axis=0)]))).max(0)
    limit = 1 - (32 + stiffness) * before.rounding(magnitudes)
    cells, widths, entries = np.zeros((1, parameters)), np.ones(parameters), 0
    for _ in range(_MOST_HALVINGS):
        corners = (cells[:, None] + offsets * widths).reshape(-1, parameters)
        points, places = np.unique(corners, axis=0, return_inverse=True)
        entries += len(points) * max(scaled.constant.size, 64)
        if entries > _MOST_ENTRIES:
            break
        gains = largest_gains(scaled.at(points))
        if not gains.max() <= limit:
            raise Breach("the form grows in a step that can occur", points[gains.argmax()])
        bends = scaled.bends(cells, widths)
        bounds = gains[places].reshape(len(cells), -1).max(axis=1) + bends.sum(axis=1)
        doubtful = ~(bounds <= limit)
        if not doubtful.any():
            return
        axis = int(np.nan_to_num(bends[doubtful], nan=np.inf).max(axis=0).argmax())
        widths[axis] /= 2
        cells = np.vstack([cells[doubtful], cells[doubtful] + np.eye(parameters)[axis] * widths])
    raise Breach("the steps between those that were tried could not be bounded")


@np.errstate(all="ignore")
def contraction(system: JumpSystem, forms: StepForms) -> float:
    """The factor below 1 by which z'Pz, or its mean, shrinks in a step. Raises Breach."""
    shape = (system.size, system.size)
    if (forms.modes.shape, forms.branches.shape) != (
        (system.modes, *shape),
        (len(system.branches), *shape),
    ):
        raise Breach("the forms do not fit the states and modes of the loop")
    modes, bounds = ([Norm(form) for form in group] for group in forms)
    factor = 0.0
    for source, norm in enumerate(modes):
        roots = [
            np.sqrt(branch.chance) * bound.root
            for branch, bound in zip(system.branches, bounds, strict=True)
            if branch.source == source
        ]
        mean = np.vstack(roots)
        gain = float(largest_gains(mean @ norm.inverse)) + 32 * norm.rounding(np.abs(mean))
        if not gain**2 < 1 - _LEAST_DECAY:
            raise Breach("the form does not shrink from one step to the next")
        factor = max(factor, gain**2)
    for number, (branch, bound) in enumerate(zip(system.branches, bounds, strict=True)):
        for place, piece in enumerate(branch.pieces):
            try:
                after = modes[branch.target].root
                check_piece(piece, after, bound, system.parameters, system.stiffness)
            except Breach as breach:
                breach.branch, breach.piece = number, place
                raise
    return factor
