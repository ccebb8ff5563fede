"""Matrices that depend on uncertain times through exponentials, and how far they can bend.

The times are affine in parameters θ, each of which runs from 0 to 1. A time is an array: its
value at θ = 0, and then its slope by each parameter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ncs_sim.core.matrices import Array


class MatrixExponential(NamedTuple):
    generator: Array
    time: Array

    def at(self, points: Array) -> Array:
        """One matrix for each row of parameters."""
        times, places = np.unique(self.time[0] + points @ self.time[1:], return_inverse=True)
        return scipy.linalg.expm(np.maximum(times, 0.0)[:, None, None] * self.generator)[places]


class Term(NamedTuple):
    """K₀·e^(M₁t₁)·K₁, or K₀·e^(M₁t₁)·K₁·e^(M₂t₂)·K₂ where no parameter is in both times."""

    factors: tuple[Array, ...]
    exponentials: tuple[MatrixExponential, ...]

    def times(self, other: "Term") -> "Term":
        joint = self.factors[-1] @ other.factors[0]
        factors = (*self.factors[:-1], joint, *other.factors[1:])
        return Term(factors, self.exponentials + other.exponentials)

    def at(self, points: Array) -> Array:
        product = self.factors[0]
        for exponential, factor in zip(self.exponentials, self.factors[1:], strict=True):
            product = product @ exponential.at(points) @ factor
        return product


@dataclass(frozen=True, eq=False)
class Varying:
    """A constant matrix plus terms that vary. It adds and multiplies like a matrix."""

    constant: Array
    terms: tuple[Term, ...] = ()
    __array_ufunc__ = None  # so that array @ Varying comes to __rmatmul__

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Varying") -> "Varying":
        return Varying(self.constant + other.constant, self.terms + other.terms)

    def __sub__(self, other: "Varying") -> "Varying":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Varying":
        return factor * np.eye(len(self)) @ self

    def __rmatmul__(self, matrix: Array) -> "Varying":
        return Varying(matrix) @ self

    def __matmul__(self, other: "Varying") -> "Varying":
        lefts, rights = ((Term((side.constant,), ()), *side.terms) for side in (self, other))
        constant, *terms = (left.times(right) for left in lefts for right in rights)
        kept = (term for term in terms if all(factor.any() for factor in term.factors))
        return Varying(constant.factors[0], tuple(kept))

    @cached_property
    def parameters(self) -> list[int]:
        """The parameters that it depends on."""
        times = [exponential.time for term in self.terms for exponential in term.exponentials]
        return np.flatnonzero(np.any(times, axis=0)[1:]).tolist() if times else []

    def at(self, points: Array) -> Array:
        """One matrix for each row of parameters."""
        total = np.repeat(self.constant[None], len(points), axis=0)
        for term in self.terms:
            total += term.at(points)
        return total

    def bends(self, corners: Array, widths: Array) -> Array:
        """Bounds on the distance from the interpolation between the corners of each cell.

        The cells begin at `corners`. Entry [cell, k] is the share of parameter k.
        """
        return sum((_bends(term, corners, widths) for term in self.terms), np.zeros(corners.shape))


def stacked(blocks: Sequence[Varying]) -> Varying:
    """The blocks one below the other."""
    constant, row = np.vstack([block.constant for block in blocks]), 0
    terms: list[Term] = []
    for block in blocks:
        if block.terms:
            terms += (np.eye(len(constant), len(block), -row) @ block).terms
        row += len(block)
    return Varying(constant, tuple(terms))


class Propagator:
    """e^(M·t) for one M."""

    def __init__(self, generator: Array) -> None:
        # Balancing keeps small entries accurate when the states have very different units.
        self._generator, (self._scale, _) = scipy.linalg.matrix_balance(
            generator, permute=False, separate=True
        )
        self._known: dict[float, Varying] = {}

    def over(self, time: Array) -> Varying:
        scale, fixed = self._scale, float(time[0])
        if time[1:].any():
            term = Term(
                (np.diag(scale), np.diag(1 / scale)), (MatrixExponential(self._generator, time),)
            )
            return Varying(np.zeros_like(self._generator), (term,))
        if fixed not in self._known:
            power = scipy.linalg.expm(max(fixed, 0.0) * self._generator)
            self._known[fixed] = Varying(scale[:, None] * power / scale)
        return self._known[fixed]


def gramian(generator: Array, weight: Array, length: float) -> Array:
    """∫ e^(M't)·weight·e^(Mt) dt from 0 to `length`. Doubling keeps it exact for a stiff M."""
    size, reach = len(generator), np.linalg.norm(generator, 1) * length
    doublings = max(0, math.ceil(math.log2(reach))) if reach else 0
    step, scale = length / 2**doublings, np.abs(weight).max() or 1.0
    blocks = np.zeros((2 * size, 2 * size))
    blocks[:size, :size], blocks[size:, size:] = -step * generator.T, step * generator
    blocks[:size, size:] = weight / scale
    whole = scipy.linalg.expm(blocks)
    power = whole[size:, size:]
    total = step * scale * power.T @ whole[:size, size:]
    for _ in range(doublings):
        total, power = total + power.T @ total @ power, power @ power
    return total


class _Side(NamedTuple):
    """For f(t) = L·e^(Mt)·v on a cell: v'·energy·v = ∫|f|², and v'·peak·v ≥ |f|² throughout."""

    energy: Array
    peak: Array

    @classmethod
    def of(cls, outer: Array, generator: Array, length: float) -> "_Side":
        weight = outer.T @ outer
        energy = gramian(generator, weight, length)
        return cls(energy, weight + energy / length + length * generator.T @ energy @ generator)


def _bends(term: Term, corners: Array, widths: Array) -> Array:
    """Along a span δ, a function leaves its chord by at most √(δ³/48·∫|f''|²)."""
    spans = [np.abs(exponential.time[1:]) * widths for exponential in term.exponentials]
    earliest = [e.at(corners + widths * (e.time[1:] < 0)) for e in term.exponentials]
    first, middle = term.exponentials[0].generator, earliest[0] @ term.factors[1]
    left = _Side.of(term.factors[0], first, spans[0].sum())
    if len(spans) == 1:
        curved = first @ first @ middle
        return _root(left.energy @ curved * curved, spans[0])
    assert len(spans) == 2 and not (spans[0] * spans[1]).any()
    second, middle = term.exponentials[1].generator, middle @ earliest[1]
    right = _Side.of(term.factors[2].T, second.T, spans[1].sum())
    by_first, by_second = first @ first @ middle, middle @ second @ second
    return _root(left.energy @ by_first @ right.peak * by_first, spans[0]) + _root(
        left.peak @ by_second @ right.energy * by_second, spans[1]
    )


def _root(squares: Array, spans: Array) -> Array:
    # The second sum allows for rounding, where the first one cancels.
    energies = np.abs(squares.sum(axis=(1, 2))) + 1e-14 * np.abs(squares).sum(axis=(1, 2))
    return np.sqrt(energies[:, None] * spans**3 / 48)
