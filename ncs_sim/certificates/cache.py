"""Searches by content, in memory and on disk. Nothing from outside is believed before a recheck."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TypeVar, cast

from ncs_sim.certificates.family import Data, NeedsRegion, Proof, SolverFailed, Unprovable
from ncs_sim.certificates.stored import DAMAGE
from ncs_sim.core.cache import cache_folder
from ncs_sim.core.files import write_text
from ncs_sim.core.version import __version__

_MOST_IN_MEMORY = 4096
_REFUSALS = {kind.__name__: kind for kind in (NeedsRegion, SolverFailed)}
P = TypeVar("P", bound=Proof)


@dataclass
class _Entry:
    """A proof, or why a search found none."""

    key: str
    proof: Proof | None
    reason: str = ""
    kind: str = ""
    """The name of the refusal's class."""

    @cached_property
    def text(self) -> str:
        proof = None if self.proof is None else self.proof.encode()
        body = {"proof": proof, "reason": self.reason, "kind": self.kind}
        return json.dumps({"digest": digest((self.key, json.dumps(body))), "outcome": body})


_memory: dict[str, _Entry] = {}
_adopted: dict[str, str] = {}
_recorded: ContextVar[dict[str, str] | None] = ContextVar("recorded", default=None)


@cache
def _method() -> str:
    """Changes with the search itself, so that no update leaves an old refusal standing."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return __version__ + hashlib.sha256(sources).hexdigest()


def digest(content: object) -> str:
    return hashlib.sha256(repr((_method(), content)).encode()).hexdigest()


def solved(
    content: object, solve: Callable[[], P], decode: Callable[[Data], P], fits: Callable[[P], bool]
) -> P:
    """What `solve` returns or raises as Unprovable, worked out once for each `content`.

    The repr of `content` is the key, so it must be exact: give lists, not arrays. A stored proof
    is used only if it has no flaw and `fits` says that it answers the question.
    """
    key = digest(content)
    entry = _memory.get(key) or _read(key, decode, fits) or _solve(key, solve)
    if len(_memory) >= _MOST_IN_MEMORY:
        _memory.clear()
    _memory[key] = entry
    if (recorded := _recorded.get()) is not None:
        recorded[key] = entry.text
    if entry.proof is None:
        raise _REFUSALS.get(entry.kind, Unprovable)(entry.reason)
    return cast(P, entry.proof)


@contextlib.contextmanager
def recording() -> Iterator[dict[str, str]]:
    """Collect every outcome that the block uses, as text for `adopt` in another process."""
    texts: dict[str, str] = {}
    token = _recorded.set(texts)
    try:
        yield texts
    finally:
        _recorded.reset(token)


def adopt(texts: Mapping[str, str]) -> None:
    """Take over what `recording` collected. Each proof is rechecked when it is first used."""
    if len(_adopted) >= _MOST_IN_MEMORY:
        _adopted.clear()
    _adopted.update(texts)


def _read(key: str, decode: Callable[[Data], P], fits: Callable[[P], bool]) -> _Entry | None:
    """The stored outcome; None if it is missing, damaged or false."""
    try:
        stored = json.loads(_adopted.get(key) or (cache_folder() / f"{key}.json").read_bytes())
        body = stored["outcome"]
        if stored["digest"] != digest((key, json.dumps(body))):
            return None
        if body["proof"] is None:
            return _Entry(key, None, str(body["reason"]), str(body["kind"]))
        proof = decode(body["proof"])
    except (*DAMAGE, RuntimeError, OSError):
        return None
    return _Entry(key, proof) if fits(proof) and not proof.flaw() else None


def _solve(key: str, solve: Callable[[], Proof]) -> _Entry:
    try:
        entry = _Entry(key, solve())
    except Unprovable as error:
        entry = _Entry(key, None, str(error), type(error).__name__)
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        write_text(cache_folder() / f"{key}.json", entry.text)
    return entry
