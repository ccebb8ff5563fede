"""Response times under fixed priorities without preemption.

This is the analysis of Davis, Burns, Bril and Lukkien (2007), for any server, with a second bound
that takes a sample and its reply as one exchange. Times are in ticks.
"""

from dataclasses import dataclass
from itertools import groupby

from ncs_sim.network.analysis.demand import Demand, Server, Stream
from ncs_sim.network.packets import Flow

MOST_INSTANCES = 64  # past this many in a busy period, its whole length is the bound
MOST_EXCHANGES = 8
# Large systems trade about 2 % of tightness for time. Past the first EXACT_TASKS, neighbouring
# ranks count as equal, and flows that share their rank with others are bounded all at once.
EXACT_TASKS, BAND = 200, 0.02
FULL = 1 - 1e-8


@dataclass(slots=True, eq=False)
class FrameStream:
    """A flow as its server sees it. `cost`, `last` and `blocking` are in the server's units."""

    flow: Flow
    rank: int
    cost: int
    last: int  # the final frame, which nothing interrupts
    blocking: int  # the longest frame
    tail: int  # ticks of the final frame
    fastest: int  # the fewest ticks from queuing to the end of the final frame

    period: int | str = 0  # or, in words, what it is that has none
    jitter: int = 0
    leader: "FrameStream | None" = None
    pause: int = 0  # the most from the end of the leader's frame until this reply is queued
    # The most from then until the reply starts, where the order of turns settles that.
    handover: int | None = None

    response: int | str = 0  # from queuing to the end of the final frame, or why there is none
    exchange: int | None = None  # the same from the queuing of the leader, if that is known


def analyse(tasks: list[FrameStream], server: Server) -> None:
    """Set `response` and `exchange` of tasks that share a server and come in order of rank."""
    levels = _levels(tasks)
    blocking, blockings = 0, []
    for level in reversed(levels):
        blockings.append(blocking)
        blocking = max(blocking, *[task.blocking for task in level])
    replies: dict[FrameStream, list[FrameStream]] = {}
    for task in tasks:
        task.exchange = None
        if task.leader is not None:
            replies.setdefault(task.leader, []).append(task)

    demand = Demand(server)
    streams: dict[FrameStream, Stream] = {}
    reason = ""
    for level in levels:
        blocking = blockings.pop()
        reason = reason or _admit(level, replies, streams, demand)
        if reason:
            for task in level:
                task.response = reason
            continue
        busy = demand.solve(blocking)
        crowded = len(streams) > EXACT_TASKS and len(level) > 1
        most = min(busy, demand.burst) if server.in_order else busy
        for task in level:
            own = most if crowded else _response(task, streams[task], demand, blocking, busy)
            task.response = min(own, most)
        pairs = [reply for task in level for reply in replies.get(task, ())] + level
        for reply in dict.fromkeys(pairs):
            if reply in streams and reply.leader in streams and reply.leader.leader is None:
                # Counting a loop's own frames twice lets a crowd share one equation.
                without = () if crowded else (streams[reply.leader], streams[reply])
                reply.exchange = _exchange(reply, without, demand, blocking, busy)


def _levels(tasks: list[FrameStream]) -> list[list[FrameStream]]:
    levels: list[list[FrameStream]] = []
    seen = 0
    for _, equals in groupby(tasks, key=lambda task: task.rank):
        if seen <= EXACT_TASKS or len(levels[-1]) > BAND * seen:
            levels.append([])
        level = list(equals)
        levels[-1] += level
        seen += len(level)
    return levels


def _admit(
    level: list[FrameStream],
    replies: dict[FrameStream, list[FrameStream]],
    streams: dict[FrameStream, Stream],
    demand: Demand,
) -> str:
    """Add a level's streams to the demand, or give the reason why its delays have no bound."""
    for task in level:
        if isinstance(task.period, str):
            return task.period
        streams[task] = Stream(task.cost, task.period, task.jitter)
        demand.add(streams[task])
    # An immediate reply to a flow of this level or above has its cause within the same busy
    # period, so it is counted by the samples and its own jitter drops out.
    for task in level:
        for reply in (task, *replies.get(task, ())):
            if not reply.pause and reply in streams and reply.leader in streams:
                stream = streams[reply]
                if stream.jitter > streams[reply.leader].jitter:
                    demand.add(stream._replace(cost=-stream.cost))
                    streams[reply] = stream._replace(jitter=streams[reply.leader].jitter)
                    demand.add(streams[reply])
    return "overload" if demand.load >= FULL else ""


def _response(task: FrameStream, own: Stream, demand: Demand, blocking: int, busy: int) -> int:
    instances = 1 + (busy + own.jitter) // own.period
    if instances > MOST_INSTANCES:
        return busy
    return task.tail + max(
        [
            min(demand.solve(blocking + (earlier + 1) * task.cost - task.last, (own,)), busy)
            - max(earlier * own.period - own.jitter, 0)
            for earlier in range(instances)
        ]
    )


def _exchange(
    reply: FrameStream, own: tuple[Stream, ...], demand: Demand, blocking: int, busy: int
) -> int | None:
    """A bound on a sample and its reply together, in which others interfere once and not twice.

    The pause counts as work, and so does a lower frame that starts in it. The exchange is then
    one job at the lower of its two ranks, and each such job of a busy period is examined.
    """
    leader = reply.leader
    assert leader is not None and isinstance(leader.period, int)
    period, jitter = leader.period, leader.jitter
    cost = leader.cost + reply.cost + (reply.pause and reply.pause + blocking)
    fallback, worst = None if reply.pause else busy, 0
    for jobs in range(1, MOST_EXCHANGES + 1):
        work, next_release = blocking + jobs * cost, jobs * period - jitter
        end = demand.solve(work - reply.last, own) + reply.tail
        if end > next_release:  # the next sample could get in this exchange's way
            break
        worst = max(worst, end - max(next_release - period, 0))
        if (not reply.pause and busy <= next_release) or demand.solve(work, own) <= next_release:
            return min(worst, fallback or worst)
    return fallback
