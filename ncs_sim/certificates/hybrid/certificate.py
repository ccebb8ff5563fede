"""A certificate, and the check that never trusts whoever made it."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ncs_sim.certificates.enclosure.equilibrium import check_equilibrium
from ncs_sim.certificates.enclosure.model import LoopEquations, Unprovable
from ncs_sim.certificates.enclosure.polytope import Candidate, is_definite
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import polytopes
from ncs_sim.certificates.hybrid import storage
from ncs_sim.certificates.hybrid.explanation import explain
from ncs_sim.certificates.hybrid.timing import ParameterSet, Timetable
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.files import write_text
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time

# c_w = 0.64 is to pass for θ²w̄²/ε = 0.6400000000000001, so (1) is proved for a θ this much less.
_THETA_SLACK = 1 - 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Parameter sets that bound V = (x − equilibrium)'P(x − equilibrium) between samples.

    Within the interval that a set allows, V(t) ≤ e^(−εt)·V(0) + θ²∫e^(−ε(t−s))|w(s)|²ds.
    """

    P: Array
    theta: float
    method: str
    sets: tuple[ParameterSet, ...]
    """The first set of each level is its fall-back."""
    decay: float
    """The triggers' default decay rate in 1/s. No proof rests on it."""
    model: LoopEquations
    c_w: float | None = None
    c_max: float | None = None
    disturbance_bound: float | None = None
    max_delay: float = 0.0
    """Seconds within which each sample must act."""

    @property
    def equilibrium(self) -> tuple[float, ...]:
        return self.model.equilibrium

    @cached_property
    def _timetable(self) -> Timetable:
        return Timetable(self.sets, self.max_delay)

    @property
    def fallback_interval(self) -> float:
        """The shortest interval, in seconds, that a trigger can choose on any level."""
        return self._timetable.levels[-1].fallback

    @property
    def assumption(self) -> str:
        """What was taken on trust; "" if everything was proved from the loop's equations."""
        if self.model.rates:
            return ""
        if self.model.vertices:
            return (
                "the parameter sets were checked on the given polytope, but that the polytope "
                "holds the loop is taken on trust; type the equations to have that proved"
            )
        return (
            "the given parameter sets are taken on trust; type the equations, or give a "
            "polytope, to have them checked"
        )

    def recheck(self) -> bool:
        """Derive the polytopes afresh and test every set by eigenvalues. Needs no solver.

        It is False for sets that came with neither equations nor a polytope.
        """
        return bool(self.model.rates or self.model.vertices) and not flaw(self)

    def explain(self, state_names: Sequence[str] | None = None) -> str:
        """What is proved, in words."""
        return explain(self, timetable(self), state_names or _numbered(self.model))

    def to_data(self) -> dict[str, Any]:
        """Plain lists and numbers, as `save` writes them."""
        return storage.encode(self)

    @classmethod
    def from_data(cls, data: Any) -> "Certificate":
        """The inverse of `to_data`. Only the form is checked; `recheck` checks the proof."""
        return cls(**storage.decode(data))

    def save(self, path: str | PathLike[str]) -> None:
        write_text(Path(path), json.dumps(self.to_data(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Certificate":
        try:
            return cls.from_data(storage.read_json(Path(path)))
        except ScenarioError as error:
            raise error.in_file(path) from None

    def __repr__(self) -> str:
        return (
            f"<Certificate: {'global' if self.c_max is None else 'local'}, {len(self.sets)} sets, "
            f"fall-back {self.fallback_interval:.4g} s, delays up to {self.max_delay:.4g} s>"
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

    @classmethod
    def of(cls, certificate: Certificate) -> "Outcome":
        """For a certificate in which `flaw` found nothing."""
        trusted = certificate.assumption
        return cls("assumed" if trusted else "certified", certificate, trusted)


def timetable(certificate: Certificate) -> Timetable:
    return certificate._timetable


def inflow(certificate: Certificate) -> float:
    """θ²w̄², the most that a bounded disturbance adds to the rate of V; 0 if global."""
    gain = certificate.theta * (certificate.disturbance_bound or 0.0)
    return gain * gain


def region_of(certificate: Certificate) -> Region:
    if certificate.c_max is None:
        return Region()
    levels = sorted({entry.level or math.inf for entry in certificate.sets})
    return Region(certificate.P, levels, certificate.disturbance_bound or 0.0)


def _numbered(model: LoopEquations) -> list[str]:
    return [f"state {number + 1}" for number in range(model.size)]


@np.errstate(all="ignore")
def flaw(certificate: Certificate) -> str:
    """The first premise that fails, or ""."""
    try:
        _check_constants(certificate)
        if certificate.model.rates:
            check_equilibrium(certificate.model, _numbered(certificate.model))
        if certificate.model.rates or certificate.model.vertices:
            _check_inequalities(certificate)
    except Unprovable as error:
        return str(error)
    return delay_flaw(certificate)


known_flaw = lru_cache(maxsize=256)(flaw)
"""`flaw`, worked out once for each certificate."""


def _check_constants(certificate: Certificate) -> None:
    sets, c_w, c_max = certificate.sets, certificate.c_w, certificate.c_max
    if not (sets and is_definite(certificate.P) and is_definite(np.array([s.N for s in sets]))):
        raise Unprovable("P and each N must be symmetric and positive definite")
    if not all(1e-100 < entry.gamma < 1e100 and abs(entry.epsilon) < 1e100 for entry in sets):
        raise Unprovable("each gamma must be positive, and gamma and epsilon below 1e100")
    fallbacks = {entry.level: entry.epsilon for entry in reversed(sets)}
    if min(fallbacks.values()) <= 0:
        raise Unprovable("the first set of each level must have a positive epsilon")
    if c_max is None:
        if set(fallbacks) != {None} or c_w is not None:
            raise Unprovable("a global certificate has no levels and no c_w")
        return
    levels = [level or math.inf for level in fallbacks]
    if max(levels) != c_max or c_w is None or certificate.disturbance_bound is None:
        raise Unprovable("a local certificate needs c_w, a disturbance bound and c_max as a level")
    needed = inflow(certificate) / min(fallbacks.values())
    if not needed * _THETA_SLACK <= min(c_w, *levels) or c_w > c_max:
        raise Unprovable(
            f"c_w and every level must lie between θ²·bound²/ε = {needed:.6g} and c_max; raise "
            "them, or lower theta"
        )


def _check_inequalities(certificate: Certificate) -> None:
    region = region_of(certificate)
    enclosures = dict(zip(region.levels, polytopes(certificate.model, region), strict=True))
    theta = certificate.theta * _THETA_SLACK
    for number, entry in enumerate(certificate.sets, 1):
        weights = np.array(entry.multipliers)
        point = Candidate(certificate.P, entry.N, entry.epsilon, theta, weights, entry.gamma)
        if not enclosures[entry.level or math.inf].proves(point):
            raise Unprovable(
                f"parameter set {number} (ε = {entry.epsilon:.4g}, γ = {entry.gamma:.6g}) fails "
                "the Lyapunov inequality; raise its gamma or theta, or lower its epsilon"
            )


def delay_flaw(certificate: Certificate) -> str:
    """Why sets that hold without delay do not cover the certificate's delay, or ""."""
    delay = certificate.max_delay
    if not delay >= 0:
        return f"the delay {delay} is no time; give 0 or more"
    if delay and certificate.model.controller_states:
        return (
            "the proof under delay covers static state feedback only, and this controller has "
            "states; use a static law, or a channel without delay"
        )
    if not certificate.fallback_interval >= max(delay, 1e-12):
        return (
            f"with a delay of {show_time(delay)} no fall-back interval is as long as the delay; "
            "shorten the delay, or use a gentler controller"
            if delay
            else "the fall-back interval is under 1 ps; lower c_max, or use a gentler controller"
        )
    return ""
