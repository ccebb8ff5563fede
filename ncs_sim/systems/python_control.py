"""Reads python-control systems as the keys of a plant or a controller."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ncs_sim.core.errors import ScenarioError, import_extra, shown
from ncs_sim.core.matrices import Array
from ncs_sim.equations.parser import NAME
from ncs_sim.systems.feedthrough import as_outputs, from_a_disturbance, shows_in

if TYPE_CHECKING:
    from control import NonlinearIOSystem

Keys = dict[str, object]
_TRIALS = (math.nan, 0.4, 1e3, -1e3)  # NaN spreads through everything but comparisons


def is_system(value: object) -> bool:
    return all(hasattr(value, name) for name in ("ninputs", "noutputs", "isdtime"))


def _state_space(value: object) -> "NonlinearIOSystem":
    """The system in state-space form, linear or not."""
    if not is_system(value):
        raise ScenarioError(f"{shown(value)} is no python-control system; give one", "system")
    control = import_extra("control", "control", "system")
    try:
        system = control.ss(value) if isinstance(value, control.TransferFunction) else value
    except (ValueError, NotImplementedError) as error:
        raise ScenarioError(f"{error}; give a proper state-space system", "system") from None
    if not isinstance(system, control.NonlinearIOSystem):
        raise ScenarioError(
            f"a {type(value).__name__} has no equations to simulate; give a tf, ss or nlsys",
            "system",
        )
    if None in (system.ninputs, system.noutputs):
        raise ScenarioError(
            f"{system.name!r} does not say how many inputs and outputs it has; "
            "give nlsys `inputs` and `outputs`",
            "system",
        )
    return system


def _state_names(system: "NonlinearIOSystem") -> Keys:
    labels = list(system.state_labels)
    return {"states": labels} if labels and all(map(NAME.fullmatch, labels)) else {}


def _evaluate(
    method: Callable[..., Array],
    _functions: object,
    parameters: Mapping[str, float],
    t: float,
    x: Array,
    u: Array,
    w: Sequence[float] = (),
) -> Array:
    return method(t, x, np.concatenate([u, w]), dict(parameters))


def _function(
    system: "NonlinearIOSystem", method: str, parameters: Mapping[str, float]
) -> Callable[..., Array]:
    """`dynamics` or `output`, with the user's functions in view, so that a memory is seen."""
    parts = getattr(system, "syslist", [system])
    functions = [(part.updfcn, part.outfcn) for part in parts if not hasattr(part, "A")]
    return partial(_evaluate, getattr(system, method), functions, parameters)


def plant_keys(value: object, disturbances: int, parameters: Mapping[str, float]) -> Keys:
    """The system's last `disturbances` inputs are disturbances, and the others are controls."""
    system = _state_space(value)
    n, m = system.nstates, system.ninputs - disturbances
    if system.isdtime(strict=True) or not n or m < 1:
        raise ScenarioError(
            f"{system.name!r} cannot be a plant; give a continuous-time system with states and "
            "a control input",
            "system",
        )
    if hasattr(system, "A"):
        disturbed = bool(np.any(system.D[:, m:]))
        keys: Keys = {"A": system.A, "B": system.B[:, :m], "C": system.C, "D": system.D[:, :m]}
        keys |= {"E": system.B[:, m:]} if disturbances else {}
    else:
        output, d = _function(system, "output", parameters), disturbances
        disturbed = shows_in(output, np.zeros(n), np.zeros(m), np.ones(d), _TRIALS if d else ())
        keys = {
            "states": [f"x{k + 1}" for k in range(n)],
            "inputs": [f"u{k + 1}" for k in range(m)],
            "dynamics": _function(system, "dynamics", parameters),
        }
        if system.outfcn:
            direct = shows_in(output, np.zeros(n), np.ones(m), np.zeros(d), _TRIALS)
            keys["outputs"] = as_outputs(output, m, d, direct)
    if disturbed:
        raise from_a_disturbance(system.name, "system")
    return keys | _state_names(system)


def _static_output(output: Callable[..., Array], t: float, error: Array) -> Array:
    return output(t, [], error)


def controller_keys(value: object, parameters: Mapping[str, float], measured: int) -> Keys:
    """Its functions take y − r, as its matrices do."""
    system = _state_space(value)
    if system.ninputs != measured:
        raise ScenarioError(
            f"{system.name!r} has {system.ninputs} input(s), and the sensor sends {measured} "
            "signal(s); give it one input for each, which carries y − r",
            "system",
        )
    discrete = system.isdtime(strict=True)
    if hasattr(system, "A"):
        if not system.nstates:
            return {"D": system.D}
        return {"A": system.A, "B": system.B, "C": system.C, "D": system.D, "discrete": discrete}
    output = _function(system, "output", parameters)
    if not system.nstates:
        return {"law": partial(_static_output, output)}
    return {
        "states": [f"xc{k + 1}" for k in range(system.nstates)],
        "dynamics": _function(system, "dynamics", parameters),
        "law": output,
        "discrete": discrete,
    }


def period_of(value: object) -> float | None:
    """The system's `dt` in seconds, if it states one."""
    dt = getattr(value, "dt", None)
    return float(dt) if dt and dt is not True else None
