"""Lowering γ: by scaling alone, which always ends quickly, and by semidefinite programs.

The solver only proposes. Every γ here is computed from eigenvalues at all vertices.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ncs_sim.certificates import sdp
from ncs_sim.certificates.enclosure.polytope import (
    Candidate,
    Polytope,
    is_definite,
    relative_eigenvalues,
    whitener,
)
from ncs_sim.core.matrices import Array

Goal = Literal["feasible", "gamma", "round"]

_MARGIN = 1e-6
_CONDITION = 1e3
# Work is counted in estimated seconds, never by the clock, so that results repeat.
_BUDGET, _ROUTINE_SOLVE, _ESSENTIAL_SOLVE = 25.0, 0.6, 15.0


@dataclass(frozen=True)
class Freedom:
    """What a search may do with P."""

    shape: Array
    """P stays within a fixed condition number of this."""
    floor: float = 0.0
    """P ⪰ floor·I."""
    state: Array | None = None
    """state'P·state ≤ 1."""


@dataclass
class Tuner:
    free_N: bool
    least_gamma: float = 0.0
    spent: float = 0.0
    answers: int = 0
    failures: int = 0
    anchor: Array | None = None
    """N stays above a fraction of this, so that sets can follow each other under delay."""
    _working: list[int] = field(default_factory=list)

    def assess(self, polytope: Polytope, point: Candidate) -> tuple[Candidate, Array]:
        """The point with its least γ, and a cost at each vertex that ranks infeasible ones too."""
        gammas, excess = polytope.least_gammas(point)
        gammas = np.maximum(gammas, self.least_gamma)
        costs = np.where(excess < 0, gammas, 1e200 * (1 + excess))
        return replace(point, gamma=float(gammas.max())), costs

    def proved(self, polytope: Polytope, point: Candidate) -> Candidate | None:
        """Raise γ until the point passes the recheck, with room for another machine's rounding."""
        point = self.assess(polytope, point)[0]
        for excess in (1e-7, 1e-5, 1e-3, 0.1, 10.0) if point.gamma < 1e99 else ():
            trial = replace(
                point, gamma=point.gamma * (1 + excess), theta=point.theta * (1 - 1e-10)
            )
            if polytope.proves(trial):
                return replace(point, gamma=point.gamma * (1 + 2 * excess))
        return None

    def rescale(self, polytope: Polytope, point: Candidate, factor: float = 4.0) -> Candidate:
        """A pattern search on the sizes of N and of the multipliers."""
        moves = [(1, 0), (-1, 0)] if self.free_N else []
        moves += [(0, 1), (0, -1)] if polytope.remainders else []
        point, costs = self.assess(polytope, point)
        cost = costs.max()
        for _ in range(60 if moves else 0):
            for move in moves:
                N, multipliers = point.N * factor ** move[0], point.multipliers * factor ** move[1]
                trial, costs = self.assess(polytope, replace(point, N=N, multipliers=multipliers))
                if costs.max() < cost * (1 - 1e-4):
                    point, cost = trial, costs.max()
                    moves = [move, *(other for other in moves if other != move)]
                    break
            else:
                factor = math.sqrt(factor)
                if factor < 1.1:
                    break
        return point

    def cost(self, polytope: Polytope, free_P: bool, vertices: int = 8) -> float:
        """The estimated seconds of one solve."""
        side, unknowns = polytope.vertices.shape[2], polytope.size * (polytope.size + 1) / 2
        entries = side * (side + 1) / 2
        unknowns = unknowns * (self.free_N + free_P) + polytope.remainders + 2
        each = 4e-4 + 4e-7 * entries**2 + 2e-9 * entries * (entries + unknowns) ** 2
        return 3e-3 + min(vertices, len(polytope.vertices)) * each

    def affords(self, polytope: Polytope, free_P: bool, essential: bool = False) -> bool:
        cost = self.cost(polytope, free_P)
        if essential:
            return cost < _ESSENTIAL_SOLVE and self.spent < 2 * _BUDGET
        return cost < _ROUTINE_SOLVE and self.spent < _BUDGET

    def feasible(
        self, polytope: Polytope, point: Candidate, freedom: Freedom | None, essential: bool = False
    ) -> Candidate:
        """A point with a finite γ, if one is found."""
        start = point
        point = self.rescale(polytope, start)
        if point.gamma < math.inf and _respects(point.P, freedom):
            return point
        point = replace(start, gamma=math.inf)
        self._working = []
        for _ in range(12 if freedom or polytope.remainders else 0):
            if not self.affords(polytope, freedom is not None, essential):
                break
            # N only makes (1) harder at e = 0, so it is left out until the rest is known.
            bare = replace(point, N=point.N * 1e-9) if self.free_N else point
            if not self._extend(polytope, bare):
                break
            found = self._solve(polytope, bare, freedom, "feasible")
            if found is None:
                break
            point = replace(found, N=found.N * 1e9) if self.free_N else found
            if self.assess(polytope, found)[0].gamma < math.inf:
                if self.free_N:
                    point = replace(point, N=start_N(polytope, point.P))
                return self.rescale(polytope, point)
        return replace(start, gamma=math.inf)

    def improve(
        self,
        polytope: Polytope,
        point: Candidate,
        freedom: Freedom | None = None,
        tolerance: float = 3e-4,
        steps: int = 25,
    ) -> Candidate:
        """Lower γ by Dinkelbach's iteration, which needs far fewer solves than bisection."""
        if not (freedom or self.free_N or polytope.remainders) or point.gamma == math.inf:
            return point
        if not self.affords(polytope, freedom is not None):
            return self.rescale(polytope, point, 2.0)
        self._working = []
        self._extend(polytope, point)
        for _ in range(steps):
            if point.gamma <= self.least_gamma or not self.affords(polytope, freedom is not None):
                break
            found = self._solve(polytope, point, freedom, "gamma")
            if found is None:
                break
            missed, before = self._extend(polytope, found), point.gamma
            point = self._towards(polytope, point, found, before)
            if point.gamma > before * (1 - tolerance) and not missed:
                break
        return point

    def rounded(
        self, polytope: Polytope, point: Candidate, freedom: Freedom, allowance: float
    ) -> Candidate:
        """Spend a little γ on the P nearest to the wanted shape; the optimum is often extreme."""
        target = replace(point, gamma=point.gamma * (1 + allowance))
        found: Candidate | None = point
        self._extend(polytope, point)
        for _ in range(6 if self.affords(polytope, True) else 0):
            found = self._solve(polytope, target, freedom, "round")
            if found is None or not self._extend(polytope, found):
                break
        return self._towards(polytope, point, found or point, target.gamma * (1 + 1e-5))

    def _towards(
        self, polytope: Polytope, point: Candidate, goal: Candidate, limit: float
    ) -> Candidate:
        """The first point, going back from `goal`, whose γ is under the limit."""
        for share in (1.0, 0.9, 0.5, 0.2):
            mixed = {
                key: (1 - share) * getattr(point, key) + share * getattr(goal, key)
                for key in ("P", "N", "multipliers")
            }
            trial = self.assess(polytope, replace(point, **mixed))[0]
            if trial.gamma < limit:
                return trial
        return point

    def _extend(self, polytope: Polytope, point: Candidate) -> bool:
        """Add the worst vertices to those that the solver sees, unless it sees the very worst."""
        count = len(polytope.vertices)
        self._working = [index for index in self._working if index < count]
        if len(self._working) == count:
            return False
        costs = self.assess(polytope, point)[1]
        if self._working and costs[self._working].max() >= costs.max() * (1 - 1e-4):
            return False
        ranked = [int(k) for k in np.argsort(-costs, kind="stable") if k not in self._working]
        self._working += ranked[:4]
        return True

    def _solve(
        self, polytope: Polytope, point: Candidate, freedom: Freedom | None, goal: Goal
    ) -> Candidate | None:
        self.spent += self.cost(polytope, freedom is not None, len(self._working))
        subset = replace(polytope, vertices=polytope.vertices[self._working])
        vary_N = self.free_N and goal != "feasible"
        try:
            program = _Program(subset, point, freedom, goal, vary_N, self.anchor)
            answer = sdp.minimise(program.blocks, program.count)
        except np.linalg.LinAlgError:
            answer = None
        if answer is None:
            self.failures += 1
            return None
        self.answers += 1
        found = program.candidate(answer)
        if not (is_definite(found.P) and is_definite(found.N) and (found.multipliers > 0).all()):
            return None
        return normalised(found, freedom.floor) if freedom and self.free_N else found


def start_N(polytope: Polytope, P: Array) -> Array:
    """P over the loop's speed, which is the right size for N."""
    whiten = whitener(P)
    return P / np.linalg.norm(whiten.T @ P @ polytope.A.mean(axis=0) @ whiten, 2)


def start_multipliers(polytope: Polytope, P: Array) -> Array:
    """The λ that balance 2x'P·u·q against λ·(z'Rz − q²)."""
    size, whiten = polytope.size, whitener(P)
    rows = polytope.rows
    lengths = ((rows[:, :size] + rows[:, -size:]) @ whiten) ** 2
    spreads = np.bincount(polytope.owners, lengths.sum(axis=1), polytope.remainders)
    gains = np.einsum("ik,ij,jk->k", polytope.U, P, polytope.U)
    least = (
        1e-6
        * gains.clip(1e-300) ** -1
        * np.linalg.norm(whiten.T @ start_N(polytope, P) @ whiten, 2) ** -2
    )
    return np.sqrt(gains / np.maximum(spreads, least))


def scaled(point: Candidate, factor: float) -> Candidate:
    return replace(
        point, P=point.P * factor, N=point.N * factor, multipliers=point.multipliers * factor
    )


def least_eigenvalue(P: Array) -> float:
    """Accurate even where the states' units differ by many orders of magnitude."""
    return float(np.linalg.norm(whitener(P), 2) ** -2)


def normalised(point: Candidate, floor: float) -> Candidate:
    return scaled(point, floor / least_eigenvalue(point.P))


def _respects(P: Array, freedom: Freedom | None) -> bool:
    return freedom is None or (
        least_eigenvalue(P) >= freedom.floor * (1 - 1e-6)
        and (freedom.state is None or float(freedom.state @ P @ freedom.state) <= 1 + 1e-6)
    )


class _Program:
    """One solve, in coordinates in which the present point is all identities.

    The unknowns are the cost, the multipliers, then a size and the entries of P, then those of N.
    """

    def __init__(
        self,
        polytope: Polytope,
        point: Candidate,
        freedom: Freedom | None,
        goal: Goal,
        vary_N: bool,
        anchor: Array | None,
    ) -> None:
        self.polytope, self.freedom, self.goal, self.vary_N = polytope, freedom, goal, vary_N
        self.point = point = replace(point, gamma=1.0) if goal == "feasible" else point
        size = polytope.size
        self.upper = np.triu_indices(size)
        entries = len(self.upper[0])
        self.P_at = 2 + polytope.remainders
        self.count = self.P_at - 1 + (entries + 1) * (freedom is not None) + entries * vary_N
        self.white_P, self.white_N = whitener(point.P), whitener(point.N)
        self.root_P, self.root_N = point.P @ self.white_P, point.N @ self.white_N
        if freedom is not None:
            shape = self.white_P.T @ freedom.shape @ self.white_P
            self.shape = shape / np.linalg.norm(shape, 2)
            self.floor = freedom.floor * self.white_P.T @ self.white_P
        self.least_N = None
        if vary_N:
            least = 1e-5 * relative_eigenvalues(point.N, point.P)[-1] * point.P
            self.least_N = self.white_N.T @ (least if anchor is None else anchor) @ self.white_N

        # Each direction of x is measured against its own speed, since loops may be stiff.
        _, speeds, directions = np.linalg.svd(
            self.root_P.T @ polytope.A.mean(axis=0) @ self.white_P
        )
        middle = np.concatenate([np.full(polytope.disturbances, point.theta**2), point.multipliers])
        units = np.diag(np.concatenate([np.ones(size), middle**-0.5, np.ones(size)]))
        units[:size, :size] = self.white_P @ directions.T / np.sqrt(speeds + abs(point.epsilon))
        units[-size:, -size:] = self.white_N / point.gamma
        self.units = units[:, :-size] if goal == "feasible" else units
        self.identity = np.eye(self.units.shape[1])
        self.paid = self.identity * (goal != "round")
        if goal == "gamma":
            self.paid[:-size] = 0

    def _symmetric(self, entries: Array) -> Array:
        matrix = np.zeros_like(self.white_P)
        matrix[self.upper] = matrix.T[self.upper] = entries[: len(self.upper[0])]
        return matrix

    def _relative(self, y: Array) -> tuple[Array | None, Array | None]:
        P = self._symmetric(y[self.P_at :]) if self.freedom else None
        return P, self._symmetric(y[-len(self.upper[0]) :]) if self.vary_N else None

    def candidate(self, y: Array) -> Candidate:
        point = replace(self.point, multipliers=self.point.multipliers * y[1 : self.P_at - 1])
        found = {"P": point.P, "N": point.N}
        for key, root, matrix in zip(
            "PN", (self.root_P, self.root_N), self._relative(y), strict=True
        ):
            if matrix is not None:
                matrix = root @ matrix @ root.T
                found[key] = (matrix + matrix.T) / 2
        return replace(point, P=found["P"], N=found["N"])

    def blocks(self, y: Array) -> list[Array]:
        forms = self.units.T @ self.polytope.matrices(self.candidate(y)) @ self.units
        blocks = list(forms + _MARGIN * self.identity - y[0] * self.paid)
        one, (P, N) = np.eye(self.polytope.size), self._relative(y)
        scalars = [-1 - y[0], *(1e-4 - y[1 : self.P_at - 1]), *(y[1 : self.P_at - 1] - 1e4)]
        if N is not None and self.least_N is not None:
            blocks += [N - 8 * one, self.least_N - N]
        if P is not None and self.freedom is not None:
            least = y[self.P_at - 1]
            most = least + y[0] if self.goal == "round" else least * _CONDITION
            blocks += [least * self.shape - P, P - most * self.shape, self.floor - P]
            scalars.append(np.trace(P) / 1e4 - len(P))
            if self.freedom.state is not None:
                state = self.root_P.T @ self.freedom.state
                scalars.append(state @ P @ state - 1)
        return blocks + [np.array([[value]]) for value in scalars]
