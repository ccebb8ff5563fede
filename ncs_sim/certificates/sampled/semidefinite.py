"""Forms from a semidefinite program, solved by Clarabel. Its answer is only a proposal."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy

from ncs_sim.certificates.sampled.check import Norm, StepForms
from ncs_sim.certificates.sampled.modes import JumpSystem
from ncs_sim.certificates.sampled.moments import symmetric
from ncs_sim.core.matrices import Array


@cache
def _basis(size: int) -> Array:
    """Orthonormal symmetric matrices, in the order in which Clarabel lists a cone's entries."""
    rows, columns = np.tril_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = np.where(rows == columns, 0.5, 0.5**0.5)
    return basis + basis.transpose(0, 2, 1)


def _congruence(matrix: Array) -> Array:
    """P ↦ Φ'PΦ in that basis."""
    basis = _basis(len(matrix))
    return basis.reshape(len(basis), -1) @ (matrix.T @ basis @ matrix).reshape(len(basis), -1).T


def work(system: JumpSystem, vertices: Sequence[Array]) -> float:
    """Roughly the seconds that one program takes on a slow core."""
    cones = sum(map(len, vertices)) + system.modes * (len(system.branches) > system.modes)
    return 2e-8 * cones * (system.size * (system.size + 1) / 2) ** 3 + 1e-3 * cones


def solve(system: JumpSystem, vertices: Sequence[Array], guess: Array) -> StepForms | None:
    """The forms that shrink fastest at the `vertices` of each branch, relative to `guess`."""
    import clarabel

    norms, basis = [Norm(form) for form in guess], _basis(system.size)
    each, identity = len(basis), np.trace(basis, axis1=1, axis2=2)
    # A mode's only branch needs no form of its own.
    shared = [number for number, branch in enumerate(system.branches) if branch.chance < 1]
    slots = {number: system.modes + place for place, number in enumerate(shared)}
    count = system.modes + len(shared)

    def cone(blocks: Sequence[tuple[int, Array]], with_margin: bool) -> scipy.sparse.csr_array:
        rows = np.zeros((each, count * each + 1))
        for slot, block in blocks:
            rows[:, slot * each : (slot + 1) * each] += block
        rows[:, -1] = identity * with_margin
        return scipy.sparse.csr_array(rows)

    unit, cones = np.eye(each), []
    for number, (branch, matrices) in enumerate(zip(system.branches, vertices, strict=True)):
        for matrix in norms[branch.target].root @ matrices @ norms[branch.source].inverse:
            blocks = [
                (branch.target, _congruence(matrix)),
                (slots.get(number, branch.source), -unit),
            ]
            cones.append(cone(blocks, number not in slots))
    for mode in sorted({system.branches[number].source for number in shared}):
        own = [number for number in shared if system.branches[number].source == mode]
        means = [(slots[number], system.branches[number].chance * unit) for number in own]
        cones.append(cone([*means, (mode, -unit)], True))
    trace = np.concatenate([np.tile(identity, system.modes), np.zeros(len(shared) * each + 1)])
    rows = scipy.sparse.csc_matrix(
        scipy.sparse.vstack([scipy.sparse.csr_array(trace[None]), *cones])
    )
    if not np.isfinite(rows.data).all():
        return None

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter, settings.max_threads = False, 40, 1
    settings.chordal_decomposition_enable = settings.iterative_refinement_enable = False
    settings.tol_gap_rel, settings.tol_feas = 0.05, 1e-7
    kinds = [clarabel.ZeroConeT(1), *[clarabel.PSDTriangleConeT(system.size)] * len(cones)]
    costs, sides = np.zeros(len(trace)), np.zeros(rows.shape[0])
    costs[-1], sides[0] = -1.0, system.modes * system.size
    try:
        nothing = scipy.sparse.csc_matrix((len(trace),) * 2)
        found = np.array(
            clarabel.DefaultSolver(nothing, costs, rows, sides, kinds, settings).solve().x
        )
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how Rust gives up on bad numbers
            raise
        return None
    if not (np.isfinite(found).all() and found[-1] > 0):
        return None

    forms = np.tensordot(found[:-1].reshape(count, each), basis, 1)
    spare = found[-1] / 2 * np.eye(system.size)
    bounds = [
        norms[branch.source].root.T
        @ (forms[slots[number]] + spare if number in slots else forms[branch.source] - spare)
        @ norms[branch.source].root
        for number, branch in enumerate(system.branches)
    ]
    modes = [norm.root.T @ form @ norm.root for norm, form in zip(norms, forms, strict=False)]
    return StepForms(symmetric(np.array(modes)), symmetric(np.array(bounds)))
