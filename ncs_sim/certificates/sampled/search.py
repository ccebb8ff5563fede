"""Finding forms that pass the recheck: by Lyapunov equations first, and then by a solver."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy

from ncs_sim.certificates.sampled import semidefinite
from ncs_sim.certificates.sampled.check import Breach, Norm, StepForms, contraction, unit_corners
from ncs_sim.certificates.sampled.modes import Branch, JumpSystem
from ncs_sim.certificates.sampled.moments import Jump, Lyapunov, lyapunov, symmetric
from ncs_sim.core.matrices import Array

_ROUNDS = 12  # of adding the worst step to those that the forms must hold for
_ITERATIONS = 25
_SHARES = (0.5, 0.03)  # of the mean system's decay that the forms try to keep


class Effort:
    """An allowance for the solver, in estimated seconds, so that no answer depends on a clock."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds

    def affords(self, seconds: float) -> bool:
        affordable = seconds <= self._left
        self._left -= seconds * affordable
        return affordable


def corner_matrices(system: JumpSystem, branch: Branch) -> Array:
    return np.vstack([piece.at(unit_corners(piece, system.parameters)) for piece in branch.pieces])


def _centre(system: JumpSystem, branch: Branch) -> Array:
    middle = np.full((1, system.parameters), 0.5)
    return np.mean([piece.at(middle)[0] for piece in branch.pieces], axis=0)


def upper_bound(forms: Array, metric: Norm) -> Array:
    """A form above all of these, which is small on states of the covariance `metric`."""
    if len(forms) == 1:
        return forms[0]
    bound, *others = metric.root @ forms @ metric.root.T
    for other in others:
        values, vectors = np.linalg.eigh(other - bound)
        bound = bound + (vectors * np.maximum(values, 0.0)) @ vectors.T
    return metric.inverse @ bound @ metric.inverse.T


class _Search:
    """It treats each branch as its central matrix, with the other matrices as a forcing."""

    def __init__(self, system: JumpSystem, weight: Array | None) -> None:
        self.system = system
        self.vertices = [corner_matrices(system, branch) for branch in system.branches]
        self._centres = [_centre(system, branch) for branch in system.branches]
        self._sources = [branch.source for branch in system.branches]
        if not all(np.abs(matrices).max() < 1e100 for matrices in self.vertices + self._centres):
            raise Breach("a step overflows")
        if weight is None:  # one that undoes the states' units
            sizes = sum(np.abs(matrices).max(axis=0) for matrices in self.vertices)
            ties = sizes - np.diag(np.diag(sizes))
            weight = np.diag(
                scipy.linalg.matrix_balance(ties, permute=False, separate=True)[1][0] ** -2.0
            )
        self._weights = np.repeat(weight[None], system.modes, axis=0)
        self._plain = self._equations(1.0)
        powers = [self._weights]
        for _ in range(4):
            powers.append(self._plain.forms(powers[-1]))
        before, after = (np.vdot(power.sum(0), np.linalg.inv(weight)) for power in powers[-2:])
        self._decay = min(before / after, 1.0)

    def _equations(self, factor: float) -> Lyapunov:
        jumps = [
            Jump(branch.source, branch.target, np.sqrt(branch.chance / factor) * centre)
            for branch, centre in zip(self.system.branches, self._centres, strict=True)
        ]
        if (equations := lyapunov(self.system.modes, jumps)) is None:
            raise Breach("the loop is not stable under its central delays")
        return equations

    def _means(self, forms: Sequence[Array]) -> Array:
        means = np.zeros_like(self._weights)
        for branch, form in zip(self.system.branches, forms, strict=True):
            means[branch.source] += branch.chance * form
        return means

    def _metrics(self) -> list[Norm]:
        """The covariances of a state that is driven by the differences between the matrices."""
        covariances = floor = self._plain.covariances(np.linalg.inv(self._weights))
        for _ in range(2):
            noise = np.zeros_like(floor)
            for branch, matrices in zip(self.system.branches, self.vertices, strict=True):
                gaps = matrices - matrices.mean(axis=0)
                spread = gaps @ covariances[branch.source] @ gaps.transpose(0, 2, 1)
                noise[branch.target] += branch.chance * spread.mean(axis=0)
            driven = self._plain.covariances(noise)
            size = np.vdot(self._weights, driven) / np.vdot(self._weights, floor)
            covariances = driven / (size or 1.0) + 1e-4 * floor
        return [Norm(covariance) for covariance in covariances]

    def guess(self) -> Array:
        return self._equations(1 - _SHARES[0] * self._decay).forms(self._weights)

    def iterated(self, share: float) -> StepForms | None:
        factor = 1 - share * self._decay
        equations, metrics = self._equations(factor), self._metrics()
        forcing, last_change = np.zeros_like(self._weights), np.inf
        for iteration in range(_ITERATIONS):
            forms = equations.forms(self._weights + forcing)
            bounds, central = [], []
            for branch, matrices, centre in zip(
                self.system.branches, self.vertices, self._centres, strict=True
            ):
                images = matrices.transpose(0, 2, 1) @ forms[branch.target] @ matrices
                bounds.append(upper_bound(images, metrics[branch.source]))
                central.append(centre.T @ forms[branch.target] @ centre)
            means = self._means(bounds)
            spare = symmetric(forms - means)
            if _is_definite(spare - (1 - factor) / 2 * forms):
                return StepForms(forms, symmetric(np.array(bounds) + spare[self._sources] / 2))
            before, forcing = forcing, symmetric(means - self._means(central)) / factor
            change = abs(float(np.vdot([m.root.T @ m.root for m in metrics], forcing - before)))
            if iteration > 2 and not change < last_change:
                break
            last_change = change
        return None

    def refined(self, propose: Callable[[], StepForms | None]) -> StepForms | None:
        """Propose, recheck, and add the step that fails, until none does."""
        for _ in range(_ROUNDS):
            try:
                if (forms := propose()) is None:
                    break
                contraction(self.system, forms)
                return forms
            except np.linalg.LinAlgError:
                break
            except Breach as breach:
                if breach.point is None:
                    break
                piece = self.system.branches[breach.branch].pieces[breach.piece]
                if not np.any(breach.point % 1):
                    break  # at a corner the proposal held, so only rounding is left to blame
                added = [self.vertices[breach.branch], piece.at(breach.point[None])]
                self.vertices[breach.branch] = np.vstack(added)
        return None


def _is_definite(forms: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(forms)).all())
    except np.linalg.LinAlgError:
        return False


@np.errstate(all="ignore")
def find_forms(
    system: JumpSystem, effort: Effort, iterate: bool = True, weight: Array | None = None
) -> StepForms | None:
    """Forms that have passed the recheck, or None. Raises Unprovable past a size limit.

    They are meant to fall by about a multiple of `weight` in a step.
    """
    try:
        search = _Search(system, weight)
    except (Breach, np.linalg.LinAlgError):
        return None

    def solved() -> StepForms | None:
        if not effort.affords(semidefinite.work(system, search.vertices)):
            return None
        return semidefinite.solve(system, search.vertices, search.guess())

    for share in _SHARES if iterate else ():
        if forms := search.refined(partial(search.iterated, share)):
            return forms
    return search.refined(solved)
