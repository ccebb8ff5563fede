"""`flexray`: a cycle of static slots and a dynamic segment. Its settings, and their layout."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from math import ceil
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate, Count, Natural, PositiveTime, Time, show_time
from ncs_sim.network.media.flexray_cycle import Cycle, DynamicSlot, FlexRayAccess, FrameTiming
from ncs_sim.network.media.stations import Owners, flows_by_name, in_causal_order
from ncs_sim.network.medium import Medium, bit_time, refuse_larger
from ncs_sim.network.packets import Flow
from ncs_sim.network.reservation import BookingPlan, slotted_exchanges
from ncs_sim.network.turns import Turns
from ncs_sim.network.wire import Wire

LARGEST_PAYLOAD, MOST_IDS, CYCLE_COUNT = 254, 2047, 64
FRAME_BITS, WORD_BITS = 92, 20  # with a start sequence of 9 bits; a word is two bytes
CHANNEL_IDLE_BITS, TRAILER_BITS = 11, 3
DEVIATION = Fraction(15, 10_000)  # by which a node's clock may be fast or slow

Macroticks = Annotated[Natural, Field(le=16_000)]


def _taking_turns(owners: tuple[str, ...]) -> tuple[str, ...]:
    if not owners or CYCLE_COUNT % len(owners):
        raise ScenarioError(
            f"{len(owners)} flows cannot take turns in a slot; list 1, 2, 4, 8, 16, 32 or 64, "
            'with "" for a cycle in which it stays empty'
        )
    return owners


def frame_bits(size: int) -> int:
    return FRAME_BITS + WORD_BITS * -(-size // 2)


class FlexRay(Medium):
    """One channel of a FlexRay bus. Example: `{"kind": "flexray", "cycle": "5 ms"}`."""

    kind: Literal["flexray"] = "flexray"
    """By default loops send in static slots, and traffic in the dynamic segment."""
    bit_rate: BitRate = 10e6
    """Bits a second."""
    cycle: PositiveTime | None = None
    """The cycle's length in seconds. By default it is as short as its segments allow."""
    schedule: tuple[Annotated[Owners, AfterValidator(_taking_turns)], ...] | None = None
    """The flow of each static slot, "" for none, or a list of flows that take turns by cycle."""
    dynamic: tuple[str, ...] | None = None
    """The flow of each dynamic id, or "" for none. By default all other flows, by priority."""
    static_slots: Annotated[Natural, Field(le=MOST_IDS)] | None = None
    """The number of static slots. By default the schedule's, and an exchange a booking loop."""
    payload_bytes: Annotated[Natural, Field(le=LARGEST_PAYLOAD)] | None = None
    """The payload of every static frame. By default that of the largest."""
    minislots: Annotated[Natural, Field(le=100_000)] | None = None
    """The dynamic segment's length. By default the rest of a given `cycle`, or room for all."""
    macrotick: Annotated[PositiveTime, Field(le=1e-3)] = 1e-6
    """The unit of the next keys, in seconds."""
    action_offset: Macroticks = 4
    """Macroticks from the start of a static slot to its frame."""
    minislot: Annotated[Count, Field(le=16_000)] = 7
    """The macroticks of a minislot."""
    minislot_offset: Macroticks = 3
    """Macroticks from the start of a minislot to its frame."""
    idle_phase: Annotated[Natural, Field(le=2)] = 1
    """The minislots that stay idle after a dynamic frame."""
    idle_time: Macroticks = 2
    """The fewest macroticks at the end of a cycle, for the symbol window and the idle time."""
    propagation: Annotated[Time, Field(le=1e-3)] = 0.4e-6
    """The seconds that a signal takes along the bus."""
    reservation: bool = False
    """Whether self-triggered loops book the static slots that follow the schedule's."""

    @model_validator(mode="after")
    def _frames_begin_in_their_minislot(self) -> Self:
        if self.minislot_offset >= self.minislot:
            raise ScenarioError(
                f"{self.minislot_offset} is past a minislot of {self.minislot}; give less",
                "minislot_offset",
            )
        return self

    def frame_time(self, flow: Flow) -> int:
        return bit_time(frame_bits(flow.size), self.bit_rate)

    def open(self, wire: Wire) -> FlexRayAccess:
        return FlexRayAccess(wire, self.timetable(wire.flows))

    def timetable(self, flows: Sequence[Flow]) -> Cycle:
        """The cycle that carries these flows. Raises ScenarioError if there is none."""
        refuse_larger(flows, LARGEST_PAYLOAD, "a FlexRay frame")
        booking = [flow for flow in flows if self.reservation and flow.reserved]
        others = [flow for flow in flows if not (self.reservation and flow.reserved)]
        schedule, order = self._places(others)
        in_slots = [flow for owners in schedule for flow in owners if flow is not None]
        slot, timing = self._static_slot([*in_slots, *booking])
        arrival = timing.arrives + self.latency
        booked, exchanges = slotted_exchanges(booking, slot, lambda _: 1, lambda _: arrival)
        static_slots = self._static_slots(len(schedule), booked, len(exchanges))
        if static_slots + len(order) > MOST_IDS:
            raise ScenarioError(
                f"the flows need {static_slots + len(order):,} slot ids, and FlexRay has "
                f"{MOST_IDS:,}; use fewer flows, or let them take turns in a schedule",
                "network",
            )

        macrotick = to_ticks(self.macrotick)
        dynamic_start = static_slots * slot
        if order or self.minislots:
            dynamic_start += max(self.action_offset - self.minislot_offset, 0) * macrotick
        minislots, length = self._lengths(dynamic_start, order)
        bookings = bookable = None
        if exchanges:
            bookable = Turns(length, tuple(range(len(schedule) * slot, static_slots * slot, slot)))
            bookings = BookingPlan.grouped(bookable, booked, exchanges)
        return Cycle(
            length=length,
            slot=slot,
            static=_static_turns(schedule, slot, length),
            static_timing=timing,
            dynamic_start=dynamic_start,
            minislot=self.minislot * macrotick,
            minislots=minislots,
            dynamic=self._dynamic_slots(order, minislots),
            bookings=bookings,
            bookable=bookable,
        )

    def _places(self, flows: list[Flow]) -> tuple[list[list[Flow | None]], list[Flow | None]]:
        """The flows of each static slot by cycle, and the flow of each dynamic id."""
        named = flows_by_name(filter(None, self.dynamic or ()), flows, "network.dynamic")
        order = [named.get(name) for name in self.dynamic or ()]
        dynamic = Counter(flow for flow in order if flow is not None)
        if self.schedule is None:
            of_loops = (f for f in in_causal_order(flows) if not f.background and f not in dynamic)
            schedule: list[list[Flow | None]] = [[flow] for flow in of_loops]
        else:
            names = (name for owners in self.schedule for name in owners if name)
            named = flows_by_name(names, flows, "network.schedule")
            schedule = [[named.get(name) for name in owners] for owners in self.schedule]
        static = {flow for owners in schedule for flow in owners}
        if self.dynamic is None:
            return schedule, [*sorted((f for f in flows if f not in static), key=_rank)]
        for flow in flows:
            if (places := (flow in static) + dynamic[flow]) != 1:
                raise ScenarioError(
                    f"{flow.name!r} has {'two places' if places else 'no place'}; name it either "
                    "in schedule, or once here",
                    "network.dynamic",
                )
        return schedule, order

    def _static_slot(self, flows: list[Flow]) -> tuple[int, FrameTiming]:
        """The ticks of a slot that holds its frame although the nodes' clocks differ."""
        size = self.payload_bytes
        if size is None:
            size = max((flow.size for flow in flows), default=0)
        refuse_larger(flows, size + size % 2, "a static slot, by its payload_bytes,")
        macrotick = to_ticks(self.macrotick)
        longest = self._slowest(frame_bits(size) + CHANNEL_IDLE_BITS) + to_ticks(self.propagation)
        macroticks = 2 * self.action_offset + ceil(longest / (macrotick * (1 - DEVIATION)))
        return macroticks * macrotick, self._timing(size, self.action_offset)

    def _slowest(self, bits: int) -> Fraction:
        return bit_time(bits, self.bit_rate) * (1 + DEVIATION)

    def _timing(self, size: int, offset: int) -> FrameTiming:
        begins = offset * to_ticks(self.macrotick)
        ends = begins + bit_time(frame_bits(size), self.bit_rate)
        return FrameTiming(begins, ends, ends + to_ticks(self.propagation))

    def _static_slots(self, scheduled: int, booked: int, loops: int) -> int:
        if self.static_slots is None:
            return scheduled + loops * booked
        if self.static_slots < (least := scheduled + bool(loops) * booked):
            raise ScenarioError(
                f"{self.static_slots} are too few for the flows that send in them; give at least "
                f"{least}",
                "network.static_slots",
            )
        return self.static_slots

    def minislots_of(self, size: int) -> int:
        """Those that a dynamic frame takes."""
        shortest = self.minislot * to_ticks(self.macrotick) * (1 - DEVIATION)
        return 1 + ceil(self._slowest(frame_bits(size) + TRAILER_BITS) / shortest) + self.idle_phase

    def _lengths(self, dynamic_start: int, order: list[Flow | None]) -> tuple[int, int]:
        """The number of minislots, and the ticks of the cycle."""
        macrotick, minislots = to_ticks(self.macrotick), self.minislots
        minislot, fixed = self.minislot * macrotick, dynamic_start + self.idle_time * macrotick
        if minislots is None and self.cycle is None:
            frames = [1 if flow is None else self.minislots_of(flow.size) for flow in order]
            minislots = sum(frames) + max(frames, default=0)
        elif minislots is None:
            minislots = max(to_ticks(self.cycle or 0) - fixed, 0) // minislot
        least = max(fixed + minislots * minislot, macrotick)
        if self.cycle is not None and to_ticks(self.cycle) < least:
            raise ScenarioError(
                f"{show_time(self.cycle)} is too short for the segments, which take "
                f"{show_time(to_seconds(least))}; give a longer cycle, or leave it out",
                "network.cycle",
            )
        return minislots, least if self.cycle is None else to_ticks(self.cycle)

    def _dynamic_slots(self, order: list[Flow | None], minislots: int) -> dict[Flow, DynamicSlot]:
        frames = {flow: self.minislots_of(flow.size) for flow in order if flow is not None}
        longest: dict[str, int] = {}
        for flow, own in frames.items():
            longest[flow.sender] = max(longest.get(flow.sender, 0), own)
        slots = {}
        for position, sent in enumerate(order):
            if sent is None:
                continue
            # A station starts only while its longest frame would still fit.
            latest = minislots - longest[sent.sender]
            if position >= latest:
                raise ScenarioError(
                    f"{sent.name!r} could never start in a dynamic segment of {minislots} "
                    f"minislots; make room for at least {position + 1 + longest[sent.sender]}",
                    "network.cycle" if self.minislots is None else "network.minislots",
                )
            timing = self._timing(sent.size, self.minislot_offset)
            slots[sent] = DynamicSlot(position, frames[sent], latest, timing)
        return slots


def _rank(flow: Flow) -> int:
    return flow.rank


def _static_turns(schedule: list[list[Flow | None]], slot: int, length: int) -> dict[Flow, Turns]:
    places: dict[Flow, list[tuple[int, int, int]]] = {}
    for number, owners in enumerate(schedule):
        for first, flow in enumerate(owners):
            if flow is not None:
                places.setdefault(flow, []).append((number, first, len(owners)))
    turns = {}
    for flow, own in places.items():
        cycles = max(every for _, _, every in own)
        starts = (
            cycle * length + number * slot
            for number, first, every in own
            for cycle in range(first, cycles, every)
        )
        turns[flow] = Turns(cycles * length, tuple(sorted(starts)))
    return turns
