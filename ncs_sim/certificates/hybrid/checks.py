"""The recheck, which never trusts whoever made a proof."""

import math
from functools import lru_cache

import numpy as np

from ncs_sim.certificates.enclosure.polytope import Candidate, is_definite
from ncs_sim.certificates.enclosure.resting import check_rest
from ncs_sim.certificates.enclosure.slopes import polytopes
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.hybrid.parameters import Parameters
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.units import show_time

# c_w = 0.64 is to pass for θ²w̄²/ε = 0.6400000000000001, so (1) is proved for a θ this much less.
_THETA_SLACK = 1 - 1e-14


@np.errstate(all="ignore")
def flaw(proof: Parameters) -> str:
    """The first premise that fails, or ""."""
    try:
        _check_constants(proof)
        if proof.model.rates:
            check_rest(proof.model, proof.model.numbered_states)
        if proof.model.rates or proof.model.vertices:
            _check_inequalities(proof)
    except Unprovable as error:
        return str(error)
    return delay_flaw(proof)


known_flaw = lru_cache(maxsize=256)(flaw)
"""`flaw`, worked out once for each proof."""


def _check_constants(proof: Parameters) -> None:
    sets, c_w, c_max = proof.sets, proof.c_w, proof.c_max
    if not (sets and is_definite(proof.P) and is_definite(np.array([s.N for s in sets]))):
        raise Unprovable("P and each N must be symmetric and positive definite")
    if not all(1e-100 < entry.gamma < 1e100 and abs(entry.epsilon) < 1e100 for entry in sets):
        raise Unprovable("each gamma must be positive, and gamma and epsilon below 1e100")
    fallbacks = {entry.level: entry.epsilon for entry in reversed(sets)}
    if min(fallbacks.values()) <= 0:
        raise Unprovable("the first set of each level must have a positive epsilon")
    if not proof.decay >= sets[0].epsilon:
        raise Unprovable("the default decay must be at least the fall-back's epsilon")
    if c_max is None:
        if set(fallbacks) != {None} or c_w is not None:
            raise Unprovable("a global certificate has no levels and no c_w")
        return
    levels = [level or math.inf for level in fallbacks]
    if max(levels) != c_max or c_w is None or proof.disturbance_bound is None:
        raise Unprovable("a local certificate needs c_w, a disturbance bound and c_max as a level")
    needed = proof.inflow / min(fallbacks.values())
    if not needed * _THETA_SLACK <= min(c_w, *levels) or c_w > c_max:
        raise Unprovable(
            f"c_w and every level must lie between θ²·bound²/ε = {needed:.6g} and c_max; raise "
            "them, or lower theta"
        )


def _check_inequalities(proof: Parameters) -> None:
    region = proof.region
    enclosures = dict(zip(region.levels, polytopes(proof.model, region), strict=True))
    theta = proof.theta * _THETA_SLACK
    for number, entry in enumerate(proof.sets, 1):
        weights = np.array(entry.multipliers)
        point = Candidate(proof.P, entry.N, entry.epsilon, theta, weights, entry.gamma)
        if not enclosures[entry.level or math.inf].proves(point):
            raise Unprovable(
                f"parameter set {number} (ε = {entry.epsilon:.4g}, γ = {entry.gamma:.6g}) fails "
                "the Lyapunov inequality; raise its gamma or theta, or lower its epsilon"
            )


def delay_flaw(proof: Parameters) -> str:
    """Why sets that hold without delay do not cover the proof's delay, or ""."""
    delay = proof.max_delay
    if not delay >= 0:
        return f"the delay {delay} is no time; give 0 or more"
    if delay and proof.model.controller_states:
        return (
            "the paper's proof under delay covers static state feedback only, and this "
            'controller has states; use method = "tight"'
        )
    if proof.cap is not None and proof.cap < delay:
        return (
            f"fallback = {show_time(proof.cap)} is shorter than the delay of {show_time(delay)}; "
            "lengthen it"
        )
    if not proof.fallback_interval >= max(delay, to_seconds(1)):
        return (
            f"with a delay of {show_time(delay)} no fall-back interval is as long as the delay; "
            "shorten the delay, or use a gentler controller"
            if delay
            else "the fall-back interval is under 1 ps; lower c_max, or use a gentler controller"
        )
    return ""
