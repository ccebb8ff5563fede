"""From equations to polytopes that provably hold them.

About the equilibrium, F(x, x̂, w) is the sum of three differences, each along a straight path:

    F(x, x, 0) − F(0, 0, 0) = A x,   A the mean of the Jacobian of F(x, x, 0) on the way to x
    F(x, x̂, 0) − F(x, x, 0) = B e,   B the mean of ∂F/∂x̂ at w = 0 on the way from x to x̂
    F(x, x̂, w) − F(x, x̂, 0) = E w,   E the mean of ∂F/∂w on the way to w

A mean of whole matrices lies in any convex set that holds them all, so the entries of one block
may share a parameter. The three paths differ, so two blocks never do.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ncs_sim.certificates.enclosure.algebra import Algebra, Monomial, Polynomial, constant
from ncs_sim.certificates.enclosure.model import LoopEquations, Unprovable
from ncs_sim.certificates.enclosure.polytope import Polytope, balancing
from ncs_sim.certificates.enclosure.region import Region, bounds, mean_bounds
from ncs_sim.core.matrices import Array

Place = tuple[int, int]
Entries = dict[Place, Polynomial]
Line = TypeVar("Line", Place, Monomial)
Column = TypeVar("Column", Place, Monomial)


class Unbounded(Unprovable):
    """The equations are undefined, or have no bounded slope, somewhere in the region."""


class Block(NamedTuple):
    """The matrix `fixed` plus the sum of parameter × direction."""

    fixed: Array
    parameters: list[Polynomial]
    directions: list[dict[tuple[int, int], float]]
    radial: bool = False
    """Only the mean on the way out from the equilibrium matters."""


@contextmanager
def _within_limits() -> Iterator[None]:
    try:
        yield
    except (OverflowError, RecursionError):
        raise Unprovable(
            "the equations are nested too deeply, or hold too large numbers; simplify them"
        ) from None


class Slopes:
    """The Jacobians of one model. A local region lets quotients stay as they were typed."""

    def __init__(self, model: LoopEquations, local: bool) -> None:
        self.model, self.local, self.algebra = model, local, Algebra()

    def rates(self, held: str, disturbed: bool, state: str = "x") -> list[Polynomial]:
        """F about the equilibrium. x̂ and x are named by these letters, and without one are 0."""
        algebra, values = self.algebra, {}
        for index, origin in enumerate(self.model.equilibrium):
            for name, letter in (("x", state), ("h", held)):
                deviation = algebra.variable(f"{letter}{index}") if letter else {}
                values[f"{name}{index}"] = algebra.add(deviation, constant(origin))
        for index, ends in enumerate(self.model.parameters):
            if not np.isfinite(ends).all():
                raise Unprovable("a parameter has no bounds; draw it from uniform(low, high)")
            # Its variable runs from −1 to 1.
            low, high = (algebra.times(constant(end), constant(0.5)) for end in ends)
            swing = algebra.times(algebra.add(high, low, -1), algebra.variable(f"p{index}"))
            values[f"p{index}"] = algebra.add(algebra.add(low, high), swing)
        for index in range(self.model.disturbances):
            values[f"w{index}"] = algebra.variable(f"w{index}") if disturbed else {}
        with _within_limits():
            return [algebra.cancel(rate, False) for rate in algebra.rates(self.model, values)]

    def block(self, rates: list[Polynomial], letter: str, split: int = 0) -> Block:
        """The Jacobian of `rates` by the variables that begin with `letter`.

        The rows before `split` share no parameter with the others.
        """
        fixed = np.zeros((len(rates), self.model.disturbances if letter == "w" else len(rates)))
        varying: Entries = {}
        with _within_limits():
            for row, rate in enumerate(rates):
                for name, slope in self.algebra.gradient(rate).items():
                    if name[0] == letter:
                        slope = dict(self.algebra.cancel(slope, not self.local))
                        fixed[row, int(name[1:])] = slope.pop((), 0)
                        if slope:
                            varying[row, int(name[1:])] = slope
            pairs = [
                pair
                for upper in (True, False)
                for pair in _parameters(
                    {p: s for p, s in varying.items() if (p[0] < split) == upper}
                )
            ]
            directions = [{place: float(k) for place, k in pair[1].items()} for pair in pairs]
        return Block(fixed, [pair[0] for pair in pairs], directions)

    def ranges(self, blocks: list[Block], region: Region) -> list[Array]:
        """For each block, the bounds of its parameters, shape (count, 2, levels)."""
        algebra = self.algebra
        terms = sum(len(atom.inner) for atom in algebra.atoms)
        terms += sum(len(term) for block in blocks for p in block.parameters for term in p)
        cells = min(region.cells, 400_000 // (1 + terms))
        with _within_limits():
            for part in algebra.partial:
                if np.isnan(bounds(algebra, part, region, cells)).any():
                    raise Unbounded("the equations may be undefined")
            ranges = [
                np.reshape(
                    [
                        (mean_bounds if block.radial else bounds)(algebra, p, region, cells)
                        for p in block.parameters
                    ],
                    (-1, 2, len(region.levels)),
                )
                for block in blocks
            ]
        if not all((np.abs(part) < 1e100).all() for part in ranges):
            raise Unbounded("no bound on the slopes of the equations was found")
        return ranges


def _proportional(
    table: dict[Line, dict[Column, Fraction]],
) -> list[tuple[dict[Line, Fraction], dict[Column, Fraction]]]:
    """Write a table as a sum of outer products, one for each class of proportional lines."""
    classes: dict[tuple[tuple[Column, Fraction], ...], dict[Line, Fraction]] = {}
    for key, line in table.items():
        pivot = line[min(line)]
        shape = tuple(sorted((place, value / pivot) for place, value in line.items()))
        classes.setdefault(shape, {})[key] = pivot
    return [(weights, dict(shape)) for shape, weights in classes.items()]


def _parameters(entries: Entries) -> list[tuple[Polynomial, dict[tuple[int, int], Fraction]]]:
    """Share parameters between entries or between terms, whichever needs fewer."""
    terms: dict[Monomial, dict[Place, Fraction]] = {}
    for place, polynomial in entries.items():
        for monomial, factor in polynomial.items():
            terms.setdefault(monomial, {})[place] = factor
    by_entry = [(polynomial, direction) for direction, polynomial in _proportional(entries)]
    return min(_proportional(terms), by_entry, key=len)


@lru_cache(maxsize=32)
def _blocks(model: LoopEquations, local: bool, staged: bool) -> tuple[Slopes, list[Block]]:
    slopes = Slopes(model, local)
    A = slopes.block(slopes.rates("x", False), "x")
    E = slopes.block(slopes.rates("h", True), "w")
    B = slopes.block(slopes.rates("h", False), "h", staged * (model.size - model.controller_states))
    return slopes, [A._replace(radial=True), E, B]


def polytopes(model: LoopEquations, region: Region, staged: bool = False) -> list[Polytope]:
    """One polytope for each level of the region. All have the same shape.

    With `staged` they also hold a loop whose plant and controller see different samples.
    """
    if not model.rates:
        return [Polytope.of(np.array(model.vertices))] * len(region.levels)
    slopes, blocks = _blocks(model, region.P is not None, staged)
    ranges = np.concatenate(slopes.ranges(blocks, region))
    middles = ranges.mean(axis=1)
    # The second term covers the rounding of the vertices' sums.
    radii = (ranges[:, 1] - ranges[:, 0]) / 2 + 1e-13 * np.abs(ranges).max(axis=1)
    fixed = np.hstack([block.fixed for block in blocks])
    starts = (0, model.size, model.size + model.disturbances)
    directions = []
    for block, start in zip(blocks, starts, strict=True):
        for entries in block.directions:
            rows, columns = np.array(list(entries)).T
            values = np.array(list(entries.values()))
            directions.append(_Direction(rows, columns + start, values, start))
    layout = _Layout(fixed, directions, np.abs(ranges[:, :, -1]).max(axis=1), radii[:, -1])
    return [layout.polytope(*level) for level in zip(middles.T, radii.T, strict=True)]


class _Direction(NamedTuple):
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    values: Array
    block: int


class _Layout:
    """Which parameters span the vertices, and which go into the norm-bounded remainder."""

    def __init__(
        self, fixed: Array, directions: list[_Direction], largest: Array, radii: Array
    ) -> None:
        self.fixed, self.directions = fixed, directions
        size, width = fixed.shape
        magnitudes = np.abs(fixed)
        for direction, value in zip(directions, largest, strict=True):
            magnitudes[direction.rows, direction.columns] += value * np.abs(direction.values)
        scale = balancing(magnitudes[:, :size] + magnitudes[:, -size:])
        self.units = np.concatenate([scale, np.full(width - 2 * size, scale.min()), scale])
        # Rounded, so that every machine ranks equal parameters alike.
        effects = [
            float(f"{radius * np.abs(d.values * self.units[d.columns] / scale[d.rows]).sum():.3g}")
            for d, radius in zip(directions, radii, strict=True)
        ]
        ranked = sorted(range(len(directions)), key=lambda index: -effects[index])
        ranked = [index for index in ranked if radii[index] > 0]
        room = 8 if size <= 4 else 5 if size <= 6 else 3 if size <= 8 else 0
        self.spanning = ranked[:room]
        self.remainders: dict[tuple[int, int], list[int]] = {}
        for index in sorted(ranked[room:]):
            for row in sorted(set(directions[index].rows)):
                self.remainders.setdefault((row, directions[index].block), []).append(index)

    def _matrix(self, index: int) -> Array:
        matrix, direction = np.zeros_like(self.fixed), self.directions[index]
        matrix[direction.rows, direction.columns] = direction.values
        return matrix

    def polytope(self, middles: Array, radii: Array) -> Polytope:
        size, width = self.fixed.shape
        centre = self.fixed.copy()
        for direction, middle in zip(self.directions, middles, strict=True):
            centre[direction.rows, direction.columns] += middle * direction.values
        spans = np.reshape([radii[k] * self._matrix(k) for k in self.spanning], (-1, size, width))
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(spans))))
        vertices = centre + np.tensordot(signs, spans, 1)

        # By Cauchy-Schwarz, (Σ δ_k·m_k'z)² ≤ Σ s_k · Σ (m_k'z)²/s_k for |δ_k| ≤ 1 and s_k > 0.
        rows, owners = [np.zeros((0, width))], []
        entry = np.zeros((size, len(self.remainders)))
        for number, ((row, _), members) in enumerate(self.remainders.items()):
            lines = np.array([radii[k] * self._matrix(k)[row] for k in members])
            weights = np.linalg.norm(lines * self.units, axis=1) + 1e-150
            rows.append(lines * np.sqrt(weights.sum() / weights)[:, None])
            owners += [number] * len(members)
            entry[row, number] = 1
        entries = np.broadcast_to(entry, (len(vertices), *entry.shape))
        return Polytope(
            np.concatenate([vertices[:, :, :-size], entries, vertices[:, :, -size:]], axis=2),
            width - 2 * size,
            np.insert(np.vstack(rows), [width - size] * entry.shape[1], 0.0, axis=1),
            np.array(owners, dtype=int),
        )
