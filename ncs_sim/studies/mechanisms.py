"""The triggers of a comparison: what each loop gets, and what the rows call it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import Settings
from ncs_sim.scenario.editing import retyped_trigger
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.studies.labels import trigger_labels
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import TRIGGERS, Trigger, kind_of
from ncs_sim.triggers.periodic import Periodic


@dataclass(frozen=True)
class StudiedTrigger:
    given: object
    kind: str
    triggers: list[object]
    """One for each [[loops]] entry."""
    label: str = ""
    """What the rows call it."""
    short_label: str = ""
    """What tables and figures call it: only the settings in which it differs from its like."""

    @property
    def certifies(self) -> bool:
        return any(
            isinstance(each, DynamicStc) or (isinstance(each, Periodic) and each.period is None)
            for each in self.triggers
        )


class _Holder(Settings):
    """Checks a trigger apart from any loop."""

    triggers: Trigger


def as_list(triggers: Iterable[object]) -> list[object]:
    single = isinstance(triggers, str | Mapping | Settings) or not isinstance(triggers, Iterable)
    return [triggers] if single else list(triggers)


def as_flag(triggers: list[object]) -> list[str] | None:
    """The triggers on the command line, if all of them are bare kinds."""
    kinds = [each for each in triggers if isinstance(each, str)]
    return ["--triggers", ",".join(kinds)] if len(kinds) == len(triggers) else None


def read_mechanisms(triggers: Iterable[object], scenario: Scenario) -> list[StudiedTrigger]:
    if not scenario.loops:
        raise ScenarioError("there are no loops whose triggers could be compared; add one", "loops")
    mechanisms = [_mechanism(given, scenario) for given in as_list(triggers)]
    if not mechanisms:
        raise ScenarioError(
            'there are none; give kinds such as ["periodic", "stc-fir"]', "triggers"
        )
    labels = trigger_labels([(each.kind, _with_label(each, scenario)) for each in mechanisms])
    return [
        replace(each, label=label.whole, short_label=label.short)
        for each, label in zip(mechanisms, labels, strict=True)
    ]


def _with_label(mechanism: StudiedTrigger, scenario: Scenario) -> object:
    """A bare kind that is every loop's own trigger goes by the label that those share."""
    own = {(kind_of(loop.trigger), getattr(loop.trigger, "label", None)) for loop in scenario.loops}
    (kind, label), *others = own
    if isinstance(mechanism.given, str) and kind == mechanism.kind and label and not others:
        return {"kind": kind, "label": label}
    return mechanism.given


def _mechanism(given: object, scenario: Scenario) -> StudiedTrigger:
    triggers = [
        _Holder(
            triggers=_merged(loop.trigger, given) if isinstance(given, str | Mapping) else given
        ).triggers
        for loop in scenario.loops
    ]
    return StudiedTrigger(given, kind_of(triggers[0]), triggers)


def _merged(old: object, given: str | Mapping[str, object]) -> dict[str, object]:
    """The given keys, and those of the loop's own trigger that the new kind shares."""
    table = {"kind": given} if isinstance(given, str) else dict(given)
    if "kind" not in table:
        raise ScenarioError(
            'this key is missing; add it, as in {"kind": "stc-fir"}', "triggers.kind"
        )
    own = old.given() if isinstance(old, TRIGGERS) else {}
    kept = retyped_trigger(own, table["kind"])
    return {
        key: value for key, value in (kept | table).items() if value is not None and key != "label"
    }


def with_triggers(scenario: Scenario, triggers: list[object], certify: bool) -> Scenario:
    """With `certify`, a loop with a given period asks for a certificate too."""
    data = scenario.given()
    data["loops"] = [
        {**({"certificate": {}} if certify else {}), **loop, "trigger": trigger}
        for loop, trigger in zip(data["loops"], triggers, strict=True)
    ]
    return Scenario(**data)
