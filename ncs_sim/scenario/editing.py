"""Changing a scenario's data by paths such as loops.arm.trigger.kind."""

import tomllib
from collections.abc import Mapping, Sequence

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import Settings, fold_case
from ncs_sim.network.kinds import NETWORKS, TRAFFIC
from ncs_sim.scenario.actuator import ACTUATORS
from ncs_sim.systems.controllers import CONTROLLERS
from ncs_sim.triggers.kinds import TRIGGERS

Kinds = Sequence[type[Settings]]
Keys = dict[str, object]

_LISTS = ("loops", "plants", "traffic", "processors", "networks", "gateways")
_KINDS: dict[str, Kinds] = {
    "network": NETWORKS,
    "networks": NETWORKS,
    "traffic": TRAFFIC,
    "trigger": TRIGGERS,
    "controller": CONTROLLERS,
    "actuator": ACTUATORS,
}
# In these kinds the key means something else than in all others.
_NAMESAKES = {"decay": ("etc-dynamic",), "K": ("pid",)}


def parse_value(text: str) -> object:
    """A value from the command line: TOML where it is that, and otherwise the text itself."""
    try:
        document = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return None if text.strip().lower() == "none" else text.strip()
    return document["value"] if len(document) == 1 else text


def edited(data: Mapping[str, object], settings: Mapping[str, object]) -> Keys:
    """A changed copy of `data`."""
    result = dict(data)
    # Kinds go first, so that a new kind cannot drop a setting that was meant for it.
    for path in sorted(settings, key=lambda path: not path.endswith(".kind")):
        try:
            result = _set(result, path.strip(), settings[path], "")
        except ScenarioError as error:
            # Only the path is checked here, never the value.
            raise ScenarioError(error.problem, path, unknown_key=True) from None
    return result


def retyped_trigger(table: Mapping[str, object], kind: object) -> Keys:
    """A trigger's keys under another kind, without those that this kind lacks."""
    return _set(table, "kind", kind, "trigger")


def _set(table: object, path: str, value: object, role: str) -> Keys:
    key, _, rest = path.partition(".")
    if role == "graph" and isinstance(table, str):
        table = {"kind": table}
    if role in _KINDS and (isinstance(table, str) or path == "kind"):
        table = {"kind": table} if isinstance(table, str) else table
        table = table if isinstance(table, Mapping) else {}
    if not isinstance(table, Mapping) or not key:
        raise ScenarioError(f"{shown(table)} has no key {key!r}; give a path like loops.arm.count")
    result = dict(table)
    if rest and key in _LISTS and not role:
        result[key] = _set_in_list(table.get(key, []), rest, value, key)
    elif rest:
        result[key] = _set(table.get(key, {}), rest, value, key)
    elif value is None:
        result.pop(key, None)
    else:
        result[key] = value
        if key == "kind":
            for cls in _KINDS.get(role, ()):
                if cls.model_fields["kind"].default == fold_case(value):
                    result = _shared_keys(result, table.get("kind"), cls, _KINDS[role])
    return result


def _shared_keys(table: Keys, old: object, new: type[Settings], family: Kinds) -> Keys:
    """Drop the keys of other kinds. A key that no kind has stays, to be reported."""
    foreign = {key for cls in family for key in cls.model_fields} - set(new.model_fields)
    if fold_case(old) != (kind := fold_case(table["kind"])):
        foreign |= {
            key for key, kinds in _NAMESAKES.items() if kind in kinds or fold_case(old) in kinds
        }
    return {key: value for key, value in table.items() if key not in foreign}


def entry_name(entry: Mapping[str, object], role: str) -> str:
    """What a path calls an entry of the list `role`, which may have left its name out."""
    return str(entry.get("name", {"loops": "loop", "traffic": "traffic"}.get(role, "")))


def _set_in_list(given: object, path: str, value: object, role: str) -> list[object]:
    entries = list(given) if isinstance(given, list | tuple) else [given]
    names = [entry_name(e, role) if isinstance(e, Mapping) else "" for e in entries]
    # A name may hold dots, so the longest one that begins the path is meant.
    matches = [name for name in (*names, "*") if path.startswith(f"{name}.")]
    if not matches:
        wanted = path.partition(".")[0]
        if path in names:
            raise ScenarioError(f"this names no key; add one, as in {role}.{path}.name")
        raise ScenarioError(f"{role} has no entry {shown(wanted)}; {suggest(wanted, names)}")
    chosen = max(matches, key=len)
    return [
        _set(entry, path[len(chosen) + 1 :], value, role) if chosen in (name, "*") else entry
        for name, entry in zip(names, entries, strict=True)
    ]
