"""`tdma`: a repeating schedule of equal slots, each of which belongs to one station."""

from bisect import bisect_left
from heapq import heappop
from typing import Literal, NamedTuple

from ncs_sim.core.clock import ACCESS, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import PositiveTime
from ncs_sim.network.media.agenda import Agenda
from ncs_sim.network.media.bus import BOOKED, Bus, open_bookings
from ncs_sim.network.media.stations import Station, StationMap, refuse_unknown, senders
from ncs_sim.network.medium import Serial, bit_time
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.reservation import exchange_times
from ncs_sim.network.wire import Wire


class SlotTable(NamedTuple):
    slot: int  # ticks
    cycle: int  # slots
    stations: dict[str, list[Flow]]
    turns: dict[str, list[int]]  # each station's slots within the cycle, rising


class Tdma(Serial):
    """A slot carries one frame. `schedule` names each slot's station, or "" for none."""

    kind: Literal["tdma"] = "tdma"
    slot: PositiveTime | None = None
    schedule: tuple[str, ...] | None = None
    reservation: bool = False

    def timetable(self, flows: list[Flow]) -> SlotTable:
        booking = [flow for flow in flows if self.reservation and flow.reserved]
        stations = senders(flow for flow in flows if not (self.reservation and flow.reserved))
        exchanges = exchange_times(booking, self.frame_time, self.latency)
        longest = max([1, *map(self.frame_time, flows), *exchanges.values()])
        slot = longest if self.slot is None else to_ticks(self.slot)
        if slot < longest and self._capacity(slot) < 1:
            raise ScenarioError(
                f"{self.slot:g} s holds not one byte of payload; give a longer slot", "network.slot"
            )
        schedule = list(stations) if self.schedule is None else self.schedule
        refuse_unknown(filter(None, schedule), senders(flows), "network.schedule")
        turns: dict[str, list[int]] = {}
        for position, name in enumerate(schedule):
            turns.setdefault(name, []).append(position)
        for name in stations:
            if name not in turns:
                raise ScenarioError(
                    f"the station {name!r} has no slot; add it to the list", "network.schedule"
                )
        return SlotTable(slot, len(schedule), stations, turns)

    def _capacity(self, slot: int) -> int:
        """Payload bytes that fit into a slot."""
        size = int(slot * self.bit_rate / 8e12) + 1
        while bit_time(8 * size, self.bit_rate) > slot:
            size -= 1
        return size - self.overhead_bytes

    def parts(self, flow: Flow, slot: int) -> tuple[int, int, int]:
        """The slots that a packet takes, and the ticks of its frame in a full one and the last."""
        whole = self.frame_time(flow)
        if whole <= slot:
            return 1, whole, whole
        capacity = self._capacity(slot)
        full, rest = divmod(flow.size - 1, capacity)
        first, last = (
            bit_time(8 * (size + self.overhead_bytes), self.bit_rate)
            for size in (capacity, rest + 1)
        )
        return full + 1, first, last

    def open(self, wire: Wire) -> "_Slots":
        return _Slots(wire, self)


class _Slots:
    def __init__(self, wire: Wire, tdma: Tdma) -> None:
        table = tdma.timetable(wire.flows)
        self._wire, self._slot, self._cycle = wire, table.slot, table.cycle
        self._stations = StationMap(table.stations)
        self._agenda = Agenda(wire.clock, ACCESS, len(table.stations), self._use_turn)
        self._turns = [tuple(table.turns[name]) for name in table.stations]
        of_size = {flow.size: flow for flow in wire.flows}
        self._parts = {size: tdma.parts(flow, table.slot) for size, flow in of_size.items()}
        self._unused = [0] * len(table.stations)  # each station's first slot still to be had
        self.reservations = None
        if tdma.reservation:
            self.reservations = open_bookings(wire, tdma.frame_time, tdma.latency, table.slot)
        times = [tdma.frame_time(flow) for flow in wire.flows]
        self._booked = Bus(wire, times, [BOOKED] * len(times))

    def submit(self, packet: Packet) -> None:
        station = self._stations.get(packet.flow)
        if station is None:
            self._booked.submit(packet)
        elif station.push(packet):
            self._await_turn(station)

    def _await_turn(self, station: Station) -> None:
        clock, turns = self._wire.clock, self._turns[station.index]
        earliest = max(-(-clock._now // self._slot), self._unused[station.index])
        cycles, position = divmod(earliest, self._cycle)
        more, turn = divmod(bisect_left(turns, position), len(turns))
        slot = (cycles + more) * self._cycle + turns[turn]
        self._unused[station.index] = slot + 1
        self._agenda.add(slot * self._slot, station.index)

    def _use_turn(self, index: int) -> None:
        station, wire = self._stations.numbered[index], self._wire
        packet = station.queue[0][2]
        number, first, last = self._parts[packet.flow.size]
        done = packet.part + 1 == number
        ticks = last if done else first
        if self._may_send(ticks):
            packet.part += 1
            wire.transmit(packet, ticks, attempt=done)
            if done:
                heappop(station.queue)
                wire.deliver(packet, ticks)
        if station.stays_active():
            self._await_turn(station)

    def _may_send(self, ticks: int) -> bool:
        """A booking takes the slot from its station, as does an exchange that has overrun."""
        if self.reservations is None:
            return True
        if not self._booked.idle or self.reservations.claim(ticks):
            return False
        self._booked.lend(ticks)
        return True
