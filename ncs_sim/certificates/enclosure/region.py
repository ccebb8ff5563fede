"""Bounds on a polynomial over sublevel sets of V, by interval arithmetic on a grid of cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncs_sim.certificates.enclosure import intervals
from ncs_sim.certificates.enclosure.algebra import Algebra, Monomial, Polynomial
from ncs_sim.certificates.enclosure.intervals import Interval
from ncs_sim.core.matrices import Array

# Regions are enclosed a little too large, which covers the rounding in the inverse of P.
_SLACK = 1 + 1e-7
_MOST_AXES = 10
_MOST_CUTS = 512
# Fractions of the outermost radius. Saved certificates rest on these, so they may only get finer.
_LADDER = 2.0 ** (np.arange(-40, 0) / 6)


@dataclass(frozen=True)
class Region:
    """x'Px ≤ c and x̂'Px̂ ≤ c for each c of `levels`, about the equilibrium; all x if P is None."""

    P: Array | None = None
    levels: Sequence[float] = (math.inf,)
    disturbance: float = math.inf
    cells: int = 4096
    """The most cells into which a level is cut."""


def inverse(P: Array) -> Array:
    """P⁻¹, as accurate whatever the units of the states."""
    scale = np.outer(*2 * [np.sqrt(np.diag(P))])
    return np.linalg.inv(P / scale) / scale


def bounds(algebra: Algebra, polynomial: Polynomial, region: Region, cells: int) -> Array:
    """The lowest and highest value on each level, shape (2, levels). NaN if it may be undefined."""
    with np.errstate(all="ignore"):
        grid = _Grid(algebra, sorted(algebra.variables(polynomial)), region, cells)
        low, high = (np.broadcast_to(end, grid.shape) for end in grid.enclose(polynomial))
        return np.array([low[:, grid.inside].min(axis=1), high[:, grid.inside].max(axis=1)])


def mean_bounds(algebra: Algebra, polynomial: Polynomial, region: Region, cells: int) -> Array:
    """Like `bounds`, for the mean along the straight path from the equilibrium to x.

    The path crosses every lower level on its way, where the bounds are tighter. So x³ counts as
    about x², not 3x², and a saturated input keeps a slope above zero.
    """
    if region.P is None:
        return bounds(algebra, polynomial, region, cells)
    radii = np.sqrt(region.levels)
    rungs = radii[-1] * _LADDER
    ends = bounds(algebra, polynomial, replace(region, levels=[*rungs**2, *region.levels]), cells)
    on_rungs, on_levels = ends[:, : len(rungs)], ends[:, len(rungs) :]
    with np.errstate(all="ignore"):
        shares = np.diff(rungs, prepend=0) / radii[:, None] * (rungs < radii[:, None])
        means = on_rungs @ shares.T + on_levels * (1 - shares.sum(axis=1))
        return means + np.array([[-1e-13], [1e-13]]) * np.abs(on_levels).max(axis=0)


class _Grid:
    """Axis 0 is the level; each of the first variables has an axis of its own."""

    def __init__(self, algebra: Algebra, names: list[str], region: Region, cells: int) -> None:
        self.algebra = algebra
        axes = max(1, min(len(names), _MOST_AXES))
        # An even number of cuts puts an edge at the equilibrium, where terms change sign.
        cuts = max(1, 2 * int(min(cells ** (1 / axes) + 1e-9, _MOST_CUTS) / 2))
        self.shape = (len(region.levels), *[cuts] * axes)
        self.radii = np.sqrt(region.levels).reshape(-1, *[1] * axes) * _SLACK
        self.spread = None if region.P is None else inverse(region.P)
        self.known: dict[int, Interval] = {}
        self.boxes: dict[str, Interval] = {}
        unit = {}
        for axis, name in enumerate(names):
            edges = np.linspace(-1, 1, cuts + 1 if axis < axes else 2)
            shape = [-1 if other == axis + 1 else 1 for other in range(axes + 1)]
            unit[name] = edges[:-1].reshape(shape), edges[1:].reshape(shape)
            reach = self._reach(name, region)
            if np.isinf(reach).any():
                self.boxes[name] = _stretch(unit[name][0]), _stretch(unit[name][1])
            else:
                self.boxes[name] = unit[name][0] * reach, unit[name][1] * reach
        self.inside = np.ones(self.shape[1:], dtype=bool)
        for sample in "xh" if self.spread is not None else "":
            self._trim({int(name[1:]): unit[name] for name in names if name[0] == sample})

    def _reach(self, name: str, region: Region) -> Array | float:
        if name[0] == "w":
            return region.disturbance * _SLACK
        if name[0] == "p":
            return _SLACK
        index = int(name[1:])
        return math.inf if self.spread is None else self.radii * self.spread[index, index] ** 0.5

    def _trim(self, cells: dict[int, Interval]) -> None:
        """Drop the cells that miss the ellipsoid's shadow on these states."""
        if len(cells) < 2 or self.spread is None:
            return
        shadow = self.spread[np.ix_(list(cells), list(cells))]
        form = np.linalg.inv(shadow / np.outer(*2 * [np.sqrt(np.diag(shadow))]))
        centres = np.stack(
            np.broadcast_arrays(*[np.add(a, b)[0] / 2 for a, b in cells.values()]), -1
        )
        half = np.array([np.max(b - a) / 2 for a, b in cells.values()])
        distance = np.sqrt(np.abs(((centres @ form) * centres).sum(axis=-1)))
        self.inside &= distance <= (1 + np.sqrt(half @ np.abs(form) @ half)) * _SLACK

    def enclose(self, polynomial: Polynomial) -> Interval:
        parts: dict[tuple[str, int] | None, Polynomial] = {}
        for monomial, factor in polynomial.items():
            parts.setdefault(self._kind(monomial), {})[monomial] = factor
        totals = []
        for kind, part in parts.items():
            low, high = _sum([self._term(term, float(factor)) for term, factor in part.items()])
            if kind is not None and self.spread is not None:
                limits = self._form_limits(part, kind[1], self.spread)
                low, high = np.clip(low, *limits), np.clip(high, *limits)
            totals.append((low, high))
        return _sum(totals)

    def _factors(self, monomial: Monomial) -> list[str]:
        """The variables of a product of one or two of them; otherwise none."""
        atoms = [(self.algebra.atoms[number], power) for number, power in monomial]
        if sum(power for _, power in atoms) > 2 or any(a.operation != "variable" for a, _ in atoms):
            return []
        return [atom.name for atom, power in atoms for _ in range(power)]

    def _kind(self, monomial: Monomial) -> tuple[str, int] | None:
        """The letter and the degree of a linear or quadratic term in x alone, or in x̂ alone."""
        names = self._factors(monomial)
        if names and names[0][0] == names[-1][0] in "xh":
            return names[0][0], len(names)
        return None

    def _form_limits(self, form: Polynomial, degree: int, spread: Array) -> Interval:
        """The range of a linear or quadratic form on the ellipsoid, which cells overstate."""
        places = [[int(name[1:]) for name in self._factors(monomial)] for monomial in form]
        used = sorted({index for place in places for index in place})
        root = np.linalg.cholesky(spread[np.ix_(used, used)])
        factors = np.zeros((len(used),) * degree)
        for place, factor in zip(places, form.values(), strict=True):
            factors[tuple(map(used.index, place))] = factor
        if degree == 1:
            reach = np.linalg.norm(factors @ root) + 1e-9 * np.linalg.norm(abs(factors) @ abs(root))
            return -reach * self.radii, reach * self.radii
        rounding = 1e-9 * np.linalg.norm(abs(root).T @ abs(factors) @ abs(root))
        if not np.isfinite(rounding):
            return -math.inf, math.inf
        values = np.linalg.eigvalsh(root.T @ (factors + factors.T) @ root) / 2
        low, high = min(values[0], 0) - rounding, max(values[-1], 0) + rounding
        return low * self.radii**2, high * self.radii**2

    def _term(self, monomial: Monomial, factor: float) -> Interval:
        if not monomial:
            return intervals.outward(factor, factor)
        parts = [
            self._atom(atom) if power == 1 else intervals.power(self._atom(atom), power)
            for atom, power in monomial
        ]
        product = intervals.scale(parts[0], factor)
        for part in parts[1:]:
            product = intervals.multiply(product, part)
        if self.spread is None and len(monomial) > 1:
            limit = abs(factor) * self._far_limit(dict(monomial)) * _SLACK
            return np.clip(product[0], -limit, limit), np.clip(product[1], -limit, limit)
        return product

    def _far_limit(self, powers: dict[int, int]) -> Array | float:
        """Bound |aᵏ/pᵐ| and |aᵏ·exp(−p)ᵐ| where p ≥ c·aʲ, which far out would be ∞·0."""
        for number, order in powers.items():
            operation, inner, _, _ = self.algebra.atoms[number]
            sign = {"inverse": 1, "exp": -1}.get(operation, 0)
            if any(sign * c <= 0 or any(j % 2 for _, j in term) for term, c in inner.items()):
                continue
            pure = {term[0][0]: (term[0][1], c) for term, c in inner.items() if len(term) == 1}
            # The other factors are at most limit·p^degree.
            limit: Array | float = 1.0
            degree = 0.0
            for atom, power in powers.items():
                if atom in pure:
                    share = power / pure[atom][0]
                    limit, degree = limit * float(abs(pure[atom][1])) ** -share, degree + share
                elif atom != number:
                    limit = limit * np.maximum(*map(np.abs, self._atom(atom))) ** power
            if not degree or (operation == "inverse" and degree > order):
                continue
            left = order - degree
            if operation == "exp":
                # Half of the decay pays for the growth: p^d·exp(−mp/2) ≤ (2d/(e·m))^d.
                limit, left = limit * (2 * degree / math.e / order) ** degree, order / 2
            limit = limit * np.maximum(self._atom(number)[1] ** left, 1e-100)
            return np.where(np.isnan(limit), math.inf, limit)
        return math.inf

    def _atom(self, number: int) -> Interval:
        if number not in self.known:
            operation, inner, constants, _ = self.algebra.atoms[number]
            if operation == "variable":
                self.known[number] = self.boxes[self.algebra.atoms[number].name]
            else:
                self.known[number] = intervals.apply(operation, self.enclose(inner), constants)
        return self.known[number]


def _stretch(edges: Array) -> Array:
    """Spread cuts of [−1, 1] over the whole line, evenly in the logarithm from 1e-4 to 1e4."""
    return np.where(np.abs(edges) == 1, edges * math.inf, 1e-4 * np.sinh(19 * edges))


def _sum(terms: list[Interval]) -> Interval:
    total = terms[0] if terms else (np.float64(0), np.float64(0))
    for term in terms[1:]:
        total = intervals.add(total, term)
    return total
