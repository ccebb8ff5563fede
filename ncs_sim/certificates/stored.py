"""Strict readers for the fields of stored proofs. A bad field raises KeyError with its name."""

import json
import math
import re
from pathlib import Path

import numpy as np

from ncs_sim.certificates.enclosure.model import LoopEquations, Node
from ncs_sim.certificates.enclosure.polytope import is_definite
from ncs_sim.certificates.family import Data
from ncs_sim.certificates.settings import MAX_VERTICES
from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.files import read_text
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import OPERATIONS

DAMAGE = (KeyError, TypeError, ValueError, OverflowError)
"""What reading damaged data can raise."""

_FILE_BYTES = 200_000_000
_OPERANDS = {"clip": 3, **dict.fromkeys(("+", "*", "/", "^", "min", "max", "atan2"), 2)}


def read_json(path: Path) -> object:
    text = read_text(path, _FILE_BYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ScenarioError("this is not JSON; give a file that Certificate.save wrote") from None


def require(condition: object, key: str) -> None:
    if not condition:
        raise KeyError(key)


def table(data: Data, key: str) -> Data:
    if not isinstance(value := data[key], dict):
        raise KeyError(key)
    return value


def items(data: Data, key: str) -> list[object]:
    if not isinstance(value := data[key], list):
        raise KeyError(key)
    return value


def tables(data: Data, key: str) -> list[Data]:
    return [table({key: entry}, key) for entry in items(data, key)]


def number(data: Data, key: str, least: float = 0.0) -> float:
    value = data[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value < 1e150:
        raise KeyError(key)
    return float(value)


def optional_number(data: Data, key: str, least: float = 0.0) -> float | None:
    return None if data[key] is None else number(data, key, least)


def index(value: object, count: int, key: str) -> int:
    """A whole number from 0 up to, but without, `count`."""
    if type(value) is not int or not 0 <= value < count:
        raise KeyError(key)
    return value


def array(data: Data, key: str, *shape: int) -> Array:
    """A read-only array of finite numbers."""
    values = np.array(data[key], dtype=float)
    if not values.size and 0 in shape:
        values = values.reshape(shape)
    require(values.shape == shape and np.isfinite(values).all(), key)
    values.flags.writeable = False
    return values


def form(data: Data, key: str, size: int) -> Array:
    """A positive definite matrix."""
    matrix = array(data, key, size, size)
    require(is_definite(matrix), key)
    return matrix


def encode_equations(model: LoopEquations) -> Data:
    return {
        "equilibrium": list(model.equilibrium),
        "controller_states": model.controller_states,
        "disturbances": model.disturbances,
        "nodes": [list(node) if isinstance(node, tuple) else node for node in model.nodes],
        "rates": list(model.rates),
        "vertices": np.array(model.vertices).tolist(),
        "parameters": [list(ends) for ends in model.parameters],
    }


def decode_equations(data: Data) -> LoopEquations:
    size = len(items(data, "equilibrium"))
    require(0 < size <= 2 * limits.SIGNALS, "equilibrium")
    disturbances = index(data["disturbances"], limits.SIGNALS + 1, "disturbances")
    data = {"parameters": [], **data}  # format 1 had none
    ranges = array(data, "parameters", len(items(data, "parameters")), 2)
    counts = {"x": size, "h": size, "w": disturbances, "p": len(ranges)}
    nodes = [_node(entry, place, counts) for place, entry in enumerate(items(data, "nodes"))]
    rates = tuple(index(place, len(nodes), "rates") for place in items(data, "rates"))
    require(len(rates) in (0, size), "rates")
    count = len(items(data, "vertices"))
    require(count <= MAX_VERTICES, "vertices")
    vertices = array(data, "vertices", count, size, 2 * size + disturbances)
    return LoopEquations(
        tuple(array(data, "equilibrium", size).tolist()),
        index(data["controller_states"], size + 1, "controller_states"),
        disturbances,
        tuple(nodes),
        rates,
        tuple(tuple(map(tuple, vertex)) for vertex in vertices.tolist()),
        tuple((low, high) for low, high in ranges.tolist()),
    )


def _node(entry: object, place: int, counts: dict[str, int]) -> Node:
    if isinstance(entry, list):
        require(entry and entry[0] in OPERATIONS, "nodes")
        require(len(entry) == 1 + _OPERANDS.get(entry[0], 1), "nodes")
        return (entry[0], *(index(operand, place, "nodes") for operand in entry[1:]))
    if isinstance(entry, str):
        require(re.fullmatch("[a-z](0|[1-9][0-9]{0,2})", entry), "nodes")
        require(int(entry[1:]) < counts.get(entry[0], 0), "nodes")
        return entry
    if not isinstance(entry, int | float) or math.isnan(entry):
        raise KeyError("nodes")
    return float(entry)
