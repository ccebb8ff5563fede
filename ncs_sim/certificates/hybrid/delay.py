"""Certificates for samples that act late, and for loops that start late. See docs/delay.md."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ncs_sim.certificates.enclosure.polytope import relative_eigenvalues, whitener
from ncs_sim.certificates.enclosure.slopes import polytopes
from ncs_sim.certificates.hybrid.certificate import (
    Certificate,
    Outcome,
    delay_flaw,
    known_flaw,
    region_of,
    timetable,
)
from ncs_sim.certificates.hybrid.timing import Timetable
from ncs_sim.core.units import show_time
from ncs_sim.systems.closed_loop import ClosedLoop


@lru_cache(maxsize=256)
def _undelayed(certificate: Certificate) -> tuple[Certificate, str]:
    base = replace(certificate, max_delay=0.0) if certificate.max_delay else certificate
    return base, known_flaw(base)


@lru_cache(maxsize=1024)
def with_delay(certificate: Certificate, max_delay: float) -> Outcome:
    """The certificate for samples that act up to `max_delay` seconds after they are taken.

    The parameter sets stay as they are; only the intervals that they allow shrink.
    """
    base, problem = _undelayed(certificate)
    delayed = replace(base, max_delay=float(max_delay)) if max_delay else base
    problem = problem or delay_flaw(delayed)
    if not problem:
        return Outcome.of(delayed)
    if limit := tolerated_delay(base):
        problem += f" (the loop tolerates {show_time(limit)})"
    return Outcome("not-found", None, problem)


@lru_cache(maxsize=256)
def tolerated_delay(certificate: Certificate) -> float:
    """The largest delay, in seconds, for which `with_delay` succeeds; 0.0 if there is none."""
    base, problem = _undelayed(certificate)
    if problem or base.model.controller_states:
        return 0.0
    outermost = [next(entry for entry in base.sets if entry.level == base.c_max)]
    low, high = 0.0, base.fallback_interval
    for _ in range(40):
        middle = (low + high) / 2
        if Timetable(outermost, middle).levels[0].fallback >= middle:
            low = middle
        else:
            high = middle
    return low


@lru_cache(maxsize=256)
def _idle_rates(certificate: Certificate) -> list[tuple[float, float, float, float]]:
    """For each level: its radius r = √c, and (a, b, g) with r' ≤ a·r + g and |x'| ≤ b·r + g.

    These hold while x̂ is the equilibrium, so that e = −x. Lengths are in the norm of P.
    """
    region, whiten = region_of(certificate), whitener(certificate.P)
    unwhiten = whiten.T @ certificate.P
    rates = []
    for c, polytope in zip(region.levels, polytopes(certificate.model, region), strict=True):
        size, rows = polytope.size, polytope.rows
        matrices = unwhiten @ (polytope.A - polytope.B) @ whiten
        growth = np.linalg.eigvalsh(matrices + matrices.mT).max() / 2
        speed = np.linalg.norm(matrices, 2, axis=(1, 2)).max()
        gain = np.linalg.norm(unwhiten @ polytope.E, axis=(1, 2)).max()
        for number, length in enumerate(np.linalg.norm(unwhiten @ polytope.U, axis=0)):
            own = rows[polytope.owners == number]
            extra = length * np.linalg.norm((own[:, :size] - own[:, -size:]) @ whiten)
            growth, speed = growth + extra, speed + extra
            gain += length * np.linalg.norm(own[:, size:-size])
        rates.append((math.sqrt(c), float(growth), float(speed), float(gain) * region.disturbance))
    return rates


def _drift(certificate: Certificate, radius: float, idle: float) -> tuple[float, float] | float:
    """Bounds on √V and on the distance travelled within `idle`; or the time to leave the region."""
    left, travelled = idle, 0.0
    for edge, growth, speed, gain in _idle_rates(certificate):
        if radius > edge:
            continue
        slope = growth * radius + gain
        # r(t) = radius + slope·(e^(growth·t) − 1)/growth solves r' = growth·r + gain.
        reach = (edge - radius) / slope if slope > 0 else math.inf
        if growth * reach <= -1 or math.isinf(reach):
            time = left
        else:
            time = min(left, math.log1p(growth * reach) / growth if growth else reach)
        if time < left:
            radius = edge
        elif slope > 0:
            radius += slope * (math.expm1(growth * time) / growth if growth else time)
        travelled += (speed * radius + gain) * time
        left -= time
        if left <= 0:
            return radius, travelled
    return idle - left


@np.errstate(all="ignore")
def start_problem(certificate: Certificate, loop: ClosedLoop, idle: float) -> str:
    """Why the premises may fail at the first sample, after up to `idle` seconds of the input u0.

    It is "" if they are proved to hold.
    """
    c_max, delayed = certificate.c_max, certificate.max_delay > 0
    if not loop.idle_at_equilibrium and (delayed or (idle and c_max is not None)):
        return (
            "the input before the first sample acts is not what the law gives at the equilibrium, "
            "so the proof does not cover that wait; "
            f"set plant.u0 = {list(loop.input_at_equilibrium)}"
        )
    if c_max is None:
        return ""
    state = np.subtract(loop.initial_state, certificate.equilibrium)
    value = float(state @ certificate.P @ state)
    if not value <= c_max:
        return (
            f"the initial state has V = {value:.6g}, outside the region V ≤ c_max = {c_max:g}; "
            "start closer to the equilibrium, or raise c_max if a larger region can be proved"
        )
    # The held x̂ is the equilibrium, so Ṽ = x'(P + weight·Q)x at the first sample, on each level.
    table = timetable(certificate)
    levels, weights, _, _ = np.array(table.levels).T
    worst = value + weights * float(state @ table.Q @ state)
    if idle:
        if not (certificate.model.rates or certificate.model.vertices):
            return "nothing bounds the drift before the first sample; give a polytope, or no offset"
        if state[len(state) - loop.controller_states :].any():
            return (
                "the proof does not cover a controller that waits for its first sample away from "
                "its own equilibrium; start it there, or give the loop no offset"
            )
        drift = _drift(certificate, math.sqrt(value), idle)
        if isinstance(drift, float):
            return (
                f"the state may leave the region {drift:.3g} s into the {idle:.3g} s before its "
                "first sample; sample earlier, raise c_max, or start closer to the equilibrium"
            )
        if not delayed:
            return ""
        stretch = np.sqrt(1 + weights * relative_eigenvalues(table.Q, certificate.P)[-1])
        worst = np.minimum(stretch * drift[0], np.sqrt(worst) + stretch * drift[1]) ** 2
    if (worst <= levels).any():
        return ""
    return (
        f"while the first sample is on its way, V can only be bounded by {worst[-1]:.4g}, above "
        f"c_max = {c_max:g}; shorten the delay, or start closer to the equilibrium"
    )
