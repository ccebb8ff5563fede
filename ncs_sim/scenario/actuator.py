"""What an actuator feeds the plant between two commands."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, SkipValidation

from ncs_sim.core.errors import ScenarioError, suggest
from ncs_sim.core.settings import AnyCase, Settings, by_kind
from ncs_sim.core.units import Count, PositiveTime
from ncs_sim.systems.model import Model
from ncs_sim.systems.plant import Plant

MOST_STEPS = 1000


class Hold(Settings):
    """Holds the input of the last command. This is the default."""

    steps: ClassVar[int] = 1

    kind: Literal["hold"] = "hold"
    """Names this actuator."""


class PlaySequence(Settings):
    """Plays a sequence of inputs, which a controller object returns, until the next one arrives.

    Example: `{"kind": "sequence", "steps": 10}`.
    """

    kind: Literal["sequence"] = "sequence"
    """Names this actuator."""
    steps: Annotated[Count, Field(le=MOST_STEPS)]
    """The most inputs in a sequence. It sets the default size of a command."""
    step: PositiveTime | None = None
    """Seconds that each input lasts, counted from the sample. By default the trigger's period."""
    then: Annotated[Literal["hold", "zero"], AnyCase] = "hold"
    """Whether the last input is held when a sequence runs out, or the input becomes zero."""

    def check(self, model: Model, step: float | None) -> None:
        if model.control.own is None:
            raise ScenarioError(
                "'sequence' needs a controller that returns sequences; in Python, give an object "
                "with the method update(sample)",
                "kind",
            )
        if step is None:
            raise ScenarioError(
                "this key is missing, and the trigger has no period to stand for it; give the "
                "time that each input lasts",
                "step",
            )


class RunModel(Settings):
    """Applies the law to a model of the plant, which it restarts from each sample that arrives.

    Example: `{"kind": "model", "model": {"parameters": {"mass": 1.1}}}`.
    """

    steps: ClassVar[int] = 1

    kind: Literal["model"] = "model"
    """Names this actuator."""
    model: dict[Literal["parameters", "dynamics", "A", "B"], Any] = {}
    """The keys in which the model differs from the plant. By default it is exact."""

    def belief(self, plant: Plant) -> Plant | None:
        """The plant as the actuator takes it to be; None if it knows the truth."""
        if not self.model:
            return None
        keys = {key: getattr(plant, key) for key in plant.given()} | self.model
        if isinstance(changed := self.model.get("parameters"), Mapping):
            if unknown := [name for name in changed if name not in plant.parameters]:
                hint = suggest(str(unknown[0]), plant.parameters)
                raise ScenarioError(f"the plant has no {unknown[0]!r}; {hint}", "parameters")
            keys["parameters"] = {**plant.parameters, **changed}
        return Plant(**keys)


ACTUATORS = (Hold, PlaySequence, RunModel)
Actuator = Annotated[
    Hold | PlaySequence | RunModel, SkipValidation, by_kind(*ACTUATORS, default="hold")
]
