"""Buses, bands and rings, as queues and the servers that serve them."""

from collections.abc import Callable, Iterator
from functools import cache

from ncs_sim.core.clock import to_ticks
from ncs_sim.network.analysis.bookings import BookedLoad
from ncs_sim.network.analysis.demand import Server, Stream
from ncs_sim.network.analysis.priority import PriorityQueue
from ncs_sim.network.analysis.stages import Stage
from ncs_sim.network.media.can import Can
from ncs_sim.network.media.fdma import Fdma
from ncs_sim.network.media.fifo import Fifo
from ncs_sim.network.media.stations import senders
from ncs_sim.network.media.tdma import Tdma
from ncs_sim.network.media.token import Token
from ncs_sim.network.medium import bit_time
from ncs_sim.network.packets import Flow


def fifo_queues(fifo: Fifo, flows: list[Flow], load: BookedLoad) -> Iterator[PriorityQueue]:
    unbooked = [flow for flow in flows if not (fifo.reservation and flow.reserved)]
    yield _bus([Stage.whole(flow, 0, fifo.frame_time(flow)) for flow in unbooked], load, fifo=True)


def can_queues(can: Can, flows: list[Flow], load: BookedLoad) -> Iterator[PriorityQueue]:
    stages = []
    for flow in flows:
        if not (can.reservation and flow.reserved):
            cut = can.frames(flow)
            fastest = cut.total if can.stuffing == "worst" else 0
            stages.append(Stage(flow, flow.rank, cut.total, cut.last, cut.first, cut.last, fastest))
    yield _bus(stages, load, grace=bit_time(1, can.bit_rate) - 1)


def _bus(
    stages: list[Stage], load: BookedLoad, grace: int = 0, fifo: bool = False
) -> PriorityQueue:
    longest = max((stage.blocking for stage in stages), default=0)
    if load.whole_slots and longest <= load.slot:
        # While frames wait, one of them ends in every free slot.
        for stage in stages:
            frames = -((stage.last - stage.cost) // max(stage.blocking, 1)) + 1
            stage.cost, stage.last, stage.blocking = frames, 1, 1
        booked = [Stream(loops, period, 0) for period, loops in load.spacings.items()]
        return PriorityQueue(stages, _turn_taking((load.slot,), booked), "the bus")
    # Before each booking, a gap that is just too short for a frame may go to waste.
    cost = load.slot + longest
    booked = [Stream(cost * loops, period, cost) for period, loops in load.spacings.items()]
    server = Server(grace=grace, booked=booked, in_order=fifo and not booked)
    return PriorityQueue(stages, server, "the bus")


def fdma_queues(fdma: Fdma, flows: list[Flow], _: BookedLoad) -> Iterator[PriorityQueue]:
    stations, server = senders(flows), Server()
    rates = fdma.band_rates(stations)
    for name, own in stations.items():
        stages = [Stage.whole(flow, flow.rank, fdma.band_time(flow, rates)) for flow in own]
        yield PriorityQueue(stages, server, f"the band of {name!r}")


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


def _answered(flow: Flow) -> Flow | None:
    """The flow on the same network to which this one replies."""
    leader = flow.follows
    return leader if leader is not None and leader.network == flow.network else None


def tdma_queues(tdma: Tdma, flows: list[Flow], load: BookedLoad) -> Iterator[PriorityQueue]:
    slot, cycle, stations, turns = tdma.timetable(flows)
    booked = [
        Stream(loops * load.slot // slot, period, load.slot)
        for period, loops in load.spacings.items()
    ]
    server_of: Callable[[tuple[int, ...]], Server] = cache(lambda gaps: _turn_taking(gaps, booked))
    for name, own in stations.items():
        stages = []
        for flow in own:
            number, _, last = tdma.parts(flow, slot)
            stages.append(Stage(flow, flow.rank, number, 1, 0, last, (number - 1) * slot + last))
        mine, leader = turns[name], _answered(own[0])
        simple = not (booked or tdma.jitter) and len(own) == len(mine) == stages[0].cost == 1
        if simple and leader is not None and len(turns.get(leader.sender, ())) == 1:
            # At most one sample a cycle arrives, always at the same point of it.
            ready = turns[leader.sender][0] * slot + tdma.parts(leader, slot)[2]
            ready += tdma.latency + own[0].turnaround
            stages[0].handover = (mine[0] * slot - ready) % (cycle * slot)
        gaps = (b - a for a, b in zip(mine, [*mine[1:], mine[0] + cycle], strict=True))
        server = server_of(tuple(gap * slot for gap in gaps))
        yield PriorityQueue(stages, server, f"the slots of {name!r}")


def token_queues(token: Token, flows: list[Flow], _: BookedLoad) -> Iterator[PriorityQueue]:
    stations, times, hop = senders(flows), [token.frame_time(flow) for flow in flows], token.hop
    rotation = sum(hop + max(times[flow.index] for flow in own) for own in stations.values())
    server, previous = _turn_taking((rotation,), []), None
    latency, jitter = token.latency, to_ticks(token.jitter)
    for name, own in stations.items():
        stages = [Stage(f, f.rank, 1, 1, 0, times[f.index], times[f.index]) for f in own]
        leader = _answered(own[0])
        next_in_ring = len(own) == 1 and leader is not None and leader.sender == previous
        if next_in_ring and latency + own[0].turnaround <= hop:  # ready when the token comes
            stages[0].handover = hop - (latency - jitter) - own[0].turnaround
        previous = name
        yield PriorityQueue(stages, server, f"the turns of {name!r}")
