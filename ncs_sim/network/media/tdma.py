"""`tdma`: a repeating schedule of equal slots, each of which belongs to one station."""

from typing import Literal, NamedTuple

from ncs_sim.core.clock import ACCESS, Process, to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import PositiveTime
from ncs_sim.network.media.bus import BOOKED, Bus, open_bookings
from ncs_sim.network.media.stations import StationQueues, refuse_unknown, senders
from ncs_sim.network.medium import Serial, bit_time
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.reservation import exchange_times
from ncs_sim.network.turns import Turns
from ncs_sim.network.waiting import PacketQueue
from ncs_sim.network.wire import Wire


class SlotTable(NamedTuple):
    slot: int  # ticks
    cycle: int  # slots
    stations: dict[str, list[Flow]]
    turns: dict[str, list[int]]  # each station's slots within the cycle, rising


class Tdma(Serial):
    """Time division. Example: `{"kind": "tdma", "slot": "1 ms", "schedule": ["a", "", "b"]}`."""

    kind: Literal["tdma"] = "tdma"
    """A repeating schedule of equal slots, each of which carries one frame."""
    slot: PositiveTime | None = None
    """A slot's length in seconds. By default that of the longest frame or booked exchange."""
    schedule: tuple[str, ...] | None = None
    """The station of each slot of the cycle, or "" for none. By default each station has one."""
    reservation: bool = False
    """Whether self-triggered loops book their slots, so that their exchanges never wait."""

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
        size = int(to_seconds(slot) * self.bit_rate / 8) + 1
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

    def open(self, wire: Wire) -> "_TdmaAccess":
        return _TdmaAccess(wire, self)


class _TdmaAccess:
    def __init__(self, wire: Wire, tdma: Tdma) -> None:
        self._wire, self._clock = wire, wire.clock
        self._table = table = tdma.timetable(wire.flows)
        of_size = {flow.size: flow for flow in wire.flows}
        self._parts = {size: tdma.parts(flow, table.slot) for size, flow in of_size.items()}
        self._stations = StationQueues(wire.clock, table.stations, self._use_turns)
        self._reservations = None
        if tdma.reservation:
            self._reservations = open_bookings(wire, tdma.frame_time, tdma.latency, table.slot)
        times = [tdma.frame_time(flow) for flow in wire.flows]
        self._booked = Bus(wire, times, [BOOKED] * len(times))

    def submit(self, packet: Packet) -> None:
        booked = self._reservations is not None and packet.flow.reserved
        (self._booked if booked else self._stations).submit(packet)

    def _use_turns(self, station: str, queue: PacketQueue) -> Process:
        """Wait for a packet and for the station's next slot, and send one frame in it."""
        slot, cycle, _, slots = self._table
        turns = Turns(cycle * slot, tuple(number * slot for number in slots[station]))
        used = -1
        while True:
            if not queue:
                yield queue.bell.wait()
            used = turns.next(max(self._clock.now, used + 1))
            yield self._clock.at(used, ACCESS)
            packet = queue.first
            number, first, last = self._parts[packet.flow.size]
            done = packet.part + 1 == number
            ticks = last if done else first
            if self._may_send(ticks):
                packet.part += 1
                self._wire.transmit(packet, ticks, attempt=done)
                if done:
                    self._wire.deliver(queue.pop(), ticks)

    def _may_send(self, ticks: int) -> bool:
        """A booking takes the slot from its station, as does an exchange that has overrun."""
        if self._reservations is None:
            return True
        if not self._booked.idle or self._reservations.claim(ticks):
            return False
        self._booked.lend(ticks)
        return True
