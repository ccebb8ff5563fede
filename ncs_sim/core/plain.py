"""Plain data, as strict JSON can hold it."""

import math
from typing import Any


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def copied(data: Any) -> Any:
    """A deep copy of nested dicts and lists; several times quicker than copy.deepcopy."""
    if type(data) is dict:
        return {key: copied(value) for key, value in data.items()}
    if type(data) is list:
        return [copied(value) for value in data]
    return data
