"""What a study calls each of its triggers: the user's label, or else what sets it apart."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.settings import Settings
from ncs_sim.studies.grid import as_data

_LONGEST_LABEL = 100
_LONGEST_SHORT_LABEL = 32


class Label(NamedTuple):
    whole: str
    short: str


def attributes_of(trigger: object) -> dict[str, Any]:
    """The public attributes of a user's object, its class's included. Properties are not run."""
    spaces = [*map(vars, reversed(type(trigger).__mro__[:-1])), getattr(trigger, "__dict__", {})]
    slots = {name for space in spaces for name in space.get("__slots__", ())}
    found = {name: value for space in spaces for name, value in space.items()}
    found |= {name: getattr(trigger, name, None) for name in sorted(slots)}
    return {
        name: value
        for name, value in found.items()
        if not name.startswith("_") and not hasattr(value, "__get__")
    }


def _is_own(given: object) -> bool:
    return not isinstance(given, str | Mapping | Settings)


def _settings_of(given: object) -> dict[str, Any]:
    table = {} if isinstance(given, str) else attributes_of(given) if _is_own(given) else given
    data = as_data(table)
    assert isinstance(data, dict)
    return {key: value for key, value in data.items() if key not in ("kind", "label")}


def _users_label(given: object) -> str | None:
    label = given.get("label") if isinstance(given, Mapping) else getattr(given, "label", None)
    if label is not None and not (isinstance(label, str) and 0 < len(label) <= _LONGEST_LABEL):
        raise ScenarioError(
            f"{shown(label)} is no label; give text of 1 to {_LONGEST_LABEL} characters",
            "triggers.label",
        )
    return label


def _described(kind: str, settings: Mapping[str, object]) -> str:
    details = ", ".join(f"{key}={value}" for key, value in settings.items())
    return f"{kind} ({details})" if details else kind


def _label(kind: str, given: object, alike: Sequence[dict[str, Any]]) -> Label:
    if label := _users_label(given):
        return Label(label, label)
    own = _settings_of(given)
    differing = {key: own[key] for key in own if any(other.get(key) != own[key] for other in alike)}
    short = _described(kind, differing)
    whole = short if _is_own(given) else _described(kind, own)
    return Label(whole, whole if len(whole) <= _LONGEST_SHORT_LABEL else short)


def trigger_labels(triggers: Sequence[tuple[str, object]]) -> list[Label]:
    """For each (kind, trigger as it was given). Those that nothing sets apart are numbered."""
    settings: dict[str, list[dict[str, Any]]] = {}
    for kind, given in triggers:
        settings.setdefault(kind, []).append(_settings_of(given))
    labels = [_label(kind, given, settings[kind]) for kind, given in triggers]
    uses = Counter(label.whole for label in labels)
    return [
        Label(*(f"{text} #{number}" for text in label)) if uses[label.whole] > 1 else label
        for number, label in enumerate(labels, 1)
    ]
