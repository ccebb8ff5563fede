"""Outcomes by content, in memory and on disk. Nothing from disk is believed before a recheck."""

import contextlib
import hashlib
import json
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from ncs_sim.certificates.hybrid.certificate import Certificate, Outcome
from ncs_sim.certificates.hybrid.storage import read_json
from ncs_sim.core.files import write_text
from ncs_sim.core.version import __version__

_MOST_IN_MEMORY = 4096
_memory: dict[str, Outcome] = {}


@cache
def _method() -> str:
    """Changes with the search itself, so that no update leaves an old refusal standing."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return __version__ + hashlib.sha256(sources).hexdigest()


def digest(content: object) -> str:
    return hashlib.sha256(repr((_method(), content)).encode()).hexdigest()


def folder() -> Path:
    if chosen := os.environ.get("NCS_SIM_CACHE"):
        return Path(chosen)
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "ncs-sim"
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "ncs-sim"


def recall(key: str) -> Outcome | None:
    return _memory.get(key)


def remember(key: str, outcome: Outcome) -> Outcome:
    if len(_memory) >= _MOST_IN_MEMORY:
        _memory.clear()
    _memory[key] = outcome
    return outcome


def read(key: str) -> Outcome | None:
    """The stored outcome, not yet rechecked; None if it is missing or damaged."""
    try:
        entry = read_json(folder() / f"{key}.json")
        body = entry["outcome"]
        if entry["digest"] != digest((key, body)):
            return None
        if body["certificate"] is not None:
            return Outcome.of(Certificate.from_data(body["certificate"]))
        if body["status"] in ("not-found", "solver-failed"):
            return Outcome(body["status"], None, str(body["reason"]))
    except (KeyError, TypeError, ValueError, RuntimeError, OSError):
        pass
    return None


def write(key: str, outcome: Outcome) -> None:
    certificate = outcome.certificate and outcome.certificate.to_data()
    body: Any = {"status": outcome.status, "reason": outcome.reason, "certificate": certificate}
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        folder().mkdir(parents=True, exist_ok=True)
        entry = {"digest": digest((key, body)), "outcome": body}
        write_text(folder() / f"{key}.json", json.dumps(entry))
