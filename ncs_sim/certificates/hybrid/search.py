"""Finding a loop's delay-free certificate: premises first, then the cache, then the solver."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ncs_sim.certificates import cache
from ncs_sim.certificates.enclosure.equilibrium import check_equilibrium
from ncs_sim.certificates.enclosure.model import LoopEquations, Unprovable, model_of
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import Unbounded, polytopes
from ncs_sim.certificates.hybrid.certificate import Certificate, Outcome, known_flaw
from ncs_sim.certificates.hybrid.design import slowest_rate
from ncs_sim.certificates.hybrid.synthesis import Synthesis, linearisation
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Array
from ncs_sim.systems.closed_loop import ClosedLoop


@np.errstate(all="ignore")
def find_certificate(loop: ClosedLoop, settings: CertificateSettings) -> Outcome:
    """The delay-free certificate, or why there is none. `settings.max_delay` is not read.

    Raises ScenarioError for settings that do not fit the loop, or a file that cannot be read.
    """
    settings.check(loop)
    model = model_of(loop, settings.polytope)
    state = np.subtract(loop.initial_state, loop.equilibrium)
    try:
        if model.rates:
            check_equilibrium(model, loop.state_names)
        if settings.file is not None:
            return _from_file(settings.file, model, loop)
        if not (model.rates or model.vertices or settings.sets):
            raise Unprovable(
                "a Python callable cannot be differentiated; type the equations, or give "
                "certificate.polytope or certificate.sets"
            )
        bound = 0.0
        if settings.c_max is not None and model.disturbances:
            bound = loop.disturbance_bound or 0.0
        if model.rates:
            _check_slopes(model, settings.c_max is None, bound)
    except Unbounded as error:
        # Twice the initial distance, and room for a P that is not round.
        example = float(f"{10 * state @ state:.1g}") or 1
        remedy = f"give certificate.c_max, such as {example:g}, for a local certificate"
        if model.disturbances and loop.disturbance_bound is None:
            remedy += ", and disturbance.bound"
        return Outcome("not-found", None, f"{error} over all states; {remedy}")
    except Unprovable as error:
        return Outcome("not-found", None, str(error))
    return _Search(model, settings, bound).outcome(state)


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
            "the loop's linearisation is not asymptotically stable even with continuous "
            f"feedback: it has the pole {pole if pole.imag else pole.real:.3g}; change the "
            "controller (a gain K means u = −Kx)"
        )
    if everywhere:
        polytopes(model, Region())


class _Search:
    def __init__(self, model: LoopEquations, settings: CertificateSettings, bound: float) -> None:
        self.model, self.settings, self.bound = model, settings, bound
        keys = settings.model_dump(exclude={"max_delay"})
        self.key = cache.digest((model, keys, bound))

    def outcome(self, state: Array) -> Outcome:
        """One solve serves every initial state, unless a free P leaves that state outside."""
        c_max = self.settings.c_max
        if c_max is None or self.settings.P is not None or not 0 < state @ state < c_max:
            return self._lookup(self.key) or self._solve(self.key)

        def holds(P: Array) -> bool:
            return float(state @ P @ state) <= 0.8 * c_max

        own_key = cache.digest((self.key, state.tolist()))
        if own := self._lookup(own_key):
            return own
        shared = self._lookup(self.key) or self._solve(self.key)
        if shared.certificate is None or holds(shared.certificate.P):
            return shared
        own = self._solve(own_key, state)
        return own if own.certificate else self._store(own_key, shared)

    def _lookup(self, key: str) -> Outcome | None:
        if outcome := cache.recall(key):
            return outcome
        outcome = cache.read(key)
        if outcome is None:
            return None
        if found := outcome.certificate:
            c_max = self.settings.c_max
            asked = (self.model, c_max, None if c_max is None else self.bound, 0.0)
            stored = (found.model, found.c_max, found.disturbance_bound, found.max_delay)
            if stored != asked or known_flaw(found):
                return None
        return cache.remember(key, outcome)

    def _solve(self, key: str, state: Array | None = None) -> Outcome:
        synthesis = Synthesis(self.model, self.settings, self.bound, state)
        try:
            given = self.settings.sets is not None
            outcome = synthesis.given() if given else synthesis.complete(synthesis.design())
        except (Unprovable, np.linalg.LinAlgError, ArithmeticError) as error:
            outcome = synthesis.failure(error)
        return self._store(key, outcome)

    def _store(self, key: str, outcome: Outcome) -> Outcome:
        cache.write(key, outcome)
        return cache.remember(key, outcome)


def _from_file(path: Path, model: LoopEquations, loop: ClosedLoop) -> Outcome:
    try:
        status = path.stat()
        stamp = (status.st_mtime_ns, status.st_size, status.st_ino)
    except OSError:
        stamp = None
    try:
        return _rechecked_file(path, stamp, model, loop.disturbance_bound)
    except ScenarioError as error:
        raise ScenarioError(str(error), "file") from None


@lru_cache(maxsize=256)
def _rechecked_file(
    path: Path, stamp: object, model: LoopEquations, bound: float | None
) -> Outcome:
    saved = Certificate.load(path)
    problem, covered = "", saved.disturbance_bound
    if (saved.model.size, saved.model.disturbances) != (model.size, model.disturbances):
        problem = "it has another number of states or disturbances"
    elif model.disturbances and covered is not None and (bound is None or bound > covered):
        problem = f"it needs a disturbance.bound of at most {covered:g}"
    if not problem:
        # A callable has no equations to check against, so the file's own are not its proof.
        own = model if model.rates else replace(model, vertices=saved.model.vertices)
        saved = replace(saved, model=own, max_delay=0.0)
        problem = known_flaw(saved)
    if problem:
        return Outcome(
            "not-found",
            None,
            f"the certificate in {path.name} does not hold for this loop, so remove `file` to "
            f"find a new one: {problem}",
        )
    return Outcome.of(saved)
