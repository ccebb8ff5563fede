"""One control loop, or several copies of it."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, suggest, under
from ncs_sim.core.matrices import Vector
from ncs_sim.core.settings import AnyCase, Name, Settings, by_kind
from ncs_sim.core.units import (
    Count,
    Integer,
    Natural,
    Positive,
    Time,
    parse_fraction,
)
from ncs_sim.equations.fields import Names, expect_count
from ncs_sim.scenario.tasks import Task
from ncs_sim.systems.controllers import CONTROLLERS
from ncs_sim.systems.model import Model, build_model
from ncs_sim.systems.plant import Plant
from ncs_sim.systems.python_control import is_system
from ncs_sim.systems.signals import Cost, Disturbance, Reference
from ncs_sim.triggers.kinds import Trigger, check_trigger, is_event_triggered, kind_of
from ncs_sim.triggers.periodic import Periodic


class Sensor(Settings):
    """`nodes` splits the measured signals into groups, of which one is sent at each sample.

    `noise` is a standard deviation. The sensor's clock runs fast by the fraction `drift`. After a
    loss it compares with the last sample that it `knows` to be sent, or acknowledged.
    """

    nodes: tuple[Names, ...] | None = None
    protocol: Annotated[Literal["round-robin", "try-once-discard"], AnyCase] | None = None
    noise: Vector | None = None
    drift: Annotated[float, Field(gt=-0.5, lt=1), BeforeValidator(parse_fraction)] = 0.0
    knows: Annotated[Literal["sent", "acknowledged"], AnyCase] = "sent"

    def groups(self, signals: list[str]) -> list[list[int]]:
        """The indices of each node's signals. A protocol alone gives each signal a node."""
        if self.nodes is None:
            everything = list(range(len(signals)))
            return [[k] for k in everything] if self.protocol else [everything]
        listed = [name for node in self.nodes for name in node]
        for name in listed:
            if name not in signals:
                raise ScenarioError(f"{name!r} is not measured; {suggest(name, signals)}", "nodes")
        if sorted(listed) != sorted(signals) or not all(self.nodes):
            raise ScenarioError(
                f"{shown(self.nodes)} does not fit; put each of {', '.join(signals)} in exactly "
                "one node, and leave no node empty",
                "nodes",
            )
        return [[signals.index(name) for name in node] for node in self.nodes]


class Stations(Settings):
    """Where the loop attaches to the network. Loops that name the same station share it."""

    sensor: Name | None = None
    controller: Name | None = None
    actuator: Name | None = None


def _as_plant(value: Any) -> Any:
    return {"system": value} if is_system(value) else value


def _as_controller(value: Any) -> Any:
    return {"system": value} if is_system(value) else {"law": value} if callable(value) else value


class Loop(Settings):
    """A plant, its controller and its trigger. Every table may be given as a dict, and a trigger
    by its kind alone. docs/scenarios.md describes each key."""

    name: Name = "loop"
    count: Count = 1
    offset: Time = 0.0
    offset_step: Time = 0.0
    route: Annotated[Literal["both", "sensor", "actuator"], AnyCase] = "both"
    sensor_bytes: Natural | None = None
    control_bytes: Natural | None = None
    compute_time: Time = 0.0
    on_loss: Annotated[Literal["hold", "zero"], AnyCase] = "hold"
    priority: Integer | None = None
    id: Natural | None = None
    extended: bool = False
    divergence_limit: Annotated[Positive, Field(le=1e100)] | None = None
    plant: Annotated[Plant, BeforeValidator(_as_plant)]
    controller: Annotated[
        Any, by_kind(*CONTROLLERS, default="feedback"), BeforeValidator(_as_controller)
    ]
    trigger: Trigger
    certificate: CertificateSettings | None = None
    disturbance: Disturbance | None = None
    reference: Reference | None = None
    cost: Cost = Cost()
    sensor: Sensor = Sensor()
    stations: Stations = Stations()
    task: Task | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.count > limits.LOOPS:
            raise ScenarioError(
                f"{self.count} is past the limit of {limits.LOOPS:,} loops; use fewer", "count"
            )
        model = self._model
        with under("trigger"):
            check_trigger(self.trigger, model)
        with under("sensor"):
            self._check_sensor(model)
        if self.certificate is not None:
            with under("certificate"):
                self.certificate.check(model.closed_loop())
        if self.task is not None:
            with under("task"):
                self.task.check_within(self.compute_time)
        samples_late = self.task is not None and self.task.sample_at == "start"
        if samples_late and (self.route != "actuator" or not isinstance(self.trigger, Periodic)):
            raise ScenarioError(
                "'start' needs a periodic controller that sits at the sensor; "
                'set route = "actuator" and the trigger kind "periodic"',
                "task.sample_at",
            )
        return self

    def _check_sensor(self, model: Model) -> None:
        self.sensor.groups(list(model.measured))
        noise = self.sensor.noise
        if noise is None:
            return
        if len(noise) != 1:
            expect_count(noise, len(model.measured), "measured signal", "noise")
        if min(noise) < 0:
            raise ScenarioError(f"{min(noise):g} is negative; give a standard deviation", "noise")
        watched = is_event_triggered(self.trigger) and not getattr(self.trigger, "check_period", 0)
        if any(noise) and watched:
            raise ScenarioError(
                f"noise of {max(noise):g} would fire {kind_of(self.trigger)!r} at every instant; "
                "give the trigger a check_period",
                "noise",
            )

    @cached_property
    def _model(self) -> Model:
        parts = self.plant, self.controller, self.disturbance, self.reference, self.cost
        return build_model(*parts, at_actuator=self.route == "sensor")


def model_of(loop: Loop) -> Model:
    return loop._model


def copy_names(loop: Loop) -> list[str]:
    return [loop.name] if loop.count == 1 else [f"{loop.name}-{k + 1}" for k in range(loop.count)]
