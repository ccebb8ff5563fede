"""Finding a loop's delay-free proof: premises first, then the cache, then the solver."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ncs_sim.certificates import cache
from ncs_sim.certificates.enclosure.model import LoopEquations, in_place_of, model_of
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.resting import check_rest
from ncs_sim.certificates.enclosure.slopes import Unbounded, polytopes
from ncs_sim.certificates.family import NeedsRegion, Unprovable
from ncs_sim.certificates.hybrid.design import slowest_rate
from ncs_sim.certificates.hybrid.proof import HybridProof
from ncs_sim.certificates.hybrid.synthesis import Synthesis, linearisation
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core.matrices import Array
from ncs_sim.systems.closed_loop import ClosedLoop


@np.errstate(all="ignore")
def find_proof(
    loop: ClosedLoop, settings: CertificateSettings, fallback_only: bool = False
) -> HybridProof:
    """The delay-free proof, or only its outermost fall-back. Raises Unprovable."""
    model = model_of(loop, settings.polytope)
    state = np.subtract(loop.initial_state, loop.equilibrium)
    if not (model.rates or model.vertices or settings.sets):
        raise Unprovable(
            "a Python callable cannot be differentiated; type the equations, or give "
            "certificate.polytope or certificate.sets"
        )
    bound = 0.0
    if settings.c_max is not None and model.disturbances:
        bound = loop.disturbance_bound or 0.0
    try:
        if model.rates:
            check_rest(model, loop.state_names)
            _check_slopes(model, settings.c_max is None, bound)
    except Unbounded as error:
        # Twice the initial distance, and room for a P that is not round.
        example = float(f"{10 * state @ state:.1g}") or 1
        remedy = f"give certificate.c_max, such as {example:g}, for a local certificate"
        if model.disturbances and loop.disturbance_bound is None:
            remedy += ", and disturbance.bound"
        raise NeedsRegion(f"{error} over all states; {remedy}") from None

    # One solve serves every initial state, unless a free P leaves that state outside.
    shared, c_max = _solved(model, settings, bound, fallback_only), settings.c_max
    if c_max is None or settings.P is not None or not 0 < state @ state < c_max:
        return shared
    if state @ shared.P @ state <= 0.8 * c_max:
        return shared
    try:
        return _solved(model, settings, bound, fallback_only, state)
    except Unprovable:
        return shared


@lru_cache(maxsize=256)
def _check_slopes(model: LoopEquations, everywhere: bool, bound: float) -> None:
    """The premises that need no solver."""
    try:
        linear = linearisation(model, bound)
    except Unbounded as error:
        raise Unprovable(
            f"{error} at the equilibrium itself; avoid roots, logarithms and divisions of what "
            "is zero there"
        ) from None
    if not slowest_rate(linear):
        poles = np.linalg.eigvals(linear.A).ravel()
        pole = poles[poles.real.argmax()]
        raise Unprovable(
            "this proof needs a linearisation that is asymptotically stable under continuous "
            f"feedback, and there the loop has the pole {pole if pole.imag else pole.real:.3g}; "
            "change the controller (a gain K means u = −Kx)"
        )
    if everywhere:
        polytopes(model, Region())


def _solved(
    model: LoopEquations,
    settings: CertificateSettings,
    bound: float,
    fallback_only: bool,
    state: Array | None = None,
) -> HybridProof:
    keys = settings.model_dump(exclude={"max_delay", "method"})
    start = None if state is None else state.tolist()
    asked = (model, settings.c_max, None if settings.c_max is None else bound, 0.0, None)

    def fits(found: HybridProof) -> bool:
        stored = (found.model, found.c_max, found.disturbance_bound, found.max_delay, found.cap)
        return stored == asked

    return cache.solved(
        ("hybrid", model, keys, settings.method == "paper", bound, start, fallback_only),
        lambda: Synthesis(model, settings, bound, state).solve(fallback_only),
        HybridProof.decode,
        fits,
    )


@lru_cache(maxsize=256)
def for_own_loop(saved: HybridProof, model: LoopEquations, bound: float | None) -> HybridProof:
    """A saved proof's sets, without its delay, for the loop that `model` describes."""
    own = in_place_of(saved.model, model, saved.disturbance_bound, bound)
    return replace(saved, model=own, max_delay=0.0, cap=None)
