"""Reads python-control systems as the keys of a plant or a controller."""

from functools import partial
from typing import Any

import numpy as np

from ncs_sim.core.errors import ScenarioError, import_extra, shown
from ncs_sim.equations.parser import NAME


def is_system(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("ninputs", "noutputs", "isdtime"))


def _checked(system: Any) -> Any:
    """The system in state-space form, linear or not."""
    if not is_system(system):
        raise ScenarioError(f"{shown(system)} is no python-control system; give one", "system")
    control = import_extra("control", "control", "system")
    try:
        return control.ss(system) if isinstance(system, control.TransferFunction) else system
    except (ValueError, NotImplementedError) as error:
        raise ScenarioError(f"{error}; give a proper state-space system", "system") from None


def _state_names(system: Any) -> dict[str, list[str]]:
    labels = list(system.state_labels)
    return {"states": labels} if labels and all(map(NAME.fullmatch, labels)) else {}


def _output_of_state(system: Any, t: float, x: Any) -> Any:
    return system.output(t, x, np.zeros(system.ninputs))


def _dynamics(system: Any, t: float, x: Any, u: Any, w: Any = ()) -> Any:
    return system.dynamics(t, x, np.concatenate([u, w]))


def plant_keys(system: Any, disturbances: int) -> dict[str, Any]:
    """The system's last `disturbances` inputs are disturbances, and the others are controls."""
    system = _checked(system)
    inputs = system.ninputs - disturbances
    if system.isdtime(strict=True) or not system.nstates or inputs < 1:
        raise ScenarioError(
            f"{system.name!r} cannot be a plant; give a continuous-time system with states and "
            "a control input",
            "system",
        )
    if not hasattr(system, "A"):
        return {
            "states": [f"x{k + 1}" for k in range(system.nstates)],
            **_state_names(system),
            "inputs": [f"u{k + 1}" for k in range(inputs)],
            "dynamics": partial(_dynamics, system),
            **({"outputs": partial(_output_of_state, system)} if system.outfcn else {}),
        }
    if np.any(system.D):
        raise ScenarioError(
            f"{system.name!r} has direct feedthrough (D is not zero); give a strictly proper plant",
            "system",
        )
    extra = {"E": system.B[:, inputs:]} if disturbances else {}
    return {
        "A": system.A,
        "B": system.B[:, :inputs],
        "C": system.C,
        **extra,
        **_state_names(system),
    }


def controller_keys(system: Any) -> dict[str, Any]:
    system = _checked(system)
    discrete = system.isdtime(strict=True)
    if not hasattr(system, "A"):
        if not system.nstates:
            return {"law": partial(_static_output, system)}
        return {
            "states": [f"xc{k + 1}" for k in range(system.nstates)],
            "dynamics": partial(_dynamics, system),
            "law": system.output,
            "discrete": discrete,
        }
    if not system.nstates:
        return {"D": system.D}
    return {"A": system.A, "B": system.B, "C": system.C, "D": system.D, "discrete": discrete}


def _static_output(system: Any, t: float, y: Any) -> Any:
    return system.output(t, [], y)
