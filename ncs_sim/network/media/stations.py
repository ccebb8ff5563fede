"""The senders of a medium on which each station has its own queue."""

from collections.abc import Iterable
from heapq import heappop, heappush

from ncs_sim.core.errors import ScenarioError, suggest
from ncs_sim.network.packets import Flow, Packet


def senders(flows: Iterable[Flow]) -> dict[str, list[Flow]]:
    """Each sending station's flows. One that replies comes after the one that it replies to."""
    stations: dict[str, list[Flow]] = {}
    chosen = dict.fromkeys(flows)
    for flow in chosen:
        if flow.follows in chosen:
            stations.setdefault(flow.follows.sender, [])
        stations.setdefault(flow.sender, []).append(flow)
    return stations


def refuse_unknown(names: Iterable[str], stations: dict[str, list[Flow]], key: str) -> None:
    for name in names:
        if name not in stations:
            raise ScenarioError(f"no station {name!r} sends; {suggest(name, stations)}", key)


class Station:
    """A queue in order of rank. `active` is set while the medium owes the station a turn."""

    __slots__ = ("active", "current", "index", "queue", "tries")

    current: Packet  # taken from the queue, and not yet done with

    def __init__(self, index: int) -> None:
        self.index = index
        self.queue: list[tuple[int, int, Packet]] = []
        self.active = False
        self.tries = 0  # of the current packet

    def push(self, packet: Packet) -> bool:
        """Queue a packet, and say whether that wakes the station."""
        heappush(self.queue, (packet.flow.rank, packet.number, packet))
        woken, self.active = not self.active, True
        return woken

    def pop(self) -> Packet:
        self.current, self.tries = heappop(self.queue)[2], 0
        return self.current

    def stays_active(self) -> bool:
        self.active = bool(self.queue)
        return self.active


class StationMap(dict[Flow, Station]):
    """Each flow's sender. `numbered` lists them in the order of `groups`."""

    def __init__(self, groups: dict[str, list[Flow]]) -> None:
        self.numbered = [Station(index) for index in range(len(groups))]
        for station, flows in zip(self.numbered, groups.values(), strict=True):
            self.update(dict.fromkeys(flows, station))
