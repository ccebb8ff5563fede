"""Linear matrix inequalities, written as matrix algebra.

The same expression is handed to Clarabel while it holds unknowns, and tested by eigenvalues once
it holds none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.matrices import Array

Index = NDArray[np.intp]


@dataclass(frozen=True)
class Affine:
    """A stack of matrices, of shape (stack, rows, columns), that is affine in some unknowns."""

    constant: Array
    magnitude: Array
    """The constant with every term taken as positive, which bounds its rounding error."""
    parts: Mapping[int, Array] = field(default_factory=dict)
    """parts[first][k] is the stack that unknown number first + k multiplies."""

    __array_ufunc__ = None  # so that numpy leaves `array @ affine` to us

    @classmethod
    def of(cls, value: Array | float) -> "Affine":
        stack = np.array(value, dtype=float, ndmin=3)
        return cls(stack, np.abs(stack))

    def __add__(self, other: "Affine") -> "Affine":
        parts = dict(self.parts)
        for first, part in other.parts.items():
            parts[first] = parts[first] + part if first in parts else part
        return Affine(self.constant + other.constant, self.magnitude + other.magnitude, parts)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1.0

    def __mul__(self, factor: Array | float) -> "Affine":
        """Entry by entry, so that a scalar unknown can weigh a whole matrix."""
        parts = {first: part * factor for first, part in self.parts.items()}
        return Affine(self.constant * factor, self.magnitude * np.abs(factor), parts)

    def __matmul__(self, right: Array) -> "Affine":
        parts = {first: part @ right for first, part in self.parts.items()}
        return Affine(self.constant @ right, self.magnitude @ np.abs(right), parts)

    def __rmatmul__(self, left: Array) -> "Affine":
        return (self.T @ left.mT).T

    @property
    def T(self) -> "Affine":
        parts = {first: part.mT for first, part in self.parts.items()}
        return Affine(self.constant.mT, self.magnitude.mT, parts)

    def of_image(self, image: Array) -> "Affine":
        """This quadratic form, taken of image·z, as a form in z."""
        return (self @ image).T @ image

    def trace(self) -> "Affine":
        def total(stack: Array) -> Array:
            return np.asarray(np.trace(stack, axis1=-2, axis2=-1))[..., None, None]

        parts = {first: total(part) for first, part in self.parts.items()}
        return Affine(total(self.constant), total(self.magnitude), parts)


class Inequality(NamedTuple):
    """Every matrix of `form` must be negative semidefinite."""

    form: Affine
    name: str
    weight: float = 1.0
    """The solver keeps this share of its margin."""
    exact: bool = False
    """Whether each entry is a difference of two given numbers, so that a zero is truly zero."""


def excess(inequality: Inequality) -> Array:
    """For each matrix of the stack, a number that is negative only if the inequality holds.

    It is the largest eigenvalue, in units of the matrix's own terms, plus a bound on its rounding.
    """
    form, terms = inequality.form.constant, inequality.form.magnitude
    if inequality.exact:
        kept = np.flatnonzero(form.any(axis=(0, 1)))
        form, terms = (stack[:, kept][:, :, kept] for stack in (form, terms))
    if not form.size:
        return np.full(len(form), -1.0)
    with np.errstate(all="ignore"):
        root = np.sqrt(np.diagonal(terms, axis1=1, axis2=2))
        scale = root[:, :, None] * root[:, None, :]
        form, terms = (form + form.mT) / 2 / scale, terms / scale
        if not (np.isfinite(form).all() and np.isfinite(terms).all()):
            return np.full(len(form), np.inf)
        error = (8 * form.shape[1] + 64) * 2.0**-53 * np.linalg.norm(terms, axis=(1, 2))
    return np.asarray(np.linalg.eigvalsh(form)[:, -1] + error)


class SemidefiniteProgram:
    """A semidefinite program. Its answer is only a proposal, for `excess` to judge."""

    def __init__(self) -> None:
        self._count = 0
        self._forms: list[Affine] = []
        self._answer = np.zeros(0)

    def symmetric(self, size: int) -> Affine:
        """A new unknown; of size 1 it is a scalar."""
        rows, columns = np.tril_indices(size)
        basis, each = np.zeros((len(rows), 1, size, size)), np.arange(len(rows))
        basis[each, 0, rows, columns] = basis[each, 0, columns, rows] = 1.0
        first, zero = self._count, np.zeros((1, size, size))
        self._count += len(rows)
        return Affine(zero, zero, {first: basis})

    def require(self, form: Affine, margin: Affine | None = None) -> None:
        """Ask for form + margin ⪯ 0. Rows of `form` that are always zero are left out."""
        used = np.atleast_1d(form.constant.any(axis=(0, 1)))
        for part in form.parts.values():
            used = used | part.any(axis=(0, 1, 2))
        if margin is not None:
            form = form + margin
        if not used.all():
            form = form.of_image(np.eye(len(used))[:, used])
        if used.any() and form.parts:
            self._forms.append(form)

    def minimise(self, cost: Affine, tolerance: float = 1e-7) -> bool:
        """Whether the solver proposes an answer. `tolerance` is relative to the cost."""
        import clarabel
        from scipy.sparse import csc_matrix

        entries, limits = _assemble(self._forms)
        if not (np.isfinite(entries[0]).all() and np.isfinite(limits).all()):
            return False
        costs = np.zeros(self._count)
        for first, part in cost.parts.items():
            costs[first : first + len(part)] = part.ravel()
        shapes = [form.constant.shape for form in self._forms]
        cones = [clarabel.PSDTriangleConeT(size) for count, size, _ in shapes for _ in range(count)]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.chordal_decomposition_enable = False
        settings.max_iter, settings.max_threads = 60, 1
        settings.iterative_refinement_enable = tolerance < 1e-4  # it costs a third of the time
        settings.tol_gap_rel, settings.tol_gap_abs = tolerance, tolerance / 1000
        matrix = csc_matrix(entries, shape=(len(limits), self._count))
        curvature = csc_matrix((self._count, self._count))
        try:
            found = clarabel.DefaultSolver(
                curvature, costs, matrix, limits, cones, settings
            ).solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # how Rust gives up on bad numbers
                raise
            return False
        self._answer = np.array(found.x)
        return "Infeasible" not in str(found.status) and bool(np.isfinite(self._answer).all())

    def value(self, expression: Affine) -> Array:
        """The answer's value of a single matrix."""
        total = expression.constant[0]
        for first, part in expression.parts.items():
            total = total + np.tensordot(self._answer[first : first + len(part)], part[:, 0], 1)
        return np.asarray(total)


def _assemble(forms: Sequence[Affine]) -> tuple[tuple[Array, tuple[Index, Index]], Array]:
    """A in coordinate form, and b, such that b − A·y lists each −form as Clarabel's cones do."""
    values, rows, columns, limits, start = [], [], [], [], 0
    for form in forms:
        count, size, _ = form.constant.shape
        row, column = np.tril_indices(size)
        weights = np.where(row == column, 1.0, np.sqrt(2))
        limits.append(-(form.constant[:, row, column] * weights).ravel())
        for first, part in form.parts.items():
            lines = part[:, :, row, column] * weights
            lines = np.broadcast_to(lines, (len(part), count, len(row))).reshape(len(part), -1)
            unknown, place = lines.nonzero()
            values.append(lines[unknown, place])
            rows.append(start + place)
            columns.append(first + unknown)
        start += count * len(row)
    places = np.concatenate(rows), np.concatenate(columns)
    return (np.concatenate(values), places), np.concatenate(limits)
