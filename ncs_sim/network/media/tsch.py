"""`tsch`: time slots with channel hopping, as in WirelessHART. Its settings, and its schedule."""

from collections import Counter
from collections.abc import Sequence
from math import gcd
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import Count, Integer, Natural, PositiveTime, Probability, show_time
from ncs_sim.network.media.radio import ACK, LowPowerRadio
from ncs_sim.network.media.stations import Owners, flows_by_name, in_causal_order
from ncs_sim.network.media.tsch_slots import (
    ACK_BEGINS,
    FRAME_BEGINS,
    Hopping,
    Slotframe,
    TschAccess,
)
from ncs_sim.network.packets import Flow
from ncs_sim.network.reservation import BookingPlan, slotted_exchanges
from ncs_sim.network.turns import Turns
from ncs_sim.network.wire import Wire

SHARED = "shared"
MOST_SLOTS = 65_535

RadioChannel = Annotated[Integer, Field(ge=11, le=26)]
Cells = dict[tuple[Flow, int], int]
"""The channel offset of each dedicated cell, by its flow and its timeslot."""


class Tsch(LowPowerRadio):
    """A scheduled low-power radio. Example: `{"kind": "tsch", "reservation": True}`."""

    kind: Literal["tsch"] = "tsch"
    """A repeating slotframe of cells, each of which holds a frame and its acknowledgement."""
    slot: PositiveTime = 0.01
    """A timeslot's length in seconds."""
    slotframe: Annotated[Count, Field(le=MOST_SLOTS)] | None = None
    """The timeslots that repeat. By default the fewest that hold all cells and hop everywhere."""
    schedule: tuple[Owners, ...] | None = None
    """For each timeslot a flow, "", "shared", or a list of flows by channel offset."""
    channels: tuple[RadioChannel, ...] = (
        *(16, 17, 23, 18, 26, 15, 25, 22),
        *(19, 11, 12, 13, 24, 14, 20, 21),
    )
    """The hopping sequence. Leave a channel out to blacklist it."""
    channel_error_rates: dict[RadioChannel, Probability] = Field(default_factory=dict)
    """For channels that others disturb, the probability that replaces `error_rate`."""
    retry_limit: Annotated[Natural, Field(le=255)] = 7
    """Retries after a missing acknowledgement, each in the flow's next cell."""
    reservation: bool = False
    """Whether self-triggered loops book the timeslots that follow the schedule's."""

    @model_validator(mode="after")
    def _channels_differ(self) -> Self:
        if not self.channels or len(set(self.channels)) < len(self.channels):
            raise ScenarioError("list at least one channel, and none of them twice", "channels")
        return self

    @property
    def hopping(self) -> Hopping:
        rates = (self.channel_error_rates.get(one, self.error_rate) for one in self.channels)
        return Hopping(self.channels, tuple(rates))

    @property
    def can_fail(self) -> bool:
        """Whether a frame in a dedicated cell may fail to arrive."""
        return self.in_space or any(self.hopping.error_rates)

    def attempts(self, flow: Flow) -> int:
        """The most dedicated cells that one packet takes."""
        return 1 + self.retry_limit if self.can_fail and not flow.is_broadcast else 1

    def arrival_time(self, flow: Flow) -> int:
        """Ticks from the start of a slot until its frame is through."""
        return FRAME_BEGINS + self.air_time(flow)

    def frame_time(self, flow: Flow) -> int:
        return to_ticks(self.slot)

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        remarks, count = super().remarks(flows), len(self.channels)
        if self.channel_error_rates and self.slotframe and gcd(self.slotframe, count) > 1:
            remarks.append(
                f"with a slotframe of {self.slotframe}, a cell visits only "
                f"{count // gcd(self.slotframe, count)} of the {count} channels; choose a length "
                f"that has no factor in common with {count}"
            )
        return remarks

    def open(self, wire: Wire) -> TschAccess:
        return TschAccess(wire, self, self.timetable(wire.flows), self.hopping, self.retry_limit)

    def timetable(self, flows: Sequence[Flow]) -> Slotframe:
        """The slotframe that carries these flows. Raises ScenarioError if there is none."""
        self.refuse_unfit(flows)
        self._refuse_short_slot(flows)
        slot = to_ticks(self.slot)
        booking = [flow for flow in flows if self.reservation and flow.reserved]
        others = [flow for flow in flows if not (self.reservation and flow.reserved)]
        cells = self._packed(others) if self.schedule is None else self._given(others)
        scheduled = len(self.schedule or ()) or 1 + max((time for _, time in cells), default=-1)
        booked, exchanges = slotted_exchanges(
            booking, slot, self.attempts, lambda flow: self.arrival_time(flow) + self.latency
        )
        length = self._length(scheduled, booked, len(exchanges))

        starts: dict[Flow, list[int]] = {}
        for flow, timeslot in cells:
            starts.setdefault(flow, []).append(timeslot * slot)
        shared = [flow for flow in others if flow not in starts]
        open_to_all = [k * slot for k, names in enumerate(self.schedule or ()) if SHARED in names]
        if shared and not open_to_all:
            raise ScenarioError(
                f'{shared[0].name!r} has no cell; add it to the list, or add a cell "shared"',
                "network.schedule",
            )
        period, bookings, bookable = length * slot, None, None
        if exchanges:
            bookable = Turns(period, tuple(range(scheduled * slot, period, slot)))
            bookings = BookingPlan.grouped(bookable, booked, exchanges)
        return Slotframe(
            slot=slot,
            length=length,
            dedicated={flow: Turns(period, tuple(own)) for flow, own in starts.items()},
            offsets=cells,
            shared=shared,
            shared_cells=Turns(period, tuple(open_to_all)) if open_to_all else None,
            bookings=bookings,
            bookable=bookable,
        )

    def _refuse_short_slot(self, flows: Sequence[Flow]) -> None:
        for flow in flows:
            needed = self.arrival_time(flow) + (0 if flow.is_broadcast else ACK_BEGINS + ACK)
            if needed > to_ticks(self.slot):
                raise ScenarioError(
                    f"{show_time(self.slot)} is too short for {flow.name!r}, which needs "
                    f"{show_time(to_seconds(needed))}; give a longer slot",
                    "network.slot",
                )

    def _packed(self, flows: list[Flow]) -> Cells:
        """One cell for each flow: as early as its stations are free and what it answers is in."""
        cells: Cells = {}
        placed: dict[Flow, int] = {}
        free_from, taken = Counter[str](), Counter[int]()
        slot, first_open = to_ticks(self.slot), 0
        for flow in in_causal_order(flows):
            stations = (flow.sender, *flow.destinations)
            timeslot = max(first_open, *(free_from[station] for station in stations))
            if flow.follows in placed:
                ready = self.arrival_time(flow.follows) + self.latency + flow.turnaround
                timeslot = max(timeslot, placed[flow.follows] - -ready // slot)
            while taken[timeslot] == len(self.channels):
                timeslot += 1
            cells[flow, timeslot], placed[flow] = taken[timeslot], timeslot
            taken[timeslot] += 1
            for station in stations:
                free_from[station] = timeslot + 1
            while taken[first_open] == len(self.channels):
                first_open += 1
        return cells

    def _given(self, flows: list[Flow]) -> Cells:
        key, schedule = "network.schedule", self.schedule or ()
        names = (name for owners in schedule for name in owners if name not in ("", SHARED))
        named, cells = flows_by_name(names, flows, key), Cells()
        for timeslot, owners in enumerate(schedule):
            if len(owners) > (most := 1 if SHARED in owners else len(self.channels)):
                why = "a shared cell has its timeslot to itself" if SHARED in owners else ""
                raise ScenarioError(
                    f"{why or f'there are only {most} channels'}; move cells to another timeslot",
                    f"{key}.{timeslot + 1}",
                )
            busy: Counter[str] = Counter()
            for offset, name in enumerate(owners):
                if flow := named.get(name):
                    cells[flow, timeslot] = offset
                    busy.update({flow.sender, *flow.destinations})
            for station, times in busy.most_common(1):
                if times > 1:
                    raise ScenarioError(
                        f"the station {station!r} is in {times} cells at once, and has one radio; "
                        "move cells to another timeslot",
                        f"{key}.{timeslot + 1}",
                    )
        return cells

    def _length(self, scheduled: int, booked: int, loops: int) -> int:
        """The slotframe's timeslots: the schedule's, and then those for the loops that book."""
        if self.slotframe is not None:
            if self.slotframe < (least := scheduled + bool(loops) * booked):
                raise ScenarioError(
                    f"{self.slotframe} timeslots are too few for the cells; give at least {least}",
                    "network.slotframe",
                )
            return self.slotframe
        length = max(scheduled + loops * booked, 1)
        while gcd(length, len(self.channels)) > 1:
            length += 1
        if length > MOST_SLOTS:
            raise ScenarioError(
                f"the flows need {length:,} timeslots, and a slotframe has at most {MOST_SLOTS:,}; "
                "use fewer flows, or give a slotframe",
                "network",
            )
        return length
