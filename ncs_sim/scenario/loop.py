"""One control loop, or several copies of it."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.core.settings import AnyCase, Name, Settings, by_kind
from ncs_sim.core.units import (
    Count,
    Integer,
    Natural,
    Positive,
    Time,
)
from ncs_sim.equations.expressions import Expr
from ncs_sim.equations.fields import expect_count
from ncs_sim.scenario.sensor import Sensor, Stations
from ncs_sim.scenario.tasks import Task
from ncs_sim.systems.controllers import CONTROLLERS
from ncs_sim.systems.model import Model, build_model
from ncs_sim.systems.plant import Plant
from ncs_sim.systems.python_control import is_system
from ncs_sim.systems.signals import Cost, Disturbance, Reference
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import Trigger, check_trigger, is_event_triggered, is_polled, kind_of
from ncs_sim.triggers.periodic import Periodic


def _as_plant(value: Any) -> Any:
    return {"system": value} if is_system(value) else value


def _as_controller(value: Any) -> Any:
    return {"system": value} if is_system(value) else {"law": value} if callable(value) else value


class Loop(Settings):
    """A plant, its controller and its trigger, or `count` copies of them.

    Every table may be given as a dict, and a trigger by its kind alone. Times are in seconds, or
    text with a unit.

    Example:
        >>> servo = ncs_sim.Loop(
        ...     plant={"A": [[0, 1], [0, -1]], "B": [0, 1], "x0": [1, 0]},
        ...     controller={"K": [4, 2]},
        ...     trigger={"kind": "periodic", "period": "50 ms"},
        ... )
    """

    name: Name = "loop"
    """Any printable text. Copies are called name-1, name-2 and so on."""
    count: Count = 1
    """How many copies run."""
    offset: Time = 0.0
    """The time of the first sample, in seconds."""
    offset_step: Time = 0.0
    """Seconds by which each copy starts later than the one before it."""
    route: Annotated[Literal["both", "sensor", "actuator"], AnyCase] = "both"
    """The legs on the network. On "sensor" the controller sits at the actuator, and on "actuator"
    it sits at the sensor."""
    sensor_bytes: Natural | None = None
    """The payload of a sample. By default 4 bytes a signal."""
    control_bytes: Natural | None = None
    """The payload of a command. By default 4 bytes a number."""
    compute_time: Time = 0.0
    """Seconds from a sample's arrival at the controller to its command."""
    on_loss: Annotated[Literal["hold", "zero"], AnyCase] = "hold"
    """Whether the input is held after a lost packet, or is zero until the next command."""
    priority: Integer | None = None
    """Of the loop's packets. The lower wins."""
    id: Natural | None = None
    """The first CAN id. They count up: each copy's command, its sample, and its poll."""
    extended: bool = False
    """Whether the CAN ids have 29 bits."""
    divergence_limit: Annotated[Positive, Field(le=1e100)] | None = None
    """The loop stops when its states' magnitudes add up to more. By default 1e9·max(1, |x0|)."""
    plant: Annotated[Plant, BeforeValidator(_as_plant)]
    """A `Plant` or its keys, or a python-control system."""
    controller: Annotated[
        Any, by_kind(*CONTROLLERS, default="feedback"), BeforeValidator(_as_controller)
    ]
    """A `Controller` or a table with a kind, a function, or a python-control system."""
    trigger: Trigger
    """When the loop samples: a kind, a table with a kind, or an object of your own."""
    certificate: CertificateSettings | None = None
    """How a proof of stability is searched for."""
    disturbance: Disturbance | None = None
    """The signal and the white noise that enter the plant as w."""
    reference: Reference | None = None
    """What the first measured signals should follow."""
    cost: Cost = Cost()
    """The weights Q and R in the integral of x'Qx + u'Ru."""
    sensor: Sensor = Sensor()
    """Its nodes, noise, clock and observer."""
    stations: Stations = Stations()
    """Where the sensor, the controller and the actuator attach to the network."""
    task: Task | None = None
    """Runs the controller on a shared processor."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.count > limits.LOOPS:
            raise ScenarioError(
                f"{self.count} is past the limit of {limits.LOOPS:,} loops; use fewer", "count"
            )
        model = self._model
        with under("trigger"):
            check_trigger(self.trigger, model, self.sensor.observer is not None)
        with under("sensor"):
            self._check_sensor(model)
        if self.certificate is not None:
            with under("certificate"):
                self.certificate.check(model.closed_loop())
        if self.task is not None:
            with under("task"):
                self.task.check_within(self.compute_time)
        if getattr(self.trigger, "at", "sensor") == "controller" and self.route == "sensor":
            raise ScenarioError(
                "a wake-up from the controller travels with the command, which the route 'sensor' "
                'does not send; set route = "both", or at = "sensor"',
                "trigger.at",
            )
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
        if self.sensor.observer is not None:
            with under("observer"):
                self._check_observer(model)
        noise = self.sensor.noise
        if noise is None:
            return
        if len(noise) != 1:
            expect_count(noise, len(sensed(self)), "measured signal", "noise")
        if min(noise) < 0:
            raise ScenarioError(f"{min(noise):g} is negative; give a standard deviation", "noise")
        watched = is_event_triggered(self.trigger) and not getattr(self.trigger, "check_period", 0)
        if any(noise) and watched:
            raise ScenarioError(
                f"noise of {max(noise):g} would fire {kind_of(self.trigger)!r} at every instant; "
                "give the trigger a check_period",
                "noise",
            )

    def _check_observer(self, model: Model) -> None:
        assert self.sensor.observer is not None
        if not isinstance(self.trigger, DynamicStc):
            raise ScenarioError(
                f"only a dynamic trigger such as 'stc-fir' uses one, and {kind_of(self.trigger)!r} "
                "is none; remove it, or change the trigger"
            )
        if not model.plant.outputs:
            raise ScenarioError(
                "the plant has no outputs, so the sensor reads the whole state; give the plant C "
                "or outputs, or remove the observer"
            )
        if len(self.sensor.groups(list(model.measured))) > 1:
            raise ScenarioError("it needs all outputs at each sample; remove the sensor's nodes")
        if sends_estimate(self) and plans_at_controller(self):
            raise ScenarioError(
                "the law names states, so the sensor must make the estimate that it sends; "
                'set trigger.at = "sensor", or write the law in the outputs'
            )
        self.sensor.observer.check(len(model.plant.states))

    @cached_property
    def _model(self) -> Model:
        parts = self.plant, self.controller, self.disturbance, self.reference, self.cost
        return build_model(*parts, at_actuator=self.route == "sensor")


def model_of(loop: Loop) -> Model:
    return loop._model


def plans_at_controller(loop: Loop) -> bool:
    """Whether the scheduler sits at a controller that is across the network from the sensor."""
    return getattr(loop.trigger, "at", "sensor") == "controller" and loop.route == "both"


def sends_estimate(loop: Loop) -> bool:
    """Whether the law needs the state, of which the sensor has only its observer's estimate."""
    return loop.sensor.observer is not None and model_of(loop).control.measures_state


def sensed(loop: Loop) -> dict[str, Expr]:
    """The signals that the sensor reads, by name."""
    model = model_of(loop)
    return model.plant.outputs if sends_estimate(loop) else model.measured


def coupling(loop: Loop) -> str:
    """What ties the loop to more than its own model says, so that no proof of that applies."""
    return "a central scheduler polls it" if is_polled(loop.trigger) else ""


def copy_names(loop: Loop) -> list[str]:
    return [loop.name] if loop.count == 1 else [f"{loop.name}-{k + 1}" for k in range(loop.count)]
