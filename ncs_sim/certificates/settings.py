"""The table [loops.certificate]."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ncs_sim.core.errors import ScenarioError, shown, warn
from ncs_sim.core.matrices import Matrix, Vector, shaped, weight
from ncs_sim.core.settings import AnyCase, File, Settings
from ncs_sim.core.units import Count, NonNegative, Number, Positive, parse_time
from ncs_sim.systems.closed_loop import ClosedLoop

MAX_LEVELS = 200
MAX_EPSILONS = 200
MAX_VERTICES = 1024


def _delay(value: object) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    try:
        return parse_time(value)
    except ScenarioError as error:
        raise ScenarioError(f'{error.problem}, or "auto"') from None


class Vertex(Settings):
    """One corner of a polytope that holds the loop: x' = A x + B e + E w, with e = x̂ − x."""

    A: Matrix
    """The slopes by the state, in 1/s; shape (states, states)."""
    B: Matrix
    """The slopes by the error of the held sample, in 1/s; shape (states, states)."""
    E: Matrix | None = None
    """The slopes by the disturbance, if there is one; shape (states, disturbances)."""


class GivenSet(Settings):
    """A parameter set that the user has derived. N defaults to I, and level to c_max."""

    epsilon: Number
    """The rate at which V decays, in 1/s. A negative one lets V grow."""
    gamma: Positive
    """The gain from the held sample's error, in 1/s."""
    N: Matrix = (1.0,)
    """The weight on that error; shape (states, states). A scalar or a list gives the diagonal."""
    level: Positive | None = None
    """The set holds where V is at most this."""


class CertificateSettings(Settings):
    """How a loop is certified. Whatever is left out is chosen from the loop's equations.

    Example:
        >>> tight = {"loops.arm.certificate": {"method": "tight", "max_delay": "20 ms"}}
        >>> ncs_sim.load("robot-arm", tight).loops[0].certificate.max_delay
        0.02
    """

    method: Annotated[Literal["auto", "best", "paper", "tight"], AnyCase] = "auto"
    """How the proof is found. "paper" is the published method, and "best" the same with every
    freedom used. "tight" comes nearest to the true limit, and takes longer. "auto" takes "best"
    where that certifies the loop, and else "tight"."""
    theta: Positive | None = None
    """The disturbance adds θ²|w|² to the rate of V."""
    epsilons: Annotated[Vector, Field(max_length=MAX_EPSILONS)] | None = None
    """Decay rates of V in 1/s, one for each parameter set. The first is the fall-back's, and
    "tight" uses that one only."""
    P: Matrix | None = None
    """V = x'Px. A scalar or a flat list gives the diagonal."""
    c_w: NonNegative | None = None
    """The level of V that the local variant steers to."""
    c_max: Positive | None = None
    """Selects the local variant, which holds where V ≤ c_max."""
    levels: Annotated[Count, Field(le=MAX_LEVELS)] | None = None
    """How many levels of V the local variant has, spaced geometrically up to c_max."""
    max_delay: Annotated[float | Literal["auto"], BeforeValidator(_delay)] = "auto"
    """Seconds from a sample to its action that the proof allows for, or "auto" for the network's
    worst case."""
    polytope: Annotated[tuple[Vertex, ...], Field(min_length=1, max_length=MAX_VERTICES)] | None = (
        None
    )
    """For Python callables, which cannot be differentiated. It is taken on trust."""
    sets: Annotated[tuple[GivenSet, ...], Field(min_length=1, max_length=10_000)] | None = None
    """Ready parameter sets, each level's fall-back first. They need P, and theta if there is w."""
    file: File | None = None
    """A saved certificate, which is rechecked against the loop's own equations."""

    def check(self, loop: ClosedLoop) -> None:
        """Raise ScenarioError if these settings do not fit each other or the loop."""
        size = len(loop.state_names)
        if self.file is not None:
            self._refuse_beside("file", *(set(type(self).model_fields) - {"file", "max_delay"}))
        if self.P is not None:
            weight(self.P, size, "P", definite=True)
        if self.epsilons is not None and self.epsilons[0] <= 0:
            raise ScenarioError(
                f"{shown(list(self.epsilons))} must begin with a positive number, the decay rate "
                "of the fall-back; put one first",
                "epsilons",
            )
        if self.method == "tight":
            self._check_tight()
        self._check_region(loop)
        if self.polytope is not None:
            self._check_polytope(loop, size)
        if self.sets is not None:
            self._check_sets(loop, size)

    def _refuse_beside(self, key: str, *others: str) -> None:
        for other in sorted(set(others) & set(self.given())):
            raise ScenarioError(f"this has no effect beside {key!r}; remove one of them", other)

    def _check_tight(self) -> None:
        if self.sets is not None:
            raise ScenarioError(
                'parameter sets belong to the methods "best" and "paper"; remove them, or change '
                "the method",
                "sets",
            )
        if self.epsilons is not None and len(self.epsilons) > 1:
            warn(
                f'method = "tight" uses only the first of epsilons, {self.epsilons[0]:g}; its '
                "longer intervals take the trigger's decay"
            )

    def _check_region(self, loop: ClosedLoop) -> None:
        if self.c_max is None:
            for key in ("c_w", "levels"):
                if getattr(self, key) is not None:
                    raise ScenarioError(
                        f"{getattr(self, key):g} belongs to the local variant; give c_max too, "
                        "or remove it",
                        key,
                    )
        elif loop.disturbances and loop.disturbance_bound is None:
            raise ScenarioError(
                f"{self.c_max:g} selects the local variant, which needs a bound on the "
                "disturbance; give disturbance.bound (0 if there is none)",
                "c_max",
            )
        elif self.c_w is not None and self.c_w > self.c_max:
            raise ScenarioError(
                f"{self.c_w:g} is above c_max = {self.c_max:g}; lower it or raise c_max", "c_w"
            )

    def _check_polytope(self, loop: ClosedLoop, size: int) -> None:
        if loop.rates is not None:
            raise ScenarioError(
                "a polytope is for Python callables; this loop has equations, from which a "
                "proved one is derived, so remove it",
                "polytope",
            )
        if self.c_max is not None and self.P is None:
            raise ScenarioError(
                "a local polytope holds where x'Px ≤ c_max, so P must be known; give P", "P"
            )
        for number, vertex in enumerate(self.polytope or (), 1):
            shaped(vertex.A, size, size, f"polytope.{number}.A")
            shaped(vertex.B, size, size, f"polytope.{number}.B")
            if (vertex.E is None) == bool(loop.disturbances):
                raise ScenarioError(
                    f"the loop has {loop.disturbances} disturbance(s); "
                    + ("give E" if loop.disturbances else "remove E"),
                    f"polytope.{number}.E",
                )
            if vertex.E is not None:
                shaped(vertex.E, size, loop.disturbances, f"polytope.{number}.E")

    def _check_sets(self, loop: ClosedLoop, size: int) -> None:
        self._refuse_beside("sets", "epsilons", "levels")
        for key in ("P", "theta") if loop.disturbances else ("P",):
            if getattr(self, key) is None:
                raise ScenarioError(f"parameter sets hold for one {key}; give it", key)
        seen = set()
        for number, given in enumerate(self.sets or (), 1):
            weight(given.N, size, f"sets.{number}.N", definite=True)
            level = given.level or self.c_max
            if level is not None and level > (self.c_max or 0):
                raise ScenarioError(
                    f"{level:g} needs a c_max at least as large; give one", f"sets.{number}.level"
                )
            if level not in seen and given.epsilon <= 0:
                raise ScenarioError(
                    f"{given.epsilon:g} must be positive, since the first set of a level is its "
                    "fall-back; put such a set first",
                    f"sets.{number}.epsilon",
                )
            seen.add(level)
        if self.c_max not in seen:
            raise ScenarioError(f"no set has the level c_max = {self.c_max:g}; add one", "sets")
