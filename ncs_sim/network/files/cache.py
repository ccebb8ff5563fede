"""Parsing each file's content once, however often a scenario is checked and run."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.files import read_bytes

Parsed = TypeVar("Parsed")

_KEPT = 8
_parsed: dict[tuple[Any, ...], Any] = {}


def parsed(path: Path, parse: Callable[..., Parsed], *options: Any) -> Parsed:
    """parse(content, *options). Errors name the file, and have the key "file" unless their own."""
    try:
        content = read_bytes(path, limits.TRAFFIC_FILE_BYTES)
    except ScenarioError as error:
        raise error.under("file") from None
    key = hashlib.sha256(content).digest(), parse, options
    if key not in _parsed:
        try:
            result = parse(content, *options)
        except ScenarioError as error:
            raise ScenarioError(f"in {str(path)!r}, {error.problem}", error.key or "file") from None
        if len(_parsed) >= _KEPT:
            del _parsed[next(iter(_parsed))]
        _parsed[key] = result
    return _parsed[key]
