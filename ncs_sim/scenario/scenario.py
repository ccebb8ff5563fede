"""A whole experiment: loops, their network, its other traffic, and processors."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, suggest, under
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import Count, Natural, Number, PositiveTime
from ncs_sim.network.gateway import Gateway
from ncs_sim.network.internetwork import Internetwork
from ncs_sim.network.kinds import Ideal, Network, Traffic
from ncs_sim.scenario.display import scenario_html
from ncs_sim.scenario.editing import edited
from ncs_sim.scenario.loop import Loop, copy_names, model_of, on_shared_plant
from ncs_sim.scenario.plants import SharedPlant
from ncs_sim.scenario.tasks import Processor
from ncs_sim.systems.shared import share
from ncs_sim.triggers.kinds import is_polled
from ncs_sim.triggers.polling import CentralScheduler

FORMAT = 2


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, Mapping | Settings) else value


class Scenario(Settings):
    """A frozen experiment. Every table may be given as a dict, and a network by its kind alone.

    Times are in seconds, or text with a unit such as "10 ms".

    Example:
        >>> plant = {"A": 0, "B": 1, "x0": 1}
        >>> loop = {"plant": plant, "controller": {"K": 1}, "trigger": "etc-delta"}
        >>> scenario = ncs_sim.Scenario(duration="5 s", network="can", loops=[loop])
    """

    format: Literal[1, 2] = 2
    """The version of the file format. Format 2 only adds keys to format 1."""
    description: str = ""
    """A line of text for reports."""
    duration: PositiveTime
    """Seconds. The run covers [0, duration)."""
    seed: Natural = 0
    """Of every random stream."""
    tolerance: Annotated[Number, Field(ge=1e-13, le=1e-3)] = 1e-8
    """The relative error of each step of a nonlinear plant."""
    max_events: Count = limits.EVENTS
    """A run that needs more packets, checks and noise steps is refused."""
    network: Network = Ideal()
    """The medium that all loops and all traffic share."""
    networks: Annotated[tuple[Network, ...], BeforeValidator(_listed)] = ()
    """Several networks, each with a `name`, in place of `network`."""
    gateways: Annotated[tuple[Gateway, ...], BeforeValidator(_listed)] = ()
    """The delays and queues between two of the `networks`."""
    plants: Annotated[tuple[SharedPlant, ...], BeforeValidator(_listed)] = ()
    """Plants that several loops share."""
    processors: Annotated[tuple[Processor, ...], BeforeValidator(_listed)] = ()
    """Processors on which controllers may run as tasks."""
    scheduler: CentralScheduler | None = None
    """Tells the loops whose trigger is "polled" when to sample."""
    loops: Annotated[tuple[Loop, ...], BeforeValidator(_listed)] = ()
    """The control loops."""
    traffic: Annotated[tuple[Traffic, ...], BeforeValidator(_listed)] = ()
    """Other senders on the network."""

    def __init__(self, /, **values: Any) -> None:
        # Before anything else: a newer format's keys would only be reported as unknown.
        version = values.get("format", FORMAT)
        if type(version) is not int or not 1 <= version <= FORMAT:
            newer = type(version) is int and version > FORMAT
            raise ScenarioError(
                f"{shown(version)} is newer than format {FORMAT}, which this version reads; "
                "upgrade ncs-sim"
                if newer
                else f"{shown(version)} is no format; write format = {FORMAT}",
                "format",
            )
        for key in values.keys() & Loop.model_fields.keys():
            raise ScenarioError(
                f"this belongs to a loop; write it under [[loops]], or set loops.NAME.{key}", key
            )
        super().__init__(**values)

    @field_validator("loops")
    @classmethod
    def _join_plants(cls, loops: tuple[Loop, ...], info: ValidationInfo) -> tuple[Loop, ...]:
        if "plants" not in info.data:  # they have an error of their own
            return loops
        plants = {plant.name: plant for plant in info.data["plants"]}
        joined = []
        for loop in loops:
            with under(loop.name):
                if isinstance(loop.plant, str) and loop.plant not in plants:
                    hint = suggest(loop.plant, plants)
                    raise ScenarioError(
                        f"{shown(loop.plant)} is not among the [[plants]]; {hint}", "plant"
                    )
                plant = plants[loop.plant] if isinstance(loop.plant, str) else None
                joined.append(loop if plant is None else on_shared_plant(loop, plant))
        return tuple(joined)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.loops and not self.traffic:
            raise ScenarioError("there is nothing to simulate; add [[loops]] or [[traffic]]")
        total = sum(loop.count for loop in self.loops)
        if total > limits.LOOPS:
            raise ScenarioError(
                f"{total} loops are past the limit of {limits.LOOPS:,}; use fewer", "loops"
            )
        self._check_names()
        self._check_networks()
        for loop in self.loops:
            with under(f"loops.{loop.name}"):
                self._check_partners(loop)
        for plant in self.plants:
            self._check_shared(plant)
        return self

    def _check_names(self) -> None:
        names = [
            name for loop in self.loops for name in dict.fromkeys([loop.name, *copy_names(loop)])
        ]
        traffic = [source.name for source in self.traffic]
        for key, used in (
            ("loops", names),
            ("traffic", names + traffic),
            ("processors", [processor.name for processor in self.processors]),
            ("plants", [plant.name for plant in self.plants]),
        ):
            for name, times in Counter(used).most_common(1):
                if times > 1:
                    raise ScenarioError(f"the name {name!r} is used twice; rename one", key)

    def _check_networks(self) -> None:
        if self.networks and "network" in self.model_fields_set:
            raise ScenarioError(
                "both [network] and [[networks]] are given; remove one, and change a network by "
                "its name, as in networks.NAME.loss",
                "network",
            )
        networks = self.internetwork
        for key, entries in (("loops", self.loops), ("traffic", self.traffic)):
            for entry in entries:
                with under(f"{key}.{entry.name}"):
                    networks.check_via(entry.via)

    def _check_partners(self, loop: Loop) -> None:
        processors = [processor.name for processor in self.processors]
        if loop.task is not None and loop.task.processor not in processors:
            hint = suggest(loop.task.processor, processors)
            raise ScenarioError(
                f"{loop.task.processor!r} is not among the [[processors]]; {hint}", "task.processor"
            )
        if is_polled(loop.trigger) and self.scheduler is None:
            raise ScenarioError(
                "'polled' needs someone to poll; add a [scheduler] table with a period", "trigger"
            )

    def _check_shared(self, plant: SharedPlant) -> None:
        if not (loops := self.loops_on(plant)):
            raise ScenarioError(
                f"no loop is on it; give a loop the key plant = {plant.name!r}, or remove it",
                f"plants.{plant.name}",
            )
        drivers: dict[str, str] = {}
        for loop in loops:
            for name in model_of(loop).plant.inputs:
                if (other := drivers.setdefault(name, loop.name)) != loop.name:
                    raise ScenarioError(
                        f"the loops {other!r} and {loop.name!r} both drive the input {name!r} of "
                        f"{plant.name!r}; list each input under the drives of one loop only",
                        f"loops.{loop.name}.drives",
                    )
        with under(f"plants.{plant.name}"):
            share(plant, plant.disturbance, [model_of(loop) for loop in loops])

    @cached_property
    def internetwork(self) -> Internetwork:
        """The `network`, or the `networks` with their gateways."""
        return Internetwork(
            self.networks or [self.network], self.gateways, single=not self.networks
        )

    def loops_on(self, plant: SharedPlant) -> list[Loop]:
        """The loops that share one of the `plants`."""
        return [loop for loop in self.loops if loop.plant == plant.name]

    def with_settings(self, settings: Mapping[str, Any]) -> "Scenario":
        """A copy with some keys changed, such as {"loops.arm.count": 40}.

        `*` stands for every loop, and None removes a key. A new `kind` keeps the settings that
        it shares with the old one.

        Example:
            >>> crowded = ncs_sim.load("contention").with_settings({"loops.arm.count": 40})
        """
        return Scenario(**edited(self.given(), settings))

    def _repr_html_(self) -> str:
        networks = ", ".join(map(repr, self.networks or [self.network]))
        head = f"{self.duration:g} s, seed {self.seed}, on {networks}"
        return scenario_html(head, self.description, self.loops, self.traffic)
