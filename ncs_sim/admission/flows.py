"""The packets that a scenario's loops put on the network."""

from dataclasses import dataclass

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.packets import Flow
from ncs_sim.scenario.loop import Loop, copy_names, model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.kinds import is_self_triggered

_BYTES_A_SIGNAL = 4


@dataclass(frozen=True)
class Legs:
    """One copy of a loop on the network. A leg that its route keeps local is None."""

    sensor: Flow | None
    control: Flow | None


def books_slots(scenario: Scenario, loop: Loop) -> bool:
    return bool(getattr(scenario.network, "reservation", False)) and is_self_triggered(loop.trigger)


def _legs_of(loop: Loop, reserved: bool) -> dict[str, Legs]:
    model, key = model_of(loop), f"loops.{loop.name}"
    if reserved and (loop.task is not None or (loop.route == "actuator" and loop.compute_time)):
        raise ScenarioError(
            "a booked slot needs the loop's first frame at its start; with reservation, use no "
            'shared processor, and no compute_time on the route "actuator"',
            key,
        )
    signals = max(map(len, loop.sensor.groups(list(model.measured))))
    sizes = {
        "sensor": _BYTES_A_SIGNAL * signals if loop.sensor_bytes is None else loop.sensor_bytes,
        "control": _BYTES_A_SIGNAL * len(model.plant.inputs)
        if loop.control_bytes is None
        else loop.control_bytes,
    }
    hub = {"both": "controller", "sensor": "actuator", "actuator": "sensor"}[loop.route]
    ends = {"control": (hub, "actuator"), "sensor": ("sensor", hub)}
    ends = {leg: pair for leg, pair in ends.items() if pair[0] != pair[1]}
    result = {}
    for index, name in enumerate(copy_names(loop)):
        flows = {}
        for place, (leg, roles) in enumerate(ends.items()):
            sender, receiver = (getattr(loop.stations, role) or f"{name}/{role}" for role in roles)
            flows[leg] = Flow(
                name=f"{name}/{leg}",
                owner=name,
                sender=sender,
                receiver=receiver,
                size=sizes[leg],
                key=key,
                priority=loop.priority,
                id=None if loop.id is None else loop.id + index * len(ends) + place,
                extended=loop.extended,
                reserved=reserved,
            )
        if len(flows) == 2:
            flows["control"].follows = flows["sensor"]
            flows["control"].turnaround = to_ticks(loop.compute_time)
        result[name] = Legs(flows.get("sensor"), flows.get("control"))
    return result


def make_legs(scenario: Scenario) -> dict[str, Legs]:
    """Fresh flows for every copy of every loop, by name."""
    legs: dict[str, Legs] = {}
    for loop in scenario.loops:
        legs |= _legs_of(loop, books_slots(scenario, loop))
    return legs


def all_flows(legs: dict[str, Legs]) -> list[Flow]:
    return [flow for pair in legs.values() for flow in (pair.control, pair.sensor) if flow]
