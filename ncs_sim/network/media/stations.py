"""The stations of a medium: who sends, what a scenario may call them, and their queues."""

import re
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from typing import Annotated

from pydantic import BeforeValidator

from ncs_sim.core.clock import Clock, Process
from ncs_sim.core.errors import ScenarioError, suggest
from ncs_sim.network.internetwork import as_list
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.waiting import PacketQueue

Owners = Annotated[tuple[str, ...], BeforeValidator(as_list)]
"""The flows that a schedule names for one slot."""


def senders(flows: Iterable[Flow]) -> dict[str, list[Flow]]:
    """Each sending station's flows. One that replies comes after the one that it replies to."""
    stations: dict[str, list[Flow]] = {}
    chosen = dict.fromkeys(flows)
    for flow in chosen:
        if flow.follows in chosen:
            stations.setdefault(flow.follows.sender, [])
        stations.setdefault(flow.sender, []).append(flow)
    return stations


def all_stations(flows: Sequence[Flow]) -> dict[str, Flow]:
    """Every station that sends or receives, with a flow of its own, or else one that it gets."""
    stations = {name: own[0] for name, own in senders(flows).items()}
    for flow in flows:
        for name in flow.destinations:
            stations.setdefault(name, flow)
    return stations


def in_causal_order(flows: Iterable[Flow]) -> list[Flow]:
    """The same order, but with each reply after the flow that it replies to."""
    chosen, ordered = dict.fromkeys(flows), dict[Flow, None]()

    def add(flow: Flow) -> None:
        if flow.follows in chosen:
            add(flow.follows)
        ordered[flow] = None

    for flow in chosen:
        add(flow)
    return list(ordered)


def aliases(station: str, flow: Flow) -> list[str]:
    """What a scenario may call a station of this flow, the most exact name first.

    "arm-1/sensor" is also "arm/sensor" and "sensor". As it sits at the plant, it is "arm-1" and
    "arm" too. Any gateway is "gateway".
    """
    if station in flow.gateway_stations:
        return [station, "gateway"]
    entry = flow.key.partition(".")[2]
    copy, _, role = station.rpartition("/") if "/" in station else (station, "", "")
    if copy != flow.owner and not re.fullmatch(rf"{re.escape(entry)}-\d+", copy):
        return [station, entry] if station == flow.owner else [station]
    if not role:
        return [station, entry]
    at_plant = not flow.background and role in ("sensor", "actuator")
    return [station, f"{entry}/{role}", role, *([copy, entry] if at_plant else [])]


def known_as(station: str, flow: Flow, names: Container[str]) -> str | None:
    """The most exact of `names` that means this station."""
    return next((name for name in aliases(station, flow) if name in names), None)


def unused_names(names: Collection[str], flows: Sequence[Flow], key: str) -> list[str]:
    """A warning if one of `names` means no station. It is no error, as `count` may be lowered."""
    if not names:
        return []
    known = dict.fromkeys(
        alias for station, flow in all_stations(flows).items() for alias in aliases(station, flow)
    )
    unused = [name for name in names if name not in known][:1]
    return [f"{name!r} in {key} is no station; {suggest(name, known)}" for name in unused]


def refuse_unknown(names: Iterable[str], stations: dict[str, list[Flow]], key: str) -> None:
    for name in names:
        if name not in stations:
            raise ScenarioError(f"no station {name!r} sends; {suggest(name, stations)}", key)


def flows_by_name(names: Iterable[str], flows: Sequence[Flow], key: str) -> dict[str, Flow]:
    """The flows that a schedule names. A station that sends one flow only may stand for it."""
    stations = senders(flows)
    known = {name: own[0] for name, own in stations.items() if len(own) == 1}
    known |= {flow.name: flow for flow in flows}
    found = {}
    for name in names:
        if name in known:
            found[name] = known[name]
        elif name in stations:
            hint = suggest(name, (flow.name for flow in stations[name]))
            raise ScenarioError(f"the station {name!r} sends several flows; name one. {hint}", key)
        else:
            hint = suggest(name, (flow.name for flow in flows))
            raise ScenarioError(f"no flow {name!r} needs a slot here; {hint}", key)
    return found


class StationQueues:
    """A queue in order of rank for each of the named senders, and a process that serves it."""

    def __init__(
        self, clock: Clock, names: Iterable[str], serve: Callable[[str, PacketQueue], Process]
    ) -> None:
        self._queues = {name: PacketQueue(clock) for name in names}
        for name, queue in self._queues.items():
            clock.process(serve(name, queue))

    def submit(self, packet: Packet) -> None:
        self._queues[packet.flow.sender].put(packet, packet.flow.rank)
