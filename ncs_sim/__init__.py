"""Discrete-event co-simulation of networked control, with certified self-triggered sampling.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ncs_sim.core.version import __version__

if TYPE_CHECKING:
    from ncs_sim.admission.certify import certify
    from ncs_sim.certificates.certificate import Certificate
    from ncs_sim.core.errors import ScenarioError, ScenarioWarning
    from ncs_sim.engine.simulate import simulate
    from ncs_sim.network.medium import Medium
    from ncs_sim.results.result import Result
    from ncs_sim.scenario.files import load
    from ncs_sim.scenario.loop import Loop
    from ncs_sim.scenario.scenario import Scenario
    from ncs_sim.storage.loading import load_result
    from ncs_sim.studies.capacity import capacity
    from ncs_sim.studies.compare import compare
    from ncs_sim.studies.sweep import sweep
    from ncs_sim.studies.tradeoff.study import tradeoff
    from ncs_sim.systems.controllers import Controller
    from ncs_sim.systems.plant import Plant

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "Certificate": "certificates.certificate",
    "Controller": "systems.controllers",
    "Loop": "scenario.loop",
    "Medium": "network.medium",
    "Plant": "systems.plant",
    "Result": "results.result",
    "Scenario": "scenario.scenario",
    "ScenarioError": "core.errors",
    "ScenarioWarning": "core.errors",
    "capacity": "studies.capacity",
    "certify": "admission.certify",
    "compare": "studies.compare",
    "load": "scenario.files",
    "load_result": "storage.loading",
    "simulate": "engine.simulate",
    "sweep": "studies.sweep",
    "tradeoff": "studies.tradeoff.study",
}
__all__ = [
    "Certificate",
    "Controller",
    "Loop",
    "Medium",
    "Plant",
    "Result",
    "Scenario",
    "ScenarioError",
    "ScenarioWarning",
    "__version__",
    "capacity",
    "certify",
    "compare",
    "load",
    "load_result",
    "simulate",
    "sweep",
    "tradeoff",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ncs_sim' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"ncs_sim.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
