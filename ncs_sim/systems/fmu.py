"""Reads a functional mock-up unit (FMI 2 or 3, Model Exchange) as the keys of a plant."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ncs_sim.core.errors import ScenarioError, suggest, warn
from ncs_sim.equations.fields import check_count
from ncs_sim.systems.feedthrough import as_outputs, from_a_disturbance, shows_in
from ncs_sim.systems.fmu_instance import FmuEquations, Setting, package_of

if TYPE_CHECKING:
    from fmpy.model_description import ModelDescription, ModelVariable

_REAL = ("Real", "Float64")


class FmuPlant(NamedTuple):
    keys: dict[str, object]
    output_names: tuple[str, ...]


def _by_name(variables: Sequence["ModelVariable"]) -> dict[str, "ModelVariable"]:
    """By names that an expression can use: tank.level[1] becomes tank_level_1."""
    named = {}
    for variable in variables:
        name = re.sub(r"\W+", "_", variable.name).strip("_")[:90]
        name = name if name[:1].isalpha() else f"v{name}"
        if name in named or variable.dimensions:
            cause = "is an array" if variable.dimensions else f"and another both become {name}"
            raise ScenarioError(
                f"the FMU's variable {variable.name!r} {cause}; export it under a scalar name of "
                "its own",
                "fmu",
            )
        named[name] = variable
    return named


def _chosen(
    names: Sequence[str], known: Mapping[str, "ModelVariable"], what: str, key: str
) -> list["ModelVariable"]:
    for name in names:
        if name not in known:
            raise ScenarioError(f"the FMU has no {what} {name!r}; {suggest(name, known)}", key)
    return [known[name] for name in names]


def _settings(description: "ModelDescription", parameters: Mapping[str, float]) -> list[Setting]:
    settable = [
        variable
        for variable in description.modelVariables
        if variable.causality == "parameter" and not variable.dimensions
        if variable.type in (*_REAL, "Integer", "Int32", "Boolean")
    ]
    chosen = _chosen(
        list(parameters), _by_name(settable) if parameters else {}, "parameter", "parameters"
    )
    for variable, (name, value) in zip(chosen, parameters.items(), strict=True):
        if variable.type not in _REAL and not value.is_integer():
            raise ScenarioError(f"{value:g} is not a whole number; give one", f"parameters.{name}")
    pairs = zip(chosen, parameters.values(), strict=True)
    return [Setting(variable.type, variable.valueReference, value) for variable, value in pairs]


def read_fmu(
    path: Path,
    inputs: Sequence[str] | None,
    disturbances: Sequence[str],
    parameters: Mapping[str, float],
) -> FmuPlant:
    """Its continuous real inputs are the `disturbances` and the `inputs`, by default all others."""
    description = package_of(path).description
    variables = description.modelVariables
    offered = [variable for variable in variables if variable.causality == "input"]
    usable = _by_name([v for v in offered if v.type in _REAL and v.variability == "continuous"])
    inputs = inputs or [name for name in usable if name not in disturbances]
    u = _chosen(inputs, usable, "continuous input", "inputs")
    w = _chosen(disturbances, usable, "continuous input", "disturbances")
    states = _by_name([entry.variable.derivative for entry in description.derivatives])
    check_count(len(states), "fmu")
    if not states or not u:
        raise ScenarioError(
            f"{path.name!r} cannot be a plant; give an FMU with continuous states and a "
            "continuous real input",
            "fmu",
        )
    if idle := [variable.name for variable in offered if variable not in u + w]:
        warn(f"{path.name}: nothing drives the input {idle[0]!r}, so it keeps its start value")
    results = [entry for entry in description.outputs if entry.variable.type in _REAL]
    outputs = _by_name([entry.variable for entry in results])
    equations = FmuEquations(
        path,
        settings=tuple(_settings(description, parameters)),
        inputs=tuple(variable.valueReference for variable in u + w),
        outputs=tuple(variable.valueReference for variable in outputs.values()),
    )
    x0 = equations.initial_state()
    keys: dict[str, object] = {
        "states": list(states),
        "inputs": inputs,
        "dynamics": equations.rates,
        "x0": x0,
    }
    if any(starts := [float(variable.start or 0.0) for variable in u]):
        keys["u0"] = starts
    if outputs:
        stated = {variable for entry in results for variable in entry.dependencies or ()}
        ones, zeros = (np.ones(len(u)), np.ones(len(w))), (np.zeros(len(u)), np.zeros(len(w)))
        sizes = (0.4, -0.4, 50.0) if any(entry.dependencies is None for entry in results) else ()
        if stated.intersection(w) or shows_in(equations.measure, x0, zeros[0], ones[1], sizes):
            raise from_a_disturbance(path.name, "fmu")
        direct = stated.intersection(u) or shows_in(equations.measure, x0, ones[0], zeros[1], sizes)
        keys["outputs"] = as_outputs(equations.measure, len(u), len(w), bool(direct))
    return FmuPlant(keys, tuple(outputs))
