"""One control loop, or several copies of it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, under
from ncs_sim.core.settings import AnyCase, Name, Settings
from ncs_sim.core.units import Count, Integer, Natural, Positive, Time
from ncs_sim.equations.draws import Draws, Range, VariedTime, time_range
from ncs_sim.equations.fields import Names
from ncs_sim.network.internetwork import Via
from ncs_sim.scenario.actuator import Actuator, Hold, PlaySequence, RunModel
from ncs_sim.scenario.graph import Edge, Graph, as_graph, most_neighbours, size_of_networkx
from ncs_sim.scenario.plants import SharedPlant
from ncs_sim.scenario.sensor import Sensor, Stations
from ncs_sim.scenario.tasks import Task
from ncs_sim.systems.build import LoopTables, Wiring
from ncs_sim.systems.controllers import AnyController
from ncs_sim.systems.model import Model
from ncs_sim.systems.model_based import ModelBased
from ncs_sim.systems.plant import Plant
from ncs_sim.systems.python_control import is_system
from ncs_sim.systems.signals import Cost, Disturbance, Reference
from ncs_sim.triggers.kinds import Trigger, check_trigger, is_event_triggered, is_polled
from ncs_sim.triggers.periodic import Periodic


def _as_plant(value: object) -> Plant | str:
    if isinstance(value, Plant | str):
        return value
    if is_system(value):
        return Plant(system=value)
    if isinstance(value, Mapping):
        return Plant(**{str(key): item for key, item in value.items()})
    raise ScenarioError(f"{shown(value)} does not fit; give a table of keys here")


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
    offset: VariedTime = 0.0
    """The time of the first sample, in seconds; or a draw, such as "uniform(0, 10 ms)"."""
    offset_step: Time = 0.0
    """Seconds by which each copy starts later than the one before it."""
    route: Annotated[Literal["both", "sensor", "actuator"], AnyCase] = "both"
    """The legs on the network. On "sensor" the controller sits at the actuator, and on "actuator"
    it sits at the sensor."""
    via: Via = ()
    """The names of the networks that a sample crosses, in order. By default the first network."""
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
    plant: Annotated[Plant | str, PlainValidator(_as_plant)]
    """A `Plant` or its keys, a python-control system, or the name of one of the `plants`."""
    measures: Names | None = None
    """The states or outputs that the loop reads of a shared plant. By default it may read all."""
    drives: Names | None = None
    """The inputs that the loop sets on a shared plant. By default all."""
    controller: AnyController
    """A `Controller` or a table with a kind, a function, a python-control system, or an object
    with the method `update(sample)`."""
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

    actuator: Actuator = Hold()
    """What the plant is fed between two commands: "hold", a "sequence", or a "model"."""
    graph: Annotated[Graph, BeforeValidator(as_graph)] | None = None
    """Makes the copies agents that hear each other: a kind, a table, or a networkx graph."""

    _shared_plant: SharedPlant | None = None

    @model_validator(mode="before")
    @classmethod
    def _count_nodes(cls, values: Any) -> Any:
        """A networkx graph says how many agents there are."""
        nodes = size_of_networkx(values.get("graph")) if isinstance(values, dict) else None
        if nodes is None:
            return values
        if (count := values.get("count", nodes)) != nodes:
            raise ScenarioError(
                f"it has {nodes} nodes, and the loop's count is {shown(count)}; give one node for "
                "each agent, or leave count out",
                "graph",
            )
        return {**values, "count": nodes}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.count > limits.LOOPS:
            raise ScenarioError(
                f"{self.count} is past the limit of {limits.LOOPS:,} loops; use fewer", "count"
            )
        offset_range(self)
        self._check_role()
        self._check_timing()
        # The scenario completes the checks of a loop that only names its plant.
        if isinstance(self.plant, Plant):
            self._check_model()
        return self

    def _check_role(self) -> None:
        """Refuse the keys that mean nothing to an agent, or on a plant that is shared or is not."""
        if isinstance(self.plant, str):
            self._refuse("count graph", "a loop on a shared plant is the only one on its inputs")
            self._refuse("disturbance", "it belongs to the shared plant, as [plants.disturbance]")
            for key in ("measures", "drives"):
                if getattr(self, key) == ():
                    raise ScenarioError("the list is empty; name at least one signal", key)
        else:
            self._refuse("measures drives", "it is for a loop that names one of the [[plants]]")
        if self.graph is not None:
            why = "an agent has one station, and sends only its samples"
            self._refuse("control_bytes stations actuator", why)
            self._refuse("sensor.nodes sensor.protocol sensor.knows", "an agent broadcasts all")
            if "route" in self.model_fields_set and self.route != "sensor":
                raise ScenarioError(f"{self.route!r} does not fit, as {why}; remove it", "route")

    def _refuse(self, keys: str, why: str) -> None:
        for key in keys.split():
            table, _, name = key.rpartition(".")
            owner: Settings = getattr(self, table) if table else self
            value, default = getattr(owner, name), type(owner).model_fields[name].default
            if value != default:
                raise ScenarioError(f"{shown(value)} does not fit, as {why}; remove it", key)

    def _check_timing(self) -> None:
        if getattr(self.trigger, "at", "sensor") == "controller" and self.route == "sensor":
            raise ScenarioError(
                "a wake-up from the controller travels with the command, which the route 'sensor' "
                'does not send; set route = "both", or at = "sensor"',
                "trigger.at",
            )
        if plans_at_controller(self):
            self._refuse("sensor.nodes sensor.protocol", "the controller plans from whole samples")
        if self.task is None:
            return
        with under("task"):
            self.task.check_within(self.compute_time)
        at_sensor = self.route == "actuator" and isinstance(self.trigger, Periodic)
        if self.task.sample_at == "start" and not at_sensor:
            raise ScenarioError(
                "'start' needs a periodic controller that sits at the sensor; "
                'set route = "actuator" and the trigger kind "periodic"',
                "task.sample_at",
            )

    def _check_model(self) -> None:
        model, observed = self._model, self.sensor.observer is not None
        with under("trigger"):
            check_trigger(self.trigger, model, observed, coupling(self))
        with under("sensor"):
            self.sensor.check(model, self.trigger)
        if sends_estimate(self) and plans_at_controller(self):
            raise ScenarioError(
                "the law names states, so the sensor must make the estimate that it sends; "
                'set at = "sensor", or write the law in the outputs',
                "trigger.at",
            )
        if self.certificate is not None:
            with under("certificate"):
                self.certificate.check(model.closed_loop())
        if isinstance(self.actuator, PlaySequence):
            self._refuse("on_loss", 'a sequence plays on after a loss (see actuator.then = "zero")')
            with under("actuator"):
                self.actuator.check(model, sequence_step(self))
        if self.graph is not None:
            with under("graph"):
                self.graph.agreed_states(model.plant.states)
            if model.control.own is not None:
                self._refuse("on_loss", "an object sees losses as gaps in sample.number")

    @cached_property
    def _edges(self) -> list[Edge]:
        with under("graph"):
            return [] if self.graph is None else self.graph.between(copy_names(self))

    @cached_property
    def _model(self) -> Model:
        if isinstance(plant := self._shared_plant or self.plant, str):
            raise ScenarioError(f"{plant!r} is only a name; put the loop in a scenario", "plant")
        shared = self._shared_plant is not None
        tables = LoopTables(
            *(plant, self.controller, self.disturbance, self.reference, self.cost),
            at_actuator=self.route == "sensor" and not shared,
            agent=self.graph.own if self.graph else None,
            most_neighbours=most_neighbours(self._edges),
            wiring=Wiring(self.measures, self.drives) if shared else None,
        )
        if not isinstance(self.actuator, RunModel):
            return tables(Draws()) if shared else tables.nominal()
        if shared or self.route != "sensor":
            raise ScenarioError(
                "'model' needs the samples of a plant of its own to go to the actuator; "
                'set route = "sensor", and give the plant as [loops.plant]',
                "actuator.kind",
            )
        self._refuse("sensor.nodes sensor.protocol sensor.knows", "the model needs whole samples")
        with under("actuator.model"):
            belief = self.actuator.belief(plant)
        return ModelBased(tables, belief, is_event_triggered(self.trigger))(Draws())


def on_shared_plant(loop: Loop, plant: SharedPlant) -> Loop:
    """The same loop, joined to the plant that it names."""
    joined = loop.model_copy()
    vars(joined).pop("_model", None)
    joined._shared_plant = plant
    joined._check_model()
    return joined


def model_of(loop: Loop) -> Model:
    return loop._model


def plans_at_controller(loop: Loop) -> bool:
    """Whether the scheduler sits at a controller that is across the network from the sensor."""
    return getattr(loop.trigger, "at", "sensor") == "controller" and loop.route == "both"


def sends_estimate(loop: Loop) -> bool:
    """Whether the law needs the state, of which the sensor has only its observer's estimate."""
    return loop.sensor.observer is not None and model_of(loop).control.measures_state


def edges_of(loop: Loop) -> list[Edge]:
    """Who hears whom, among the copies. It is empty without a graph."""
    return loop._edges


def offset_range(loop: Loop) -> Range:
    """Where `offset` lies for all copies and seeds, in seconds and without `offset_step`."""
    return time_range(loop.offset, loop.count, "offset")


def sequence_step(loop: Loop) -> float | None:
    """Seconds that each input of a sequence lasts, if the loop says so."""
    period = loop.trigger.period if isinstance(loop.trigger, Periodic) else None
    return (loop.actuator.step or period) if isinstance(loop.actuator, PlaySequence) else None


def coupling(loop: Loop) -> str:
    """What ties the loop to more than its own model says, so that no proof of that applies."""
    if isinstance(loop.plant, str):
        return f"it is a loop on the shared plant {loop.plant!r}"
    ties = {
        "it is an agent on a graph": loop.graph is not None,
        "a central scheduler polls it": is_polled(loop.trigger),
        "its actuator plays sequences": isinstance(loop.actuator, PlaySequence),
        "its actuator runs a model of the plant": isinstance(loop.actuator, RunModel),
    }
    return next((tie for tie, holds in ties.items() if holds), "")


def copy_names(loop: Loop) -> list[str]:
    return [loop.name] if loop.count == 1 else [f"{loop.name}-{k + 1}" for k in range(loop.count)]
