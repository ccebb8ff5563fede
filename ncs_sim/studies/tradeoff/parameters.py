"""Which parameter of a trigger is swept, from where, and how a value is put into the loops."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ncs_sim.core.errors import ScenarioError, shown, suggest, under, warn
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import parse_number
from ncs_sim.scenario.loop import Loop, model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.studies.labels import attributes_of
from ncs_sim.studies.mechanisms import StudiedTrigger, as_list, read_mechanisms
from ncs_sim.studies.metrics import Row
from ncs_sim.systems.linearisation import scales_of
from ncs_sim.triggers.event import EventTrigger

MOST_POINTS = 200
_MAIN = {
    "periodic": "period",
    "stc-fallback": "fallback",
    **dict.fromkeys(("stc-fir", "stc-iir", "stc-reference", "stc-linear"), "decay"),
    **dict.fromkeys(("etc-relative", "etc-dynamic"), "sigma"),
    **dict.fromkeys(("etc-delta", "stc-lipschitz"), "delta"),
}
_LIMITS = ("min_interval", "max_interval", "check_period")
_MATRICES = ("P",)

Values = tuple[float, ...]
"""A parameter's value in each [[loops]] entry."""


@dataclass(frozen=True)
class Parameter:
    """`name` is None for a trigger that has nothing to sweep."""

    mechanism: StudiedTrigger
    name: str | None
    given: Sequence[float] | None = None
    """The user's values, the same for every loop. Without them the range is searched for."""

    def triggers(self, values: Values) -> list[object]:
        if self.name is None:
            return self.mechanism.triggers
        pairs = zip(self.mechanism.triggers, values, strict=True)
        return [_changed(trigger, self.name, value) for trigger, value in pairs]

    @property
    def lacks_min_interval(self) -> bool:
        """Whether it is one of our event triggers, and nothing keeps its samples apart."""
        return all(
            isinstance(trigger, EventTrigger) and "min_interval" not in trigger.given()
            for trigger in self.mechanism.triggers
        )

    def with_min_intervals(self, times: Values) -> "Parameter":
        pairs = zip(self.mechanism.triggers, times, strict=True)
        triggers = [_changed(trigger, "min_interval", time) for trigger, time in pairs]
        return replace(self, mechanism=replace(self.mechanism, triggers=triggers))

    @property
    def needs_pilot(self) -> bool:
        """Whether the search starts from the intervals of a run of the trigger as it is."""
        return self.given is None and self.name in ("period", "fallback")

    def start(self, loops: Sequence[Loop], pilot: Mapping[str, Row]) -> Values:
        """Each loop's own value, or else a guess at the scale of that loop."""
        assert self.name is not None
        return tuple(
            getattr(trigger, self.name, None) or _guess(self.name, loop, pilot)
            for trigger, loop in zip(self.mechanism.triggers, loops, strict=True)
        )


def _changed(trigger: object, name: str, value: object) -> object:
    if isinstance(trigger, Settings):
        return type(trigger)(**trigger.given() | {name: value})
    changed = copy.deepcopy(trigger)
    object.__setattr__(changed, name, value)  # frozen dataclasses too
    return changed


def _guess(name: str, loop: Loop, pilot: Mapping[str, Row]) -> float:
    model = model_of(loop)
    if name == "sigma":
        return 0.1
    if name == "delta":
        return 0.03 * (math.dist(model.x0, model.equilibrium) or 1.0)
    if name == "decay":
        return 0.4 * scales_of(model).slowest
    if name in ("period", "fallback"):
        return pilot.get(loop.name, {}).get("interval") or 0.1 / scales_of(model).fastest
    raise ScenarioError(
        f"{name!r} has no value to start from; give it one, or give its range", "ranges"
    )


def read_parameters(
    triggers: Iterable[object], ranges: Mapping[str, object] | None, points: int, scenario: Scenario
) -> list[Parameter]:
    """Periodic sampling, the reference, comes first if the user left it out."""
    split = [_without_range(given) for given in as_list(triggers)]
    mechanisms = read_mechanisms([given for given, _ in split], scenario)
    if all(each.kind != "periodic" for each in mechanisms):
        split.insert(0, ("periodic", {}))
        mechanisms = read_mechanisms([given for given, _ in split], scenario)
    wanted = {each.label: listed for each, (_, listed) in zip(mechanisms, split, strict=True)}
    with under("ranges"):
        if not isinstance(ranges, Mapping | None):
            raise ScenarioError(f'{shown(ranges)} does not fit; write {{"periodic.period": [...]}}')
        for key, values in (ranges or {}).items():
            label, _, name = str(key).rpartition(".")
            if label not in wanted:
                raise ScenarioError(
                    f"{shown(key)} names no trigger and key, as in periodic.period; "
                    + suggest(label or name, wanted)
                )
            wanted[label][name] = values
        return [_parameter(each, wanted[each.label], points) for each in mechanisms]


def _without_range(given: object) -> tuple[object, dict[str, Any]]:
    """A table may give a key a list of values, or text such as "0.01..0.3"."""
    if not isinstance(given, Mapping):
        return given, {}
    listed = {
        key: value
        for key, value in given.items()
        if key not in (*_MATRICES, "label", "rule")
        and (".." in value if isinstance(value, str) else isinstance(value, Iterable))
    }
    return {key: value for key, value in given.items() if key not in listed}, listed


def _parameter(mechanism: StudiedTrigger, wanted: Mapping[str, object], points: int) -> Parameter:
    trigger = mechanism.triggers[0]
    if len(wanted) > 1:
        raise ScenarioError(
            f"{mechanism.label!r} has ranges for {' and '.join(wanted)}; a curve has one, so keep "
            "one, or use sweep"
        )
    if not wanted:
        return Parameter(mechanism, _main_parameter(mechanism))
    ((name, values),) = wanted.items()
    known = type(trigger).model_fields if isinstance(trigger, Settings) else attributes_of(trigger)
    with under(f"{mechanism.label}.{name}"):
        if name not in known or name in ("kind", "label"):
            raise ScenarioError(f"the trigger has no such key; {suggest(name, known)}")
        if values is None or (isinstance(values, str) and values.strip() == "auto"):
            return Parameter(mechanism, name)
        return Parameter(mechanism, name, _values(trigger, name, values, points))


def _main_parameter(mechanism: StudiedTrigger) -> str | None:
    trigger = mechanism.triggers[0]
    if isinstance(trigger, Settings):
        names = [_MAIN[mechanism.kind]] if mechanism.kind in _MAIN else []
    else:
        names = [
            name
            for name, value in attributes_of(trigger).items()
            if type(value) in (int, float) and 0 < value < math.inf and name not in _LIMITS
        ]
    if len(names) == 1:
        return names[0]
    example = f"{mechanism.label}.{names[0] if names else 'min_interval'}"
    warn(
        f"{mechanism.label}: is a single point, as it has no one main parameter; name one in "
        f'ranges, as in {{"{example}": "auto"}}'
    )
    return None


def _values(trigger: object, name: str, given: object, points: int) -> list[float]:
    """In SI units. "low..high" gives `points` values at equal ratios."""

    def parsed(value: object) -> float:
        if isinstance(trigger, Settings):
            try:
                value = getattr(_changed(trigger, name, value), name)
            except ScenarioError as error:
                raise ScenarioError(error.problem) from None
        return value if type(value) is int else parse_number(value)

    if isinstance(given, str) and ".." in given:
        low, high = (parsed(end.strip()) for end in given.split("..", 1))
        if not 0 < low < high:
            raise ScenarioError(f"{shown(given)} does not rise from above 0; write it as 0.01..0.3")
        spaced = np.geomspace(low, high, points).tolist()
        return sorted({low, high, *(rounded(value, low) for value in spaced[1:-1])})
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    listed = list(islice(several, MOST_POINTS + 1))
    if not 0 < len(listed) <= MOST_POINTS:
        raise ScenarioError(f"{shown(given)} does not fit; give 1 to {MOST_POINTS} values")
    return sorted(
        {parsed(each.item() if isinstance(each, np.generic) else each) for each in listed}
    )


def rounded(value: float, like: float) -> float:
    """To three figures, or to a whole number where the parameter is one."""
    return max(round(value), 1) if type(like) is int else float(f"{value:.3g}")
