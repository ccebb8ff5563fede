"""Choosing P, θ, c_w and the fall-back's ε for one polytope, all in the loop's own scales."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ncs_sim.certificates.enclosure.model import Unprovable
from ncs_sim.certificates.enclosure.polytope import Candidate, Polytope, balancing, is_definite
from ncs_sim.certificates.hybrid.tuning import (
    Freedom,
    Tuner,
    least_eigenvalue,
    scaled,
    start_multipliers,
    start_N,
)
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core.matrices import Array


class Infeasible(Unprovable):
    """No quadratic V was found for this polytope; one for a smaller region may exist."""


@dataclass(frozen=True)
class Design:
    fallback: Candidate
    c_w: float | None
    rate: float
    """About the fastest decay of V that can be proved under continuous feedback, in 1/s."""


def slowest_rate(polytope: Polytope) -> float:
    """The decay rate of V that the worst vertex allows; 0 if that vertex is not stable."""
    poles = np.linalg.eigvals(polytope.A)
    rate = -2 * float(poles.real.max())
    return rate if rate > 1e-11 * np.abs(poles).max() else 0.0


def _first(count: int, attempt: Callable[[int], Candidate | None]) -> tuple[int, Candidate] | None:
    """The first of `count` ever easier attempts that succeeds, by bisection."""
    low, high, found = 0, count, None
    while low < high:
        middle = (low + high) // 2
        if (point := attempt(middle)) is None:
            low = middle + 1
        else:
            high, found = middle, (middle, point)
    return found


@dataclass
class Designer:
    polytope: Polytope
    settings: CertificateSettings
    tuner: Tuner
    bound: float
    """w̄ in the local variant, and otherwise 0."""
    P: Array | None
    floor: float = 0.0
    state: Array | None = None

    def design(self) -> Design:
        rate = slowest_rate(self.polytope)
        if not rate:
            raise Infeasible("the bounds on the slopes admit a linear system that is not stable")
        self.tuner.least_gamma = rate / 100
        rate = self._provable_rate(rate)
        settings, bounded = self.settings, self.bound > 0
        if settings.epsilons:
            epsilon = settings.epsilons[0]
        elif bounded and settings.theta and settings.c_w:
            epsilon = max((settings.theta * self.bound) ** 2 / settings.c_w, rate / 100)
        else:
            # Against a bounded disturbance a faster decay buys a smaller c_w.
            epsilon = rate / (4 if bounded else 100)
        try:
            return self._design_for(epsilon, rate)
        except Unprovable:
            if settings.epsilons or not bounded or (settings.theta and settings.c_w):
                raise
        # θ²/ε is least at about half the rate, and θ alone at a small ε.
        return self._design_for(rate / (40 if settings.theta else 2), rate)

    def _provable_rate(self, rate: float) -> float:
        calm = self.polytope.undisturbed()

        def attempt(halvings: int) -> Candidate | None:
            point = self._feasible(calm, 0.8 * rate / 2**halvings, 1.0)[0]
            return point if point.gamma < math.inf else None

        if attempt(0):
            return rate
        found = _first(14, lambda index: attempt(index + 1))
        # On a large model the solver was spared so far, and gets its one chance later.
        if found is None and not self.tuner.affords(calm, self.P is None):
            return rate / 4
        if found is None:
            raise self._no_function()
        return found[1].epsilon

    def _no_function(self) -> Infeasible:
        if self.settings.P is None:
            return Infeasible("no quadratic V was found that decays for all slopes in their bounds")
        if self.tuner.free_N:
            return Infeasible("V = x'Px with the given P does not decay for all slopes")
        return Infeasible(
            "V = x'Px with the given P does not decay fast enough for the paper's method, in "
            "which a larger multiple of P may"
        )

    def _design_for(self, epsilon: float, rate: float) -> Design:
        settings, tuner, calm = self.settings, self.tuner, self.polytope.undisturbed()
        point, freedom = self._feasible(calm, epsilon, 1.0, essential=True)
        if point.gamma == math.inf:
            if epsilon < rate / 2:
                raise self._no_function()
            raise Infeasible(
                f"V cannot be proved to decay at ε = {epsilon:.4g}/s, only at up to about "
                f"{rate:.3g}/s: "
                + (
                    "lower the first of epsilons"
                    if settings.epsilons
                    else "raise c_w or lower theta"
                )
            )
        theta = settings.theta
        if self.bound and not theta and settings.c_w is not None:
            theta = math.sqrt(settings.c_w * epsilon) / self.bound
        if not calm.disturbances and not self.polytope.disturbances:
            point = tuner.improve(calm, replace(point, theta=theta or 0.0), freedom)
        elif theta is None and not self.bound:
            point = self._harmless_theta(tuner.improve(calm, point, freedom), freedom, rate)
        else:
            point = tuner.improve(
                self.polytope, self._fit_theta(point, freedom, theta, rate), freedom
            )
        if freedom is not None:
            allowance = 0.002 if settings.c_max is None else 0.05
            point = tuner.rounded(self.polytope, point, freedom, allowance * tuner.free_N + 1e-4)
        return Design(point, self._c_w(point), rate)

    def _c_w(self, point: Candidate) -> float | None:
        c_w, c_max = self.settings.c_w, self.settings.c_max
        if c_max is None:
            return None
        needed = (point.theta * self.bound) ** 2 / point.epsilon
        if needed * (1 - 5e-15) > (c_max if c_w is None else c_w):
            key = "c_max" if c_w is None else "c_w"
            raise Unprovable(
                f"{key} is too small: the disturbance can hold V at θ²·bound²/ε = {needed:.4g}; "
                f"raise {key} to that, or lower the disturbance bound"
            )
        return min(needed, c_max) if c_w is None else c_w

    def _thetas(self, point: Candidate, rate: float, step: float) -> list[float]:
        """Values of θ from far too small to far too large."""
        E, rows = self.polytope.E, self.polytope.rows[:, len(point.P) :]
        gain = np.linalg.eigvalsh(E.mT @ point.P @ E).max() / rate
        weights = point.multipliers[self.polytope.owners]
        gain += weights @ (rows[:, : self.polytope.disturbances] ** 2).sum(axis=1)
        natural = math.sqrt(gain) or 1.0
        return [
            natural * step**k for k in range(-int(7 / math.log(step)), int(12 / math.log(step)))
        ]

    def _harmless_theta(self, best: Candidate, freedom: Freedom | None, rate: float) -> Candidate:
        """The least θ, to a factor of 2, that costs under one per cent of the fall-back."""
        thetas = self._thetas(best, rate, 2.0)

        def attempt(index: int) -> Candidate | None:
            point = self.tuner.feasible(self.polytope, replace(best, theta=thetas[index]), freedom)
            point = self.tuner.improve(self.polytope, point, freedom)
            return point if point.gamma <= 1.01 * best.gamma else None

        found = _first(len(thetas), attempt)
        return found[1] if found else self._fit_theta(best, freedom, thetas[-1], rate)

    def _fit_theta(
        self, point: Candidate, freedom: Freedom | None, theta: float | None, rate: float
    ) -> Candidate:
        """A feasible point for `theta`; by default 1.5 times the least, for c_w against γ."""

        def attempt(theta: float, essential: bool = False) -> Candidate | None:
            start = replace(point, theta=theta)
            start = self.tuner.feasible(self.polytope, start, freedom, essential)
            return start if start.gamma < math.inf else None

        if theta and (given := attempt(theta, essential=True)):
            return given
        thetas = self._thetas(point, rate, 1.1)
        found = _first(len(thetas), lambda index: attempt(thetas[index]))
        if found is None:
            raise self._no_function()
        least = found[1].theta
        if theta is None:
            room = math.sqrt((self.settings.c_max or math.inf) * point.epsilon) / self.bound
            theta = max(least, min(1.5 * least, (least + room) / 2))
            return self.tuner.rescale(self.polytope, replace(found[1], theta=theta))
        if self.settings.theta:
            raise Unprovable(
                f"theta = {theta:g} is too small for the disturbance's effect on V; raise it to "
                f"about {2 * least:.3g}, or leave it out"
            )
        raise Unprovable(
            f"c_w = {self.settings.c_w:g} is too small: the disturbance can hold V at about "
            f"{(least * self.bound) ** 2 / point.epsilon:.3g}; raise c_w, or leave it out"
        )

    def _feasible(
        self, polytope: Polytope, epsilon: float, theta: float, essential: bool = False
    ) -> tuple[Candidate, Freedom | None]:
        if self.P is not None:
            point = self._start(polytope, self.P, epsilon, theta)
            return self.tuner.feasible(polytope, point, None, essential), None
        shapes = _lyapunov_shapes(polytope, epsilon, not self.tuner.affords(polytope, True))
        scout = Tuner(True, self.tuner.least_gamma)
        starts = []
        for shape in shapes:
            point = replace(
                self._start(polytope, shape, epsilon, theta), N=start_N(polytope, shape)
            )
            if not self.tuner.free_N:
                # N = I is fixed, so the search on its size finds the size of P instead.
                point = replace(point, N=np.eye(len(shape)) * least_eigenvalue(point.N))
            starts.append(scout.rescale(polytope, point))
        point = min(starts, key=lambda start: start.gamma)
        if self.tuner.free_N:
            point = scaled(point, self.floor / least_eigenvalue(point.P))
        else:
            point = scaled(point, max(1 / point.N[0, 0], self.floor / least_eigenvalue(point.P)))
            point = replace(point, N=np.eye(polytope.size))
        freedom = Freedom(point.P, self.floor, self.state)
        return self.tuner.feasible(polytope, point, freedom, essential), freedom

    def _start(self, polytope: Polytope, P: Array, epsilon: float, theta: float) -> Candidate:
        N = start_N(polytope, P) if self.tuner.free_N else np.eye(len(P))
        return Candidate(P, N, epsilon, theta, start_multipliers(polytope, P))


def _lyapunov_shapes(polytope: Polytope, epsilon: float, thorough: bool) -> Iterator[Array]:
    """Guesses at P from the polytope's centre. `thorough` stands in for the solver."""
    from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

    A, B = polytope.A.mean(axis=0), polytope.B.mean(axis=0)
    scale = balancing(np.abs(A))
    A, B = (matrix * scale / scale[:, None] for matrix in (A, B))
    one = np.eye(len(A))
    _, speeds, directions = np.linalg.svd(A)
    A, B, epsilon = A / speeds[0], B / speeds[0], epsilon / speeds[0]
    speed = (directions.T * speeds / speeds[0]) @ directions
    shift = min(epsilon / 2, -0.9 * np.linalg.eigvals(A).real.max())
    shapes = [solve_continuous_lyapunov((A + shift * one).T, -speed)]
    if not is_definite((shapes[0] + shapes[0].T) / 2):
        shapes = [one]
    if thorough:
        # For N = I and one vertex, (1) is the Riccati inequality of an H∞ norm.
        riccati, gamma = [], np.linalg.norm(B, 2) * 1.05 + 1e-6
        for _ in range(40):
            try:
                P = solve_continuous_are(
                    A + shift * one, B, A.T @ A + 0.05 * speed, B.T @ B - gamma**2 * one, s=A.T @ B
                )
                riccati += [P] if is_definite((P + P.T) / 2) else []
            except (np.linalg.LinAlgError, ValueError):
                pass
            if len(riccati) == 3:
                break
            gamma *= 1.3
        shapes += [*riccati, one]
    for P in shapes:
        yield (P + P.T) / 2 / np.outer(scale, scale)
