"""The text and the command that reproduce a result."""

from dataclasses import dataclass

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.version import __version__
from ncs_sim.scenario.files import as_toml, parse_toml
from ncs_sim.scenario.scenario import Scenario


@dataclass(frozen=True)
class Source:
    """What reproduces a result. `whole` is False if the `scenario` text names Python objects."""

    scenario: str
    whole: bool
    seed: int
    command: str
    description: str = ""
    version: str = __version__


def source_of(scenario: Scenario, command: str) -> Source:
    """`command` is such as "ncs-sim run scenario.toml"."""
    text, whole = as_toml(scenario)
    return Source(text, whole, scenario.seed, command, scenario.description)


def scenario_of(source: Source) -> Scenario | None:
    """The inverse of `source_of`; None if the scenario needs Python objects or missing files."""
    try:
        return Scenario(**parse_toml(source.scenario)) if source.whole else None
    except ScenarioError:
        return None
