# mypy: ignore-errors
"""Superseded by certificates.search and the Protocol of certificates.family."""

from ncs_sim.certificates import search, start
from ncs_sim.certificates.certificate import Outcome
from ncs_sim.certificates.enclosure.model import model_of
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.hybrid import family
from ncs_sim.certificates.hybrid.search import find_proof, for_own_loop


def find_certificate(loop, settings):
    settings.check(loop)
    try:
        if settings.method == "tight":
            raise Unprovable("this path has no tight proofs")
        if settings.file is None:
            return Outcome.of(find_proof(loop, settings))
        saved = search._loaded(settings.file, object())
        own = for_own_loop(saved, model_of(loop), loop.disturbance_bound)
        return Outcome.of(family.with_delay(own, 0.0))
    except Unprovable as error:
        return Outcome("not-found", None, str(error))


def with_delay(certificate, delay):
    try:
        return Outcome.of(family.with_delay(certificate.proof, delay))
    except Unprovable as error:
        return Outcome("not-found", None, str(error))


def tolerated_delay(certificate):
    return family.tolerated_delay(certificate.proof)


def start_problem(certificate, loop, idle):
    if certificate.c_max is None and (loop.idle_at_equilibrium or not certificate.max_delay):
        return ""
    return start.local_start_problem(certificate.proof.entrance, loop, idle)
