"""The packets that a scenario's loops put on the network."""

from dataclasses import dataclass
from typing import NamedTuple

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.packets import Flow
from ncs_sim.scenario.graph import Edge
from ncs_sim.scenario.loop import Loop, copy_names, edges_of, model_of, plans_at_controller
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.kinds import is_polled, is_self_triggered, watch_period

_BYTES_A_NUMBER = 4


@dataclass(frozen=True)
class Legs:
    """One copy of a loop on the network. A leg that stays local is None."""

    sensor: Flow | None
    control: Flow | None
    poll: Flow | None = None
    """From the central scheduler to the sensor."""


class _Leg(NamedTuple):
    """What a leg is like for every copy: the roles at its ends, and its payload in bytes."""

    sender: str
    receiver: str
    size: int


def books_slots(scenario: Scenario, loop: Loop) -> bool:
    return scenario.internetwork.books_slots(loop.via) and is_self_triggered(loop.trigger)


def _check_booking(loop: Loop) -> None:
    if loop.task is not None or (loop.route == "actuator" and loop.compute_time):
        raise ScenarioError(
            "a booked slot needs the loop's first frame at its start; with reservation, use no "
            'shared processor, and no compute_time on the route "actuator"',
            f"loops.{loop.name}",
        )
    if plans_at_controller(loop):
        raise ScenarioError(
            "the sensor books its next slot when it samples, before the controller has chosen the "
            'interval; with reservation, set at = "sensor"',
            f"loops.{loop.name}.trigger.at",
        )


def _shape(scenario: Scenario, loop: Loop) -> dict[str, _Leg]:
    """The loop's legs on the network, in the order of their CAN ids."""
    model, legs = model_of(loop), {}
    hub = {"both": "controller", "sensor": "actuator", "actuator": "sensor"}[loop.route]
    if loop.graph is not None:
        hub = "actuator"
    if hub != "actuator":
        numbers = loop.actuator.steps * len(model.plant.inputs) + plans_at_controller(loop)
        legs["control"] = _Leg(hub, "actuator", _payload(loop.control_bytes, numbers))
    if hub != "sensor":
        numbers = max(map(len, loop.sensor.groups(list(model.measured))))
        legs["sensor"] = _Leg("sensor", hub, _payload(loop.sensor_bytes, numbers))
    scheduler = scenario.scheduler
    if is_polled(loop.trigger) and scheduler and scheduler.poll_bytes is not None:
        legs["poll"] = _Leg("scheduler", "sensor", scheduler.poll_bytes)
    return legs


def _payload(given: int | None, numbers: int) -> int:
    return _BYTES_A_NUMBER * numbers if given is None else given


def _station(scenario: Scenario, loop: Loop, name: str, role: str) -> str:
    if role == "scheduler" and scenario.scheduler:
        return scenario.scheduler.station
    if loop.graph is not None:
        return name
    return getattr(loop.stations, role) or f"{name}/{role}"


def listeners(loop: Loop) -> list[list[Edge]]:
    """For each copy, the edges to those who hear it, in the order of its broadcast's receivers."""
    heard_by: list[list[Edge]] = [[] for _ in range(loop.count)]
    for edge in edges_of(loop):
        heard_by[edge.source].append(edge)
    return heard_by


def _legs_of(scenario: Scenario, loop: Loop) -> dict[str, Legs]:
    if reserved := books_slots(scenario, loop):
        _check_booking(loop)
    shape, names, heard_by, result = _shape(scenario, loop), copy_names(loop), listeners(loop), {}
    watch = watch_period(loop.trigger)
    for index, name in enumerate(names):
        flows = {
            role: Flow(
                name=f"{name}/{role}",
                owner=name,
                sender=_station(scenario, loop, name, leg.sender),
                receiver=_station(scenario, loop, name, leg.receiver),
                size=leg.size,
                key=f"loops.{loop.name}",
                priority=loop.priority,
                id=None if loop.id is None else loop.id + index * len(shape) + place,
                extended=loop.extended,
                reserved=reserved,
                via=loop.via if role == "sensor" else loop.via[::-1],
            )
            for place, (role, leg) in enumerate(shape.items())
        }
        if loop.graph is not None and heard_by[index]:
            flows["sensor"].receivers = tuple(names[edge.target] for edge in heard_by[index])
        elif loop.graph is not None:  # nobody listens
            del flows["sensor"]
        result[name] = legs = Legs(flows.get("sensor"), flows.get("control"), flows.get("poll"))
        if watch is not None and (first := legs.sensor or legs.control):
            first.watch_period = to_ticks(watch)
        if legs.sensor is not None:
            legs.sensor.follows = legs.poll
        if legs.control is not None and (cause := legs.sensor or legs.poll):
            legs.control.follows, legs.control.turnaround = cause, to_ticks(loop.compute_time)
    return result


def make_legs(scenario: Scenario) -> dict[str, Legs]:
    """Fresh flows for every copy of every loop, by name."""
    legs: dict[str, Legs] = {}
    for loop in scenario.loops:
        legs |= _legs_of(scenario, loop)
    return legs


def all_flows(legs: dict[str, Legs]) -> list[Flow]:
    return [flow for own in legs.values() for flow in (own.control, own.sensor, own.poll) if flow]
