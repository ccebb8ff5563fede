"""Each medium with bounded access, as queues and the servers that serve them."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

from ncs_sim.core.clock import to_ticks
from ncs_sim.network.analysis.demand import Server, Stream
from ncs_sim.network.analysis.priority import FrameStream
from ncs_sim.network.media.can import Can
from ncs_sim.network.media.fdma import Fdma
from ncs_sim.network.media.fifo import Fifo
from ncs_sim.network.media.stations import senders
from ncs_sim.network.media.tdma import Tdma
from ncs_sim.network.media.token import Token
from ncs_sim.network.medium import bit_time
from ncs_sim.network.packets import Flow


class Queue(NamedTuple):
    tasks: list[FrameStream]
    server: Server
    name: str  # what is overloaded, if it is


class Bookings(NamedTuple):
    """One way to bound what reservations take. `slot` and the spacings are in ticks."""

    slot: int
    spacings: dict[int, int]  # how many bookings can recur at each shortest spacing
    whole_slots: bool = False  # charge each unbooked frame a slot, and not each booking a frame


def _whole(flow: Flow, rank: int, ticks: int) -> FrameStream:
    return FrameStream(flow, rank, ticks, ticks, ticks, ticks, ticks)


def _bus(tasks: list[FrameStream], bookings: Bookings, grace: int = 0, fifo: bool = False) -> Queue:
    longest = max((task.blocking for task in tasks), default=0)
    if bookings.whole_slots and longest <= bookings.slot:
        # While frames wait, one of them ends in every free slot.
        for task in tasks:
            frames = -((task.last - task.cost) // max(task.blocking, 1)) + 1
            task.cost, task.last, task.blocking = frames, 1, 1
        booked = [Stream(loops, period, 0) for period, loops in bookings.spacings.items()]
        return Queue(tasks, _turn_taking((bookings.slot,), booked), "the bus")
    # Before each booking, a gap that is just too short for a frame may go to waste.
    cost = bookings.slot + longest
    booked = [Stream(cost * loops, period, cost) for period, loops in bookings.spacings.items()]
    return Queue(tasks, Server(grace=grace, booked=booked, in_order=fifo and not booked), "the bus")


def _fifo(fifo: Fifo, flows: list[Flow], bookings: Bookings) -> Iterator[Queue]:
    tasks = [
        _whole(f, 0, fifo.frame_time(f)) for f in flows if not (fifo.reservation and f.reserved)
    ]
    yield _bus(tasks, bookings, fifo=True)


def _can(can: Can, flows: list[Flow], bookings: Bookings) -> Iterator[Queue]:
    tasks = []
    for flow in flows:
        if not (can.reservation and flow.reserved):
            cut = can.frames(flow)
            fastest = cut.total if can.stuffing == "worst" else 0
            tasks.append(
                FrameStream(flow, flow.rank, cut.total, cut.last, cut.first, cut.last, fastest)
            )
    yield _bus(tasks, bookings, grace=bit_time(1, can.bit_rate) - 1)


def _fdma(fdma: Fdma, flows: list[Flow], _: Bookings) -> Iterator[Queue]:
    stations, server = senders(flows), Server()
    rates = fdma.band_rates(stations)
    for name, own in stations.items():
        tasks = [_whole(flow, flow.rank, fdma.band_time(flow, rates)) for flow in own]
        yield Queue(tasks, server, f"the band of {name!r}")


def _turn_taking(gaps: tuple[int, ...], booked: list[Stream]) -> Server:
    """The server of a station whose turns are at most `gaps` apart, over and over."""
    cycle, turns = sum(gaps), len(gaps)

    @cache
    def longest(count: int) -> int:
        span = most = sum(gaps[:count])
        for first in range(turns):
            span += gaps[(first + count) % turns] - gaps[first]
            most = max(most, span)
        return most

    def start(work: int) -> int:
        cycles, rest = divmod(work + 1, turns)
        return cycles * cycle + longest(rest)

    return Server(start, cycle / turns, 2 * cycle, booked=booked)


def _tdma(tdma: Tdma, flows: list[Flow], bookings: Bookings) -> Iterator[Queue]:
    slot, cycle, stations, turns = tdma.timetable(flows)
    booked = [
        Stream(loops * bookings.slot // slot, period, bookings.slot)
        for period, loops in bookings.spacings.items()
    ]
    server_of: Callable[[tuple[int, ...]], Server] = cache(lambda gaps: _turn_taking(gaps, booked))
    for name, own in stations.items():
        tasks = []
        for flow in own:
            number, _, last = tdma.parts(flow, slot)
            tasks.append(
                FrameStream(flow, flow.rank, number, 1, 0, last, (number - 1) * slot + last)
            )
        mine, leader = turns[name], own[0].follows
        simple = not (booked or tdma.jitter) and len(own) == len(mine) == tasks[0].cost == 1
        if simple and leader is not None and len(turns.get(leader.sender, ())) == 1:
            # At most one sample a cycle arrives, always at the same point of it.
            ready = turns[leader.sender][0] * slot + tdma.parts(leader, slot)[2]
            ready += tdma.latency + own[0].turnaround
            tasks[0].handover = (mine[0] * slot - ready) % (cycle * slot)
        gaps = (b - a for a, b in zip(mine, [*mine[1:], mine[0] + cycle], strict=True))
        yield Queue(tasks, server_of(tuple(gap * slot for gap in gaps)), f"the slots of {name!r}")


def _token(token: Token, flows: list[Flow], _: Bookings) -> Iterator[Queue]:
    stations, times, hop = senders(flows), [token.frame_time(flow) for flow in flows], token.hop
    rotation = sum(hop + max(times[flow.index] for flow in own) for own in stations.values())
    server, previous = _turn_taking((rotation,), []), None
    latency, jitter = token.latency, to_ticks(token.jitter)
    for name, own in stations.items():
        tasks = [FrameStream(f, f.rank, 1, 1, 0, times[f.index], times[f.index]) for f in own]
        leader = own[0].follows
        next_in_ring = len(own) == 1 and leader is not None and leader.sender == previous
        if next_in_ring and latency + own[0].turnaround <= hop:  # ready when the token comes
            tasks[0].handover = hop - (latency - jitter) - own[0].turnaround
        previous = name
        yield Queue(tasks, server, f"the turns of {name!r}")


QUEUES: dict[type, Callable[[Any, list[Flow], Bookings], Iterator[Queue]]] = {
    Fifo: _fifo,
    Can: _can,
    Fdma: _fdma,
    Tdma: _tdma,
    Token: _token,
}
