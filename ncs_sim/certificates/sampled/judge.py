"""Is a loop stable under a given timing? The answer is a proof, a witness, or why there is none."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from ncs_sim.certificates import cache
from ncs_sim.certificates.conditions import Conditions
from ncs_sim.certificates.family import Proof, Unprovable
from ncs_sim.certificates.sampled import wording
from ncs_sim.certificates.sampled.check import contraction
from ncs_sim.certificates.sampled.linearisation import is_linear, linearise
from ncs_sim.certificates.sampled.loop import SampledLoop
from ncs_sim.certificates.sampled.modes import jump_system
from ncs_sim.certificates.sampled.proof import SampledProof, sense_of
from ncs_sim.certificates.sampled.search import Effort, find_forms
from ncs_sim.certificates.sampled.storage import encode_loop
from ncs_sim.certificates.sampled.witness import Witness, find_witness
from ncs_sim.systems.model import Model

__all__ = ["Finding", "is_linear", "judge", "prove"]

_SOLVER_SECONDS = 6.0


@dataclass(frozen=True)
class Finding:
    stability: Literal["proved", "proved-locally", "refuted", "unknown"]
    sense: str | None = None
    reason: str = ""
    """Why the loop is not proved from every state."""
    proof: Proof | None = None
    witness: Witness | None = None


def equilibrium_of(model: Model, conditions: Conditions) -> tuple[float, ...]:
    return model.plant.equilibrium if conditions.point is None else conditions.point.plant


def _witness(loop: SampledLoop) -> Witness | None:
    # A nonlinear loop may be stable in probability although its linearisation's mean square grows.
    return None if loop.is_lossy and not loop.is_exact else find_witness(loop)


def prove(loop: SampledLoop, equilibrium: tuple[float, ...]) -> SampledProof:
    """A rechecked proof, from the cache if it is there. Raises Unprovable."""

    def search() -> SampledProof:
        system = jump_system(loop)
        forms = find_forms(system, Effort(0.0))
        if forms is None and _witness(loop) is None:
            forms = find_forms(system, Effort(_SOLVER_SECONDS), iterate=False)
        if forms is None:
            raise Unprovable(
                f"no quadratic form was found that falls with {wording.timing(loop)}"
                + ("" if loop.is_exact else ", even near the equilibrium")
            )
        return SampledProof(loop, forms, contraction(system, forms), equilibrium)

    def fits(proof: SampledProof) -> bool:
        return (encode_loop(proof.loop), proof.equilibrium) == content

    content = encode_loop(loop), tuple(map(float, equilibrium))
    return cache.solved(("sampled", content), search, SampledProof.decode, fits)


@lru_cache(maxsize=1024)
def _refuted(model: Model, *conditions: Conditions) -> Finding | None:
    try:
        witness = _witness(loop := linearise(model, *conditions))
    except Unprovable:
        return None
    if witness is None:
        return None
    return Finding("refuted", sense_of(loop), wording.refutation(loop, witness), None, witness)


def judge(model: Model, *conditions: Conditions) -> Finding:
    """What the exact sampled loop, or a nonlinear loop's linearisation, shows.

    A shared plant takes the conditions of each of its loops, which must sample together.
    """
    try:
        loop = linearise(model, *conditions)
        proof = prove(loop, equilibrium_of(model, conditions[0]))
    except Unprovable as refusal:
        return _refuted(model, *conditions) or Finding("unknown", None, str(refusal))
    if loop.is_exact:
        return Finding("proved", sense_of(loop), "", proof)
    return Finding("proved-locally", sense_of(loop), proof.broken_premise(None, None, 0), proof)
