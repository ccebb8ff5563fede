"""Response times under fixed priorities.

This is the analysis of Davis, Burns, Bril and Lukkien (2007), for any server, with a second bound
that takes a sample and its reply as one exchange. A stage whose `last` and `blocking` are 0 can be
preempted at any time, as on a processor. Times are in ticks.
"""

from itertools import groupby
from typing import NamedTuple

from ncs_sim.network.analysis.demand import FULL, LONGEST, Demand, Server, Stream
from ncs_sim.network.analysis.stages import Stage

MOST_INSTANCES = 64  # past this many in a busy period, its whole length is the bound
MOST_EXCHANGES = 8
# Large systems trade about 2 % of tightness for time. Past the first EXACT_TASKS, neighbouring
# ranks count as equal, and flows that share their rank with others are bounded all at once.
EXACT_TASKS, BAND = 200, 0.02
LOGGED_FRAMES = 8_000_000  # a long log's ranks are merged until levels × frames is below this


class PriorityQueue(NamedTuple):
    """Stages that share a server, and go in order of rank."""

    stages: list[Stage]
    server: Server
    name: str  # what is overloaded, if it is

    def analyse(self) -> None:
        only = self.stages[0]
        if len(self.stages) == 1 and only.handover is not None and isinstance(only.period, int):
            only.response = only.handover + only.tail
            return
        levels = _levels(sorted(self.stages, key=lambda stage: stage.rank))
        blocking, blockings = 0, []
        for level in reversed(levels):
            blockings.append(blocking)
            blocking = max(blocking, *[stage.blocking for stage in level])
        admitted, reason = LevelDemand(self.stages, self.server), ""
        for level, blocking in zip(levels, reversed(blockings), strict=True):
            reason = reason or next((s.period for s in level if isinstance(s.period, str)), "")
            if not reason:
                admitted.admit(level)
                reason = "" if admitted.bound(level, blocking) else self._overload()
            for stage in level if reason else ():
                stage.response = reason

    def _overload(self) -> str:
        demand = Demand(self.server)
        for stage in self.stages:
            if isinstance(stage.period, int):
                demand.add_stage(stage, stage.cost)
        askers = "the tasks" if self.stages[0].flow is None else "the flows"
        askers += " and the loops' bookings" if self.server.booked else ""
        return f"overload: at worst, {askers} ask for {100 * demand.load:.0f} % of {self.name}"


def _levels(stages: list[Stage]) -> list[list[Stage]]:
    levels: list[list[Stage]] = []
    seen = 0
    for _, equals in groupby(stages, key=lambda stage: stage.rank):
        level = list(equals)
        banded = seen > EXACT_TASKS and len(levels[-1]) <= BAND * seen
        if not (banded or (levels and _in_one_long_log(levels[-1], level))):
            levels.append([])
        levels[-1] += level
        seen += len(level)
    return levels


def _in_one_long_log(above: list[Stage], level: list[Stage]) -> bool:
    if level[0].recorded is None or above[-1].recorded is None:
        return False
    releases = level[0].recorded.releases
    return len(above) < len(releases.by_kind) * len(releases.times) // LOGGED_FRAMES


class LevelDemand:
    """Goes through the levels from the highest down, and adds each to the demand."""

    def __init__(self, stages: list[Stage], server: Server) -> None:
        self._server, self._demand = server, Demand(server)
        self._streams: dict[Stage, Stream] = {}
        self._replies: dict[Stage, list[Stage]] = {}
        for stage in sorted(stages, key=lambda stage: stage.rank):
            stage.exchange = None
            if stage.leader is not None:
                self._replies.setdefault(stage.leader, []).append(stage)

    def bound(self, level: list[Stage], blocking: int) -> bool:
        """Set the responses of stages that come last of those admitted, unless overloaded."""
        demand, streams = self._demand, self._streams
        # Only preemptive jobs can use a server to the full and still end their busy period.
        if demand.load >= (1 + 1e-8 if self._server.grace < 0 else FULL):
            return False
        busy = demand.solve(blocking)
        if busy > LONGEST and demand.load >= FULL:
            return False
        crowded = len(streams) > EXACT_TASKS and len(level) > 1
        most = min(busy, demand.burst) if self._server.in_order else busy
        for stage in level:
            singly = not crowded and stage in streams
            own = _response(stage, streams[stage], demand, blocking, busy) if singly else most
            stage.response = min(own, most)
        pairs = [reply for stage in level for reply in self._replies.get(stage, ())] + level
        for reply in dict.fromkeys(pairs):
            if reply in streams and reply.leader in streams and reply.leader.leader is None:
                # Counting a loop's own frames twice lets a crowd share one equation.
                without = () if crowded else (streams[reply.leader], streams[reply])
                reply.exchange = _exchange(reply, without, demand, blocking, busy)
        return True

    def admit(self, level: list[Stage]) -> None:
        demand, streams = self._demand, self._streams
        for stage in level:
            assert isinstance(stage.period, int)
            demand.add_stage(stage, stage.cost)
            if stage.recorded is None:
                streams[stage] = Stream(stage.cost, stage.period, stage.jitter)
        # An immediate reply to a flow of this level or above has its cause within the same busy
        # period, so it is counted by the samples and its own jitter drops out.
        for stage in level:
            for reply in (stage, *self._replies.get(stage, ())):
                if not reply.pause.most and reply in streams and reply.leader in streams:
                    stream = streams[reply]
                    if stream.jitter > streams[reply.leader].jitter:
                        demand.add(stream._replace(cost=-stream.cost))
                        streams[reply] = stream._replace(jitter=streams[reply.leader].jitter)
                        demand.add(streams[reply])


def _response(stage: Stage, own: Stream, demand: Demand, blocking: int, busy: int) -> int:
    instances = 1 + (busy + own.jitter) // own.period
    if instances > MOST_INSTANCES:
        return busy
    return stage.tail + max(
        [
            min(demand.solve(blocking + (earlier + 1) * stage.cost - stage.last, (own,)), busy)
            - max(earlier * own.period - own.jitter, 0)
            for earlier in range(instances)
        ]
    )


def _exchange(
    reply: Stage, own: tuple[Stream, ...], demand: Demand, blocking: int, busy: int
) -> int | None:
    """A bound on a sample and its reply together, in which others interfere once and not twice.

    The pause counts as work, and so does a lower frame that starts in it. The exchange is then
    one job at the lower of its two ranks, and each such job of a busy period is examined.
    """
    leader = reply.leader
    assert leader is not None and isinstance(leader.period, int)
    period, jitter, pause = leader.period, leader.jitter, reply.pause.most
    cost = leader.cost + reply.cost + (pause and pause + blocking)
    fallback, worst = None if pause else busy, 0
    for jobs in range(1, MOST_EXCHANGES + 1):
        work, next_release = blocking + jobs * cost, jobs * period - jitter
        end = demand.solve(work - reply.last, own) + reply.tail
        if end > next_release:  # the next sample could get in this exchange's way
            break
        worst = max(worst, end - max(next_release - period, 0))
        if (not pause and busy <= next_release) or demand.solve(work, own) <= next_release:
            return min(worst, fallback or worst)
    return fallback
