"""The recheck of a clock-dependent proof, which never trusts whoever made it."""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from ncs_sim.certificates.clocked.conditions import DEGREE, inequalities
from ncs_sim.certificates.clocked.parameters import ClockedParameters, IntervalSet
from ncs_sim.certificates.clocked.phases import Phase, error_channels
from ncs_sim.certificates.enclosure.polytope import is_definite
from ncs_sim.certificates.enclosure.resting import check_rest
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.lmi import excess
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time

# The margin of every inequality is wider than this, so c_w = θ²w̄²/ε may be off by rounding.
_ROUNDING = 1e-15


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def flaw(proof: ClockedParameters) -> str:
    """The first premise that fails, or ""."""
    try:
        _check_constants(proof)
        _check_region(proof)
        if proof.model.rates:
            check_rest(proof.model, proof.model.numbered_states)
        if not np.array_equal(proof.K, error_channels(proof.model, proof.span, proof.discrete)):
            raise Unprovable("the loop feels other parts of a sample than the proof has")
        enclosures = proof.phases(proof.levels)
        on_level = dict(zip(proof.levels, enclosures, strict=True))
        for number, entry in enumerate(proof.sets, 1):
            phases = on_level[entry.level or np.inf]
            problem = _misfit(entry, phases, proof) or failure(entry, phases, proof.floor)
            if problem:
                raise Unprovable(f"set {number}, for {show_time(entry.interval)}, {problem}")
    except Unprovable as error:
        return str(error)
    return ""


def failure(entry: IntervalSet, phases: list[Phase], floor: Array) -> str:
    """The first inequality that a set does not satisfy, or ""."""
    for inequality in inequalities(phases, entry.forms(floor)):
        if not excess(inequality).max() < 0:
            return f"fails the inequality for {inequality.name}"
    return ""


def _check_constants(proof: ClockedParameters) -> None:
    size, floor = proof.model.size, proof.floor
    if not (proof.model.rates or proof.model.vertices):
        raise Unprovable("it has neither equations nor a polytope to be checked on")
    if len(floor) != size + len(proof.K) * (proof.span > 0):
        raise Unprovable("a proof with delay and one without cannot stand in for each other")
    if not 0 <= proof.max_delay <= proof.span:
        raise Unprovable(f"it covers a delay of {show_time(proof.span)} at most")
    if not is_definite(floor) or floor[:size, size:].any():
        raise Unprovable("Ṽ must be the sum of two positive definite forms")
    if not all(0 < entry.epsilon < 1e100 for entry in proof.sets):
        raise Unprovable("each epsilon must be positive")
    if not all(np.array_equal(entry.M, floor) for entry in proof.fallbacks):
        raise Unprovable("the first set of each level must start from Ṽ itself")
    if not proof.decay >= proof.fallbacks[-1].epsilon:
        raise Unprovable("the default decay must be at least the fall-back's epsilon")
    if not proof.claim.fallback_interval >= max(proof.max_delay, to_seconds(1)):
        raise Unprovable(f"the fall-back is shorter than the delay of {show_time(proof.max_delay)}")


def _check_region(proof: ClockedParameters) -> None:
    c_w, c_max = proof.c_w, proof.c_max
    if c_max is None:
        if proof.levels != [np.inf] or c_w is not None:
            raise Unprovable("a global certificate has no levels and no c_w")
        return
    if proof.levels[-1] != c_max or c_w is None or proof.disturbance_bound is None:
        raise Unprovable("a local certificate needs c_w, a disturbance bound and c_max as a level")
    needed = max(map(proof.resting_level, proof.fallbacks))
    if not needed * (1 - _ROUNDING) <= c_w <= proof.levels[0]:
        raise Unprovable(f"c_w must lie between θ²·bound²/ε = {needed:.6g} and the lowest level")


def _misfit(entry: IntervalSet, phases: list[Phase], proof: ClockedParameters) -> str:
    """Why a set's splines do not cover all times of all phases, or ""."""
    knots = entry.knots
    if knots[0] != 0 or not all(early < late for early, late in pairwise(knots)):
        return "has knots that do not rise from 0"
    if len(entry.splines) != len(phases) or entry.M.shape != proof.floor.shape:
        return "is for a loop with other phases"
    # The phases before the last share their pieces, and the last has them all.
    early = len(entry.multipliers[0]) // (DEGREE + 1)
    counts = [early] * (len(phases) - 1) + [len(knots) - 1]
    for phase, spline, multipliers, pieces in zip(
        phases, entry.splines, entry.multipliers, counts, strict=True
    ):
        if (
            spline.shape != (DEGREE * pieces + 1, phase.size, phase.size)
            or multipliers.shape != ((DEGREE + 1) * pieces, len(phase.limits))
            or not (multipliers >= 0).all()
            or not (spline == spline.mT).all()
        ):
            return "has a spline of the wrong form"
    if not (early < len(knots) and knots[early] >= proof.span):
        return f"does not cover a delay of {show_time(proof.span)}"
    return ""
