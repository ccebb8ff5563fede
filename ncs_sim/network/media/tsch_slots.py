"""A TSCH slotframe during a run: dedicated cells, shared cells, and what happens within one."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ncs_sim.core.clock import ACCESS, SETTLE, Alarm, Process
from ncs_sim.network.media.air import Transmission, corrupted
from ncs_sim.network.media.radio import ACK, BYTE, LowPowerRadio
from ncs_sim.network.media.stations import StationQueues, senders
from ncs_sim.network.medium import MICROSECOND
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.reservation import BookingPlan, Reservations
from ncs_sim.network.turns import Turns
from ncs_sim.network.waiting import PacketQueue
from ncs_sim.network.wire import Wire

# The standard's times refer to the end of a frame's first five bytes.
FRAME_BEGINS, ACK_BEGINS = 2120 * MICROSECOND - 5 * BYTE, 1000 * MICROSECOND - 5 * BYTE
LISTEN_FROM, LISTEN_FOR, ACK_FROM, ACK_FOR = (us * MICROSECOND for us in (1120, 2200, 800, 400))
LAST_EXPONENT = 5


class Slotframe(NamedTuple):
    """The cells of all flows. `slot` is in ticks, and `length` in slots."""

    slot: int
    length: int
    dedicated: dict[Flow, Turns]
    offsets: dict[tuple[Flow, int], int]  # the channel offset of a flow's cell, by its timeslot
    shared: list[Flow]
    shared_cells: Turns | None
    bookings: BookingPlan | None
    bookable: Turns | None  # the timeslots of which bookings are made


class Hopping(NamedTuple):
    """The channels in their order, and the probability of an error on each."""

    channels: tuple[int, ...]
    error_rates: tuple[float, ...]

    def place(self, slot_number: int, offset: int) -> int:
        """Where in the list a cell falls."""
        return (slot_number + offset) % len(self.channels)


class TschAccess:
    """Stations that send in a slot all begin together, so its outcome is known at its start."""

    def __init__(
        self,
        wire: Wire,
        radio: LowPowerRadio,
        frame: Slotframe,
        hopping: Hopping,
        retry_limit: int,
    ) -> None:
        self._wire, self._clock, self._frame, self._hopping = wire, wire.clock, frame, hopping
        self._times = [radio.air_time(flow) for flow in wire.flows]
        self._attempts = [1 if flow.is_broadcast else 1 + retry_limit for flow in wire.flows]
        self._space = radio.space(wire.flows) if radio.in_space else None
        self._errors, self._luck = wire.draws("errors"), wire.draws("reception")
        self._backoffs = wire.draws("backoff")
        self._on_air: list[Transmission] = []  # in the latest shared cell
        self._attended: Counter[str] = Counter()  # a station's receive cells that were not idle
        self._last_attended: dict[str, int] = {}
        self._shared_listeners = {end for flow in frame.shared for end in flow.destinations}
        self._meter = radio.meter(wire, listeners=())
        wire.reports["energy"] = self._energy
        count = len(hopping.channels)
        wire.split([f"channel {channel}" for channel in hopping.channels], [1 / count] * count)

        self._queues = {flow: PacketQueue(wire.clock) for flow in frame.dedicated}
        for flow, turns in frame.dedicated.items():
            wire.clock.process(self._use_own_cells(self._queues[flow], turns))
        if frame.bookings is not None and frame.bookable is not None:
            wire.reservations = Reservations(wire.clock, frame.bookings)
            booked = PacketQueue(wire.clock)
            self._queues |= {flow: booked for flow in wire.flows if flow.reserved}
            wire.clock.process(self._use_own_cells(booked, frame.bookable))
        self._sharing = StationQueues(wire.clock, senders(frame.shared), self._use_shared_cells)

    def submit(self, packet: Packet) -> None:
        if (queue := self._queues.get(packet.flow)) is None:
            self._sharing.submit(packet)
        else:
            queue.put(packet)

    def _use_own_cells(self, queue: PacketQueue, cells: Turns) -> Process:
        """Send in the next cell, and again in the one after if no acknowledgement comes."""
        clock, frame, used = self._clock, self._frame, -1
        while True:
            if not queue:
                yield queue.bell.wait()
            packet, done = queue.first, False
            while not done:
                used = cells.next(max(clock.now, used + 1))
                yield clock.at(used, ACCESS)
                offset = frame.offsets.get((packet.flow, used // frame.slot % frame.length))
                if offset is not None:  # or else it is booked, and its receivers expect it
                    self._attend(packet.flow.destinations)
                done = self._outcome(packet, self._emit(packet, offset or 0), offset or 0)
            queue.pop()

    def _use_shared_cells(self, station: str, queue: PacketQueue) -> Process:
        """Send in the next shared cell, and after the n-th failure skip up to 2^n - 1 of them."""
        clock, cells, cell = self._clock, self._frame.shared_cells, -1
        assert cells is not None
        while True:
            if not queue:
                yield queue.bell.wait()
            cell = max(cells.number_from(clock.now), cell + 1)
            yield clock.at(cells.start(cell), ACCESS)
            packet = queue.pop()
            while True:
                signal = self._emit(packet, 0)
                self._on_air = [*(s for s in self._on_air if s.start == signal.start), signal]
                self._attend(self._shared_listeners & {station, *packet.flow.destinations})
                yield Alarm(clock, 0, SETTLE)
                signal.rivals = [rival for rival in self._on_air if rival is not signal]
                if self._outcome(packet, signal, 0):
                    break
                window = 1 << min(packet.attempts, LAST_EXPONENT)
                cell += 1 + int(self._backoffs[packet.flow]() * window)
                yield clock.at(cells.start(cell), ACCESS)

    def _emit(self, packet: Packet, offset: int) -> Transmission:
        """Record the data frame of the slot that begins now."""
        flow, wire, now = packet.flow, self._wire, self._clock.now
        if packet.started < 0:
            wire.keep_open(packet)
        wire.begin(packet)
        start, ticks = now + FRAME_BEGINS, self._times[flow.index]
        frame = wire.occupy(packet, start, ticks, self._channel(offset))
        self._meter.transmit(flow.sender, start, start + ticks)
        return Transmission(flow.sender, start, start + ticks, frame)

    def _outcome(self, packet: Packet, signal: Transmission, offset: int) -> bool:
        """Deliver and acknowledge what arrives, and say whether the sender is done with it."""
        flow, wire, now = packet.flow, self._wire, self._clock.now
        channel, done = self._channel(offset), packet.attempts >= self._attempts[flow.index]
        fates = [self._fate(flow, signal, receiver) for receiver in flow.destinations]
        if error_rate := self._hopping.error_rates[channel]:
            fates = corrupted(fates, error_rate, self._errors[flow])
        for receiver in flow.destinations:
            self._meter.listen(receiver, now + LISTEN_FROM, signal.end)
        if not (heard := "delivered" in fates) and fates:
            wire.spoil(signal.frame, collision="collided" in fates)
        if not flow.is_broadcast:
            self._meter.listen(flow.sender, signal.end + ACK_FROM, signal.end + ACK_FROM + ACK_FOR)
            if heard and self._acknowledge(packet, signal.end + ACK_BEGINS, channel):
                done = True
        if (heard or done) and packet.fate == "pending":
            wire.conclude(packet, fates, signal.end - now)
        if done:
            wire.finish(packet)
        return done

    def _acknowledge(self, packet: Packet, start: int, channel: int) -> bool:
        flow = packet.flow
        frame = self._wire.occupy(packet, start, ACK, channel)
        self._meter.transmit(flow.receiver, start, start + ACK)
        if self._space is None:
            return True
        signal = Transmission(flow.receiver, start, start + ACK)
        if not (heard := self._fate(flow, signal, flow.sender) == "delivered"):
            self._wire.spoil(frame, collision=False)
        return heard

    def _fate(self, flow: Flow, signal: Transmission, receiver: str) -> str:
        if self._space is None:
            return "collided" if signal.rivals else "delivered"
        locked = self._space.locks_on(signal, receiver)
        return self._space.fate(signal, receiver, locked, self._luck[flow]())

    def _channel(self, offset: int) -> int:
        return self._hopping.place(self._clock.now // self._frame.slot, offset)

    def _attend(self, stations: Iterable[str]) -> None:
        for station in stations:
            if self._last_attended.get(station) != self._clock.now:
                self._last_attended[station] = self._clock.now
                self._attended[station] += 1

    def _energy(self) -> dict[str, object]:
        """A receiver listens in each of its cells, whether or not a frame comes."""
        frame, duration, cells = self._frame, self._wire.duration, Counter[str]()
        for flow, turns in frame.dedicated.items():
            cells.update(dict.fromkeys(flow.destinations, turns.number_from(duration)))
        if frame.shared_cells is not None:
            shared = frame.shared_cells.number_from(duration)
            cells.update(dict.fromkeys(self._shared_listeners, shared))
        for station, idle in (cells - self._attended).items():
            self._meter.listen_in_vain(station, idle, LISTEN_FOR)
        return self._meter.summary()
