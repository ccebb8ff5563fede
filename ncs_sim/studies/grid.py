"""The axes of a sweep: their values as the user gave them, and as the rows show them."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import Settings
from ncs_sim.scenario.editing import entry_name
from ncs_sim.studies.execution.portable import Attachment
from ncs_sim.studies.seeds import MAX_RUNS

Axes = dict[str, list[object]]
ABSENT = object()


def read_axes(settings: Mapping[str, object]) -> Axes:
    if not isinstance(settings, Mapping) or not settings:
        raise ScenarioError(
            f"{shown(settings)} has nothing to sweep; give keys and their values, as in "
            '{"network.loss": [0, 0.1]}'
        )
    axes: Axes = {}
    for key, values in settings.items():
        if not isinstance(key, str) or key.strip() in axes:
            raise ScenarioError(
                f"{shown(key)} is no new key; give a path like loops.arm.count once"
            )
        values = _plain(values)
        if isinstance(values, str | Mapping | Settings) or not isinstance(values, Iterable):
            values = [values]
        elif isinstance(values, set | frozenset):
            values = sorted(values, key=lambda value: (len(repr(value)), repr(value)))
        axes[key.strip()] = [_plain(value) for value in islice(values, MAX_RUNS + 1)]
        if not axes[key.strip()]:
            raise ScenarioError("there are no values; give at least one", key)
    return axes


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def look_up(data: object, path: str) -> object:
    """The value at a key such as loops.arm.count; `*` finds the first entry's."""
    key = ""
    while path:
        if isinstance(data, list):
            named = {entry_name(entry, key): entry for entry in data if isinstance(entry, Mapping)}
            named = {"*": next(iter(named.values()), {}), **named}
            key = max((name for name in named if path.startswith(f"{name}.")), key=len, default="")
            data, path = named.get(key, ABSENT), path[len(key) + 1 :]
        elif isinstance(data, Mapping):
            key, _, path = path.partition(".")
            data = data.get(key, ABSENT)
        else:
            return ABSENT
    return data


def check_parameters(data: dict[str, Any], axes: Axes) -> None:
    """A table of parameters takes any name, so a misspelt one would be swept to no effect."""
    for key in axes:
        table, _, name = key.rpartition(".")
        if not table.endswith((".plant.parameters", ".controller.parameters")):
            continue
        owners = [
            table.replace("*", entry_name(loop, "loops"), 1) for loop in data.get("loops", ())
        ]
        tables = [look_up(data, owner) for owner in owners]
        known = [each for found in tables if isinstance(found, Mapping) for each in found]
        if known and name not in known and not any(map(_may_use_parameters, axes)):
            raise ScenarioError(f"there is no such parameter; {suggest(name, known)}", key)


def _may_use_parameters(key: str) -> bool:
    expressions = ("dynamics", "outputs", "law", "signal", "rule")
    return key.rpartition(".")[2] in ("loops", "plant", "controller", *expressions)


def changes_kinds(axes: Axes) -> bool:
    """Whether a key that is unknown at one point of the grid may be known at another."""
    endings = ("kind", "name", "network", "trigger", "controller", "loops", "traffic")
    return any(key.rpartition(".")[2] in endings and len(axes[key]) > 1 for key in axes)


def cells(given: Sequence[object], parsed: Mapping[int, object]) -> list[object]:
    """One flat value for each of an axis's, in SI units where a valid point has `parsed` it."""
    found = [_cell(value, parsed.get(index, ABSENT)) for index, value in enumerate(given)]
    uses = Counter(cell for cell in found if isinstance(cell, str))
    return [
        f"{cell} #{number}" if isinstance(cell, str) and uses[cell] > 1 else cell
        for number, cell in enumerate(found, 1)
    ]


def _cell(given: object, parsed: object) -> object:
    value = given if parsed is ABSENT or isinstance(parsed, Attachment) else parsed
    if not isinstance(given, list | tuple):
        while isinstance(value, list) and len(value) == 1:  # a scalar stood for a matrix
            value = value[0]
    if isinstance(given, str) and isinstance(value, Mapping):
        value = value.get("kind", value)
    value = as_data(value)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def as_data(value: object) -> object:
    """What strict JSON can hold. A Python object is only named."""
    value = value.given() if isinstance(value, Settings) else _plain(value)
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(item) for item in value]
    if isinstance(value, Path | Attachment):
        return value.name
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, int) and abs(value) >= 2**63:
        return shown(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return str(getattr(value, "__name__", type(value).__name__))
