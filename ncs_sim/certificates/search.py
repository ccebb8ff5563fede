"""Asking one family for a certificate, or rechecking the one that a file holds."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from ncs_sim.certificates.certificate import Certificate, Outcome
from ncs_sim.certificates.families import FAMILIES
from ncs_sim.certificates.family import NeedsRegion, Proof, SolverFailed, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.core.errors import ScenarioError


@np.errstate(all="ignore")
def find_certificate(question: Question, family: str) -> Outcome:
    """The family's certificate, or why it has none. A `file` brings its own family.

    Raises ScenarioError for settings that do not fit the loop, or a file that cannot be read.
    """
    question.settings.check(question.model.closed_loop())
    try:
        if question.settings.file is not None:
            return Outcome.of(_from_file(question.settings.file, question))
        if obstacle := FAMILIES[family].obstacle(question):
            raise Unprovable(obstacle)
        return Outcome.of(FAMILIES[family].search(question))
    except SolverFailed as error:
        return Outcome("solver-failed", None, str(error))
    except Unprovable as error:
        return Outcome("not-found", None, str(error), isinstance(error, NeedsRegion))


def tight_family(question: Question) -> str:
    """The family behind `method = "tight"`: exact for a linear loop, and else clock-dependent."""
    return "clocked" if FAMILIES["sampled-stc"].obstacle(question) else "sampled-stc"


def _from_file(path: Path, question: Question) -> Proof:
    try:
        status = path.stat()
        stamp = (status.st_mtime_ns, status.st_size, status.st_ino)
    except OSError:
        stamp = None
    saved = _loaded(path, stamp)
    family = FAMILIES[saved.family]
    try:
        if obstacle := family.obstacle(question):
            raise Unprovable(obstacle)
        return family.adopt(saved, question)
    except Unprovable as error:
        raise Unprovable(
            f"the certificate in {path.name} does not hold for this loop, so remove `file` to "
            f"find a new one: {error}"
        ) from None


@lru_cache(maxsize=256)
def _loaded(path: Path, stamp: object) -> Proof:
    """One object for as long as the file stays the same, so that it is rechecked only once."""
    try:
        return Certificate.load(path).proof
    except ScenarioError as error:
        raise ScenarioError(str(error), "file") from None
