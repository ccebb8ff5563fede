"""Unpacking and parsing each file once, however often a scenario is checked and run."""

import gzip
import hashlib
import io
import time
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar, cast

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.files import read_bytes

Parsed = TypeVar("Parsed")

_KEPT = 16
_SETTLED = 3.0  # seconds; a younger file can change again without its time stamp showing it
_GZIP = b"\x1f\x8b"
_parsed: dict[Hashable, object] = {}


def parsed(
    path: Path, parse: Callable[..., Parsed], *options: Hashable, key: str = "file"
) -> Parsed:
    """parse(content, *options). Errors name the file, and have `key` unless they have their own."""
    stamp = _stamp(path)
    by_stamp = stamp, parse, options
    if stamp is not None and by_stamp in _parsed:
        return cast(Parsed, _parsed[by_stamp])
    try:
        content = read_bytes(path, limits.TRAFFIC_FILE_BYTES)
    except ScenarioError as error:
        raise error.under(key) from None
    by_content = hashlib.sha256(content).digest(), parse, options
    if by_content not in _parsed:
        try:
            _parsed[by_content] = parse(_unpacked(content), *options)
        except ScenarioError as error:
            raise ScenarioError(f"in {str(path)!r}, {error.problem}", error.key or key) from None
    result = _parsed[by_stamp] = _parsed[by_content]
    while len(_parsed) > _KEPT:
        del _parsed[next(iter(_parsed))]
    return cast(Parsed, result)


def too_much_data() -> ScenarioError:
    return ScenarioError(
        f"the data unpack to more than the limit of {limits.TRAFFIC_FILE_BYTES / 1e6:g} MB; "
        "use a shorter file"
    )


def _stamp(path: Path) -> Hashable:
    """What changes whenever the file does, or None if only its content can tell."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    if time.time() - max(status.st_mtime, status.st_ctime) < _SETTLED:
        return None
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _unpacked(content: bytes) -> bytes:
    if not content.startswith(_GZIP):
        return content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.TRAFFIC_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise ScenarioError("the gzip data are damaged or cut short; pack the file again") from None
    if len(content) > limits.TRAFFIC_FILE_BYTES:
        raise too_much_data()
    return content
