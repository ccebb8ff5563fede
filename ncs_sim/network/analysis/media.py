"""Each kind of medium as resources, or the reason why its delays have no bound."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from ncs_sim.core.clock import to_ticks
from ncs_sim.network.analysis import queues
from ncs_sim.network.analysis.bookings import BookedLoad, Booking, Gaps, booked_loads, bookings_of
from ncs_sim.network.analysis.ports import switched_queues
from ncs_sim.network.analysis.slots import flexray_queues, tsch_queues
from ncs_sim.network.analysis.stages import Resource, Span, Stage, Uncontended
from ncs_sim.network.media.aloha import Aloha
from ncs_sim.network.media.can import Can
from ncs_sim.network.media.csma_cd import CsmaCd
from ncs_sim.network.media.direct import Direct, Ideal, Link
from ncs_sim.network.media.fdma import Fdma
from ncs_sim.network.media.fifo import Fifo
from ncs_sim.network.media.flexray import FlexRay
from ncs_sim.network.media.ieee802154 import Ieee802154
from ncs_sim.network.media.switched import Switched
from ncs_sim.network.media.tdma import Tdma
from ncs_sim.network.media.token import Token
from ncs_sim.network.media.trace import Trace
from ncs_sim.network.media.tsch import Tsch
from ncs_sim.network.media.wifi import Wifi
from ncs_sim.network.medium import Medium
from ncs_sim.network.packets import Flow
from ncs_sim.network.reservation import BookingPlan, exchange_times

RANDOM_LOSS = "random loss can take any packet"


class Reserved(NamedTuple):
    """The loops that book on a network, and the views of what they take from the other flows."""

    loops: Mapping[str, Booking] = {}
    views: tuple[BookedLoad, ...] = (BookedLoad(),)
    times: Mapping[Flow, Span] = {}  # of their flows, each from being queued to its last bit


def _direct(medium: Direct, flows: list[Flow], _: BookedLoad) -> Iterator[Resource]:
    times = map(medium.frame_time, flows)
    yield Uncontended([Stage.fixed(f, Span(t, t)) for f, t in zip(flows, times, strict=True)])


def _booked_on_bus(medium: Can | Fifo | Tdma, flows: list[Flow], gaps: Gaps) -> Reserved:
    exchanges = exchange_times(flows, medium.frame_time, medium.latency)
    unit = medium.timetable(flows).slot if isinstance(medium, Tdma) else 1
    plan = BookingPlan.back_to_back(exchanges, unit)
    constant = not isinstance(medium, Can) or medium.stuffing == "worst"
    longest = {flow: medium.frame_time(flow) for flow in flows if flow.reserved}
    times = {flow: Span(ticks if constant else 0, ticks) for flow, ticks in longest.items()}
    views = booked_loads(plan, gaps, on_bus=not isinstance(medium, Tdma))
    return Reserved(bookings_of(plan, gaps), tuple(views), times)


def _traced(trace: Trace, flows: list[Flow], _: BookedLoad) -> Iterator[Resource]:
    delays = [delay for delay in trace.delays if delay is not None] or [0]
    time = Span(min(delays), max(delays))
    yield Uncontended([Stage.fixed(flow, time) for flow in flows])


def _booked_on_flexray(flexray: FlexRay, flows: list[Flow], gaps: Gaps) -> Reserved:
    cycle = flexray.timetable(flows)
    return _booked_in_slots(
        flexray, flows, cycle.bookings, gaps, lambda _: cycle.static_timing.arrives
    )


def _booked_on_tsch(tsch: Tsch, flows: list[Flow], gaps: Gaps) -> Reserved:
    return _booked_in_slots(tsch, flows, tsch.timetable(flows).bookings, gaps, tsch.arrival_time)


def _booked_in_slots(
    medium: Medium,
    flows: list[Flow],
    plan: BookingPlan | None,
    gaps: Gaps,
    through: Callable[[Flow], int],
) -> Reserved:
    """These slots take nothing from other flows. A reply has the rest of its loop's exchange."""
    assert plan is not None
    times = {flow: Span(through(flow), through(flow)) for flow in flows if flow.reserved}
    for flow in times:
        if flow.follows is not None:
            before = through(flow.follows) + medium.latency + flow.turnaround
            rest = plan.exchanges[flow.owner] - before - medium.latency
            times[flow] = Span(through(flow) if medium.jitter else rest, rest)
    return Reserved(bookings_of(plan, gaps), times=times)


def _error_frames(can: Can) -> str:
    return "error frames can hold a packet back any number of times" if can.error_rate else ""


def _failed_attempts(tsch: Tsch) -> str:
    if not tsch.can_fail:
        return ""
    return (
        "with error rates or positions every attempt to send a packet can fail, so it can be lost; "
        "for a proof in mean square, give the chance of that as `loss` instead"
    )


def _traced_losses(trace: Trace) -> str:
    return "the trace has losses, which can take any packet" if None in trace.delays else ""


class _Analysis(NamedTuple):
    """Functions like those above, each of which takes a medium of one kind first."""

    resources: Callable[..., Iterable[Resource]]
    reserved: Callable[..., Reserved] | None = None
    obstacle: Callable[..., str] = lambda _: ""  # why no delay has a bound
    loss: Callable[..., str] = lambda _: ""  # why packets can be lost, apart from the shared keys


# By the exact class, because a user's subclass may behave otherwise.
_ANALYSES: dict[type[Medium], _Analysis] = {
    Ideal: _Analysis(_direct),
    Link: _Analysis(_direct),
    Fifo: _Analysis(queues.fifo_queues, _booked_on_bus),
    Can: _Analysis(queues.can_queues, _booked_on_bus, obstacle=_error_frames),
    Tdma: _Analysis(queues.tdma_queues, _booked_on_bus),
    Fdma: _Analysis(queues.fdma_queues),
    Token: _Analysis(queues.token_queues),
    Switched: _Analysis(switched_queues),
    FlexRay: _Analysis(flexray_queues, _booked_on_flexray),
    Tsch: _Analysis(tsch_queues, _booked_on_tsch, loss=_failed_attempts),
    Trace: _Analysis(_traced, loss=_traced_losses),
}
_RANDOM_ACCESS = (Aloha, CsmaCd, Ieee802154, Wifi)


def reserved_on(medium: Medium, flows: list[Flow], gaps: Gaps) -> Reserved:
    books = medium.takes_bookings and any(flow.reserved for flow in flows)
    reserved = None if _obstacle(medium) or not books else _ANALYSES[type(medium)].reserved
    return Reserved() if reserved is None else reserved(medium, flows, gaps)


def resources_of(
    medium: Medium, flows: list[Flow], reserved: Reserved, view: int, ignore_loss: bool
) -> list[Resource]:
    """Fresh stages for every flow. Those of one flow are linked, but not yet to other flows'."""
    if obstacle := _obstacle(medium):
        return [Uncontended([Stage.fixed(flow, obstacle) for flow in flows])]
    load = reserved.views[min(view, len(reserved.views) - 1)]
    booked = [
        Stage.fixed(flow, reserved.loops[flow.owner].problem or time)
        for flow, time in reserved.times.items()
    ]
    resources = [Uncontended(booked), *_ANALYSES[type(medium)].resources(medium, flows, load)]
    latency, loss = Span(to_ticks(medium.delay), medium.latency), _loss(medium, ignore_loss)
    for resource in resources:
        for stage in resource.stages:
            stage.fault = loss or stage.fault
            if stage.onward is not None:
                stage.onward = stage.onward.plus(latency)
    return [resource for resource in resources if resource.stages]


def _obstacle(medium: Medium) -> str:
    if type(medium) in _RANDOM_ACCESS:
        return f"{medium.kind} has random access, so a packet can collide every time"
    if type(medium) not in _ANALYSES:
        return "there is no worst-case analysis of a medium of your own"
    if medium.jitter and medium.jitter_distribution == "exponential":
        return "exponential jitter has no largest value"
    return _ANALYSES[type(medium)].obstacle(medium)


def _loss(medium: Medium, ignore_loss: bool) -> str:
    if medium.outages:
        return "an outage can take any packet"
    if own := _ANALYSES[type(medium)].loss(medium):
        return own
    return RANDOM_LOSS if medium.lossy and not ignore_loss else ""
