"""FlexRay and TSCH, where each flow has turns of its own in a cycle. Times are in ticks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ncs_sim.network.analysis.bookings import BookedLoad
from ncs_sim.network.analysis.phases import DelayTable, Step
from ncs_sim.network.analysis.stages import Resource, Stage, Uncontended
from ncs_sim.network.media.flexray import FlexRay
from ncs_sim.network.media.flexray_cycle import Cycle
from ncs_sim.network.media.tsch import Tsch
from ncs_sim.network.packets import Flow
from ncs_sim.network.turns import Turns

MOST_STEPS = 2048  # packets of a busy period × turns of a cycle
MOST_CYCLES = 256  # for which a dynamic frame is followed


def flexray_queues(flexray: FlexRay, flows: list[Flow], _: BookedLoad) -> Iterator[Resource]:
    cycle = flexray.timetable(flows)
    for flow, turns in cycle.static.items():
        yield _OwnTurns([Stage.whole(flow, 0, cycle.static_timing.arrives)], turns, attempts=1)
    slots = sorted(cycle.dynamic.items(), key=lambda item: item[1].position)
    yield _DynamicSegment(
        [Stage.whole(flow, 0, slot.timing.arrives) for flow, slot in slots], cycle
    )


def tsch_queues(tsch: Tsch, flows: list[Flow], _: BookedLoad) -> Iterator[Resource]:
    frame = tsch.timetable(flows)
    for flow, turns in frame.dedicated.items():
        yield _OwnTurns([Stage.whole(flow, 0, tsch.arrival_time(flow))], turns, tsch.attempts(flow))
    reason = "in a shared cell a packet can collide every time"
    yield Uncontended([Stage.fixed(flow, reason) for flow in frame.shared])


class _OwnTurns(NamedTuple):
    """One flow, whose packets each take up to `attempts` of its turns."""

    stages: list[Stage]
    turns: Turns
    attempts: int

    def analyse(self) -> None:
        (stage,), turns = self.stages, self.turns
        stage.spacing = min(turns.start(n + 1) - start for n, start in enumerate(turns.starts))
        if isinstance(stage.period, str):
            stage.response = stage.period
            return
        found = _served(stage, turns, stage.tail, lambda packets: packets * self.attempts, True)
        load = self.attempts * turns.period / len(turns.starts) / stage.period
        if found is None and load <= 1:
            backlog = stage.bunching // stage.period + len(turns.starts) + 1
            found = DelayTable(turns.span(backlog * self.attempts) + stage.tail)
        assert stage.flow is not None
        overload = (
            f"overload: at worst, {stage.flow.name!r} asks for {100 * load:.0f} % of its slots"
        )
        stage.timetable, stage.response = found, overload if found is None else found.worst


def _served(
    stage: Stage, turns: Turns, tail: int, needed: Callable[[int], int | None], evenly: bool
) -> DelayTable | None:
    """The timetable of a flow whose first k packets of a busy period take `needed(k)` turns.

    If they take them `evenly`, a queue that never runs empty is bounded too, once it stops growing.
    """
    count, steps = len(turns.starts), list[Step]()
    for earlier in range(MOST_STEPS // count):
        age, taken = stage.earliest_release(earlier), needed(earlier + 1)
        if taken is None:
            return None
        # A packet that just misses a turn is the worst case.
        steps += [
            Step(start + 1 + age, turns.start(number + taken) + tail)
            for number, start in enumerate(turns.starts)
        ]
        following = stage.earliest_release(earlier + 1)
        done = following >= turns.span(taken)
        if evenly and earlier + 1 >= count:
            stride = following - stage.earliest_release(earlier + 1 - count)
            done = done or stride >= taken // (earlier + 1) * turns.period
        if done:
            return DelayTable.of(stage.fastest, turns.period, steps)
    return None


class _DynamicSegment(NamedTuple):
    """`stages` come in order of id. Each frame pushes all later ones, perhaps out of the cycle."""

    stages: list[Stage]
    cycle: Cycle

    def analyse(self) -> None:
        earlier: list[tuple[Stage, int]] = []  # each with the minislots by which it pushes
        most = 0
        for stage in self.stages:
            assert stage.flow is not None
            slot = self.cycle.dynamic[stage.flow]
            found = (
                stage.period if isinstance(stage.period, str) else self._bound(stage, earlier, most)
            )
            stage.timetable = None if isinstance(found, str) else found
            stage.response = found if isinstance(found, str) else found.worst
            earlier.append((stage, slot.minislots - 1))
            most += slot.minislots - 1

    def _bound(self, stage: Stage, earlier: list[tuple[Stage, int]], most: int) -> DelayTable | str:
        assert stage.flow is not None
        cycle, slot = self.cycle, self.cycle.dynamic[stage.flow]
        turns = Turns(cycle.length, (cycle.dynamic_start + slot.position * cycle.minislot,))
        too_far = slot.latest - slot.position  # the push that costs it a cycle
        tail = min(most, too_far - 1) * cycle.minislot + stage.tail

        def needed(packets: int) -> int | None:
            cycles = packets
            while most >= too_far and cycles <= MOST_CYCLES:
                pushes = sum(min(p, too_far) * self._frames(s, cycles) for s, p in earlier)
                if packets + pushes // too_far <= cycles:
                    return cycles
                cycles = packets + pushes // too_far
            return packets if most < too_far else None

        found = _served(stage, turns, tail, needed, evenly=most < too_far)
        if found is not None:
            return found
        name = stage.flow.name
        if most < too_far:
            return f"overload: {name!r} can send more than the one frame a cycle that its id has"
        return f"frames with lower ids can push {name!r} out of the dynamic segment again and again"

    def _frames(self, stage: Stage, cycles: int) -> int:
        """The most that a flow sends in so many cycles in a row."""
        if isinstance(stage.period, str) or isinstance(stage.response, str):
            return cycles
        window = (cycles - 1) * self.cycle.length + stage.response - stage.fastest
        # Its frame's place in the first and in the last of the cycles can differ.
        window += self.cycle.minislots * self.cycle.minislot
        return min(cycles, 1 + (window + stage.bunching) // stage.period)
