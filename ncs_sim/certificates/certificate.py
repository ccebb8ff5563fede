"""The public face of a proof of any family, and its stored form."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal

from ncs_sim.certificates import stored
from ncs_sim.certificates.families import FAMILIES
from ncs_sim.certificates.family import Proof, SetSummary
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.files import write_text
from ncs_sim.core.matrices import Array

KIND = "ncs-sim certificate"
FORMAT = 2


@dataclass(frozen=True, repr=False)
class Certificate:
    """A proof that one loop is stable, in terms of V = (x − equilibrium)'P(x − equilibrium).

    x is the plant's state, followed by that of a continuous-time controller. Certificates come
    from `certify` or from `Certificate.load`, and never change.

    Example:
        >>> certificate = ncs_sim.certify("robot-arm").certificates["arm"]
        >>> round(certificate.fallback_interval, 2), certificate.recheck()
        (0.24, True)
    """

    proof: Proof
    """The family's own object. Its members are not public."""

    @property
    def family(self) -> str:
        """The family of proofs: "hybrid" (the paper's), "clocked" or "sampled"."""
        return self.proof.family

    @property
    def method(self) -> str:
        """The `certificate.method` that gives this proof: "best", "paper" or "tight"."""
        return self.proof.claim.method

    @property
    def P(self) -> Array:
        """The matrix of V, of shape (states, states)."""
        return self.proof.claim.P

    @property
    def equilibrium(self) -> tuple[float, ...]:
        """The state at which V is zero."""
        return self.proof.claim.equilibrium

    @property
    def theta(self) -> float:
        """A disturbance w adds at most theta²·|w|² to the rate of V's bound."""
        return self.proof.claim.theta

    @property
    def decay(self) -> float:
        """The decay rate, in 1/s, of a dynamic trigger that gives none of its own."""
        return self.proof.claim.decay

    @property
    def sets(self) -> tuple[SetSummary, ...]:
        """The alternatives that a trigger chooses from, each level's fall-back first.

        Each has a `level` (None if global) and an `epsilon` in 1/s. Those of the family "hybrid"
        also have `gamma` and `N`.
        """
        return tuple(self.proof.sets)

    @property
    def c_w(self) -> float | None:
        """The state converges to the set V ≤ c_w. None if the proof is global."""
        return self.proof.claim.c_w

    @property
    def c_max(self) -> float | None:
        """The proof holds within V ≤ c_max. None if it is global."""
        return self.proof.claim.c_max

    @property
    def disturbance_bound(self) -> float | None:
        """The largest |w| that a local proof covers. None if the proof is global."""
        return self.proof.claim.disturbance_bound

    @property
    def max_delay(self) -> float:
        """Seconds within which each sample must act."""
        return self.proof.claim.max_delay

    @property
    def fallback_interval(self) -> float:
        """The shortest interval, in seconds, that a trigger can choose on any level."""
        return self.proof.claim.fallback_interval

    @property
    def assumption(self) -> str:
        """What was taken on trust; "" if everything was proved from the loop's equations."""
        return self.proof.claim.assumption

    def recheck(self) -> bool:
        """Derive every inequality afresh and test it by eigenvalues. It needs no solver.

        It is False for sets that came with neither equations nor a polytope.
        """
        return self.proof.claim.checkable and not self.proof.flaw()

    def explain(self, state_names: Sequence[str] | None = None) -> str:
        """What is proved, in words. Without `state_names` the states are numbered."""
        numbered = [f"state {number + 1}" for number in range(len(self.equilibrium))]
        return self.proof.explain(state_names or numbered)

    def to_data(self) -> dict[str, object]:
        """Plain lists and numbers, as `save` writes them."""
        return {"kind": KIND, "format": FORMAT, "family": self.family, **self.proof.encode()}

    @classmethod
    def from_data(cls, data: object) -> "Certificate":
        """The inverse of `to_data`. Only the form is checked; `recheck` checks the proof."""
        if not isinstance(data, dict) or data.get("kind") != KIND:
            raise ScenarioError("this is no certificate; give a file that Certificate.save wrote")
        if data.get("format") not in (1, FORMAT):
            raise ScenarioError(
                f"{shown(data.get('format'))} is newer than format {FORMAT}, which this version "
                "reads, or is damaged; update ncs-sim, or certify the loop again",
                "format",
            )
        try:
            # Format 1 knew one family only.
            family = "hybrid" if data["format"] == 1 else data["family"]
            stored.require(family in FAMILIES, "family")
            return cls(FAMILIES[family].decode(data))
        except stored.DAMAGE as error:
            part = f" at {shown(error.args[0])}" if isinstance(error, KeyError) else ""
            raise ScenarioError(
                f"the certificate is damaged{part}; certify the loop again"
            ) from None

    def save(self, path: str | PathLike[str]) -> None:
        """Write the certificate to a JSON file, which the key `certificate.file` can name."""
        write_text(Path(path), json.dumps(self.to_data(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Certificate":
        """Read a file that `save` wrote, of any family. Raises ScenarioError if it is damaged."""
        try:
            return cls.from_data(stored.read_json(Path(path)))
        except ScenarioError as error:
            raise error.in_file(path) from None

    def __repr__(self) -> str:
        return (
            f"<Certificate: {self.family}, {'global' if self.c_max is None else 'local'}, "
            f"{len(self.sets)} sets, fall-back {self.fallback_interval:.4g} s, "
            f"delays up to {self.max_delay:.4g} s>"
        )


@dataclass(frozen=True)
class Outcome:
    """The answer of a search. "not-found" does not mean that the loop is unstable.

    "assumed" comes with a certificate that a trigger can run on, but which rests on a polytope or
    on sets that the user gave for a Python callable. It must not be reported as certified.
    """

    status: Literal["certified", "assumed", "not-found", "solver-failed"]
    certificate: Certificate | None = None
    reason: str = ""
    needs_region: bool = False
    """Whether a global search failed where one with `c_max` may succeed."""

    @classmethod
    def of(cls, proof: Proof) -> "Outcome":
        """For a proof that has no flaw."""
        trusted = proof.claim.assumption
        return cls("assumed" if trusted else "certified", Certificate(proof), trusted)
