"""The stored form of a certificate: versioned JSON, read as strictly as a scenario."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.polytope import is_definite
from ncs_sim.certificates.hybrid.timing import ParameterSet
from ncs_sim.certificates.settings import MAX_LEVELS, MAX_VERTICES
from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.files import read_text
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import OPERATIONS

if TYPE_CHECKING:
    from ncs_sim.certificates.hybrid.certificate import Certificate

KIND = "ncs-sim certificate"
FORMAT = 1
_FILE_BYTES = 200_000_000
_OPERANDS = {"clip": 3, **dict.fromkeys(("+", "*", "/", "^", "min", "max", "atan2"), 2)}
_OPTIONAL = ("c_w", "c_max", "disturbance_bound")


def encode(certificate: "Certificate") -> dict[str, Any]:
    model = certificate.model
    return {
        "kind": KIND,
        "format": FORMAT,
        "method": certificate.method,
        "P": certificate.P.tolist(),
        **{key: getattr(certificate, key) for key in ("theta", "decay", "max_delay", *_OPTIONAL)},
        "loop": {
            "equilibrium": list(model.equilibrium),
            "controller_states": model.controller_states,
            "disturbances": model.disturbances,
            "nodes": [list(node) if isinstance(node, tuple) else node for node in model.nodes],
            "rates": list(model.rates),
            "vertices": np.array(model.vertices).tolist(),
        },
        "sets": [
            {**vars(entry), "N": entry.N.tolist(), "multipliers": list(entry.multipliers)}
            for entry in certificate.sets
        ],
    }


def read_json(path: Path) -> Any:
    text = read_text(path, _FILE_BYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ScenarioError("this is not JSON; give a file that Certificate.save wrote") from None


def decode(data: Any) -> dict[str, Any]:
    """The arguments of Certificate."""
    if not isinstance(data, dict) or data.get("kind") != KIND:
        raise ScenarioError("this is no certificate; give a file that Certificate.save wrote")
    if data.get("format") != FORMAT:
        raise ScenarioError(
            f"{shown(data.get('format'))} is newer than format {FORMAT}, which this version "
            "reads, or is damaged; update ncs-sim, or certify the loop again",
            "format",
        )
    try:
        model = _model(data["loop"])
        sets = tuple(_set(entry, model.size) for entry in data["sets"])
        _require(0 < len({entry.level for entry in sets}) <= MAX_LEVELS, "sets")
        _require(data["method"] in ("best", "paper"), "method")
        return {
            "model": model,
            "sets": sets,
            "method": data["method"],
            "P": _form(data, "P", model.size),
            **{key: _number(data, key) for key in ("theta", "decay", "max_delay")},
            **{key: None if data[key] is None else _number(data, key) for key in _OPTIONAL},
        }
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        part = f" at {shown(error.args[0])}" if isinstance(error, KeyError) else ""
        raise ScenarioError(f"the certificate is damaged{part}; certify the loop again") from None


def _require(condition: object, key: str) -> None:
    if not condition:
        raise KeyError(key)


def _number(data: Any, key: str, least: float = 0.0) -> float:
    _require(type(data[key]) in (int, float) and least <= data[key] < 1e150, key)
    return float(data[key])


def _array(data: Any, key: str, *shape: int) -> Array:
    array = np.array(data[key], dtype=float)
    _require(array.shape == shape and np.isfinite(array).all(), key)
    array.flags.writeable = False
    return array


def _form(data: Any, key: str, size: int) -> Array:
    matrix = _array(data, key, size, size)
    _require(is_definite(matrix), key)
    return matrix


def _set(data: Any, size: int) -> ParameterSet:
    return ParameterSet(
        None if data["level"] is None else _number(data, "level", 1e-300),
        _number(data, "epsilon", -1e150),
        _number(data, "gamma", 1e-150),
        _form(data, "N", size),
        tuple(_array(data, "multipliers", len(data["multipliers"])).tolist()),
    )


def _is_index(value: Any, count: int) -> bool:
    return type(value) is int and 0 <= value < count


def _model(data: Any) -> LoopEquations:
    size, disturbances = len(data["equilibrium"]), data["disturbances"]
    _require(0 < size <= 2 * limits.SIGNALS, "equilibrium")
    _require(_is_index(disturbances, limits.SIGNALS + 1), "disturbances")
    _require(_is_index(data["controller_states"], size + 1), "controller_states")
    nodes: list[Any] = []
    for node in data["nodes"]:
        if isinstance(node, list):
            _require(node and node[0] in OPERATIONS, "nodes")
            _require(len(node) == 1 + _OPERANDS.get(node[0], 1), "nodes")
            _require(all(_is_index(place, len(nodes)) for place in node[1:]), "nodes")
            nodes.append(tuple(node))
        elif isinstance(node, str):
            _require(re.fullmatch("[xhw](0|[1-9][0-9]{0,2})", node), "nodes")
            _require(int(node[1:]) < (disturbances if node[0] == "w" else size), "nodes")
            nodes.append(node)
        else:
            nodes.append(float(node))
    rates, count = tuple(data["rates"]), len(data["vertices"])
    _require(len(rates) in (0, size) and all(_is_index(k, len(nodes)) for k in rates), "rates")
    _require(count <= MAX_VERTICES, "vertices")
    vertices = _array(data, "vertices", count, size, 2 * size + disturbances) if count else ()
    return LoopEquations(
        tuple(_array(data, "equilibrium", size).tolist()),
        data["controller_states"],
        disturbances,
        tuple(nodes),
        rates,
        tuple(tuple(map(tuple, vertex.tolist())) for vertex in vertices),
    )
