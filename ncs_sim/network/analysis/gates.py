"""Response times at a port with the time-aware gates of IEEE 802.1Qbv. Times are in ticks.

A class is served only in its windows. Another class matters only if its gate is open at the same
time: a higher one then brings work, and a lower one may have begun a frame.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from math import lcm
from typing import NamedTuple

from ncs_sim.core.clock import to_ticks
from ncs_sim.network.analysis.demand import FULL, LONGEST, Demand, Server
from ncs_sim.network.analysis.phases import DelayTable, Step
from ncs_sim.network.analysis.stages import Stage
from ncs_sim.network.media.gates import Gate

MOST_BACKLOGS = 32  # lengths of the busy period so far that are examined one by one
MOST_WINDOWS = 64  # further ones are left unused, which is sound


class _Window(NamedTuple):
    start: int
    end: int
    passed: int  # the work that it is sure to do if that is not all the work


class _Service:
    """What the gate of one class is sure to do. Without `windows` it is always open."""

    def __init__(self, cycle: int, windows: list[_Window], blocking: int) -> None:
        self.cycle, self.windows, self._blocking = cycle, windows, blocking
        self.capacity = sum(window.passed for window in windows) or cycle
        self.timetable = cache(self._timetable)

    def _timetable(self, work: int) -> DelayTable:
        """When `work` is done that is there from some time on. What remains of the present window
        counts only if it holds all of it."""
        steps = []
        for position, window in enumerate(self.windows):
            too_late = max(window.end - self._blocking - work, window.start) + 1
            steps.append(Step(too_late, self._finish(position + 1, work)))
        return DelayTable.of(self._blocking + work, self.cycle, steps)

    def _finish(self, position: int, work: int) -> int:
        longest = max(window.end - window.start for window in self.windows)
        skipped = max((work - longest) // self.capacity - 1, 0)
        work, position = work - skipped * self.capacity, position + skipped * len(self.windows)
        while True:
            cycles, index = divmod(position, len(self.windows))
            window = self.windows[index]
            if (end := window.start + self._blocking + work) <= window.end:
                return cycles * self.cycle + end
            work, position = work - window.passed, position + 1

    def server(self) -> Server:
        lag = 2 * self.cycle + self._blocking
        return Server(lambda work: self.timetable(work).worst, self.cycle / self.capacity, lag)


def analyse_gated(classes: dict[int, list[Stage]], gates: Sequence[Gate], name: str) -> None:
    """`classes` come in order of priority, so that each finds the responses of those above it."""
    for priority, own in classes.items():
        together = {other for gate in gates if priority in gate.open for other in gate.open}
        rivals = [stage for other in sorted(together) for stage in classes.get(other, ())]
        found = _timetable(own, rivals, gates, f"{name} at priority {priority}")
        for stage in own:
            stage.response = found if isinstance(found, str) else found.worst
            stage.timetable = None if isinstance(found, str) else found


def _timetable(
    own: list[Stage], rivals: list[Stage], gates: Sequence[Gate], name: str
) -> DelayTable | str:
    priority = own[0].rank
    higher = [stage for stage in rivals if stage.rank < priority]
    for unknown in (*(stage.period for stage in own), *(stage.response for stage in higher)):
        if isinstance(unknown, str):
            return unknown
    blocking = max((stage.cost for stage in rivals if stage.rank > priority), default=0)
    service = _service(gates, priority, [stage.cost for stage in own], blocking, bool(higher))
    if service is None:
        return f"no window of {name} is sure to hold a frame after one of a lower priority"
    everything, arrivals, ahead = Demand(service.server()), Demand(Server()), Demand(Server())
    for stage in own:
        everything.add_stage(stage, stage.cost)
        arrivals.add_stage(stage, stage.cost)
    for stage in higher:  # these may have piled up behind their own gate
        assert isinstance(stage.response, int)
        everything.add_stage(stage, stage.cost, stage.response)
        ahead.add_stage(stage, stage.cost, stage.response)
    if everything.load < FULL:
        horizon = everything.solve(0)
    else:
        horizon = LONGEST + 1 if higher else _repeats_after(own, service)
    if horizon > LONGEST:
        share = f"{100 * everything.load:.0f} %"
        return f"overload: at worst, the flows ask for {share} of what the gates give {name}"
    # A frame that comes `age` into a busy period waits for all that has come since it began.
    wait, steps, interference = 0, [], ahead.within(horizon)
    for age, until in _backlogs(own, horizon):
        table = service.timetable(arrivals.within(until) + interference)
        wait = max(wait, table.wait - age)
        steps += [Step(begin + age, end) for begin, end in table.steps]
    return DelayTable.of(wait, service.cycle, steps)


def _service(
    gates: Sequence[Gate], priority: int, frames: list[int], blocking: int, shared: bool
) -> _Service | None:
    cycle, longest, shortest = 0, max(frames), min(frames)
    spans: list[list[int]] = []
    for gate in gates:
        start, cycle = cycle, cycle + to_ticks(gate.duration)
        if priority in gate.open and spans and spans[-1][1] == start:
            spans[-1][1] = cycle
        elif priority in gate.open:
            spans.append([start, cycle])
    if spans == [[0, cycle]]:
        return _Service(cycle, [], blocking)
    if spans[0][0] == 0 and spans[-1][1] == cycle:
        spans[-1][1] += spans.pop(0)[1]
    windows = []
    for start, end in spans:
        if (room := end - start - blocking) >= longest:
            # The port stays busy for as long as the longest frame would fit.
            passed = room - longest + 1
            if not shared:
                passed = room // longest * longest if shortest == longest else max(passed, shortest)
            windows.append(_Window(start, end, passed))
    windows = sorted(sorted(windows, key=lambda window: -window.passed)[:MOST_WINDOWS])
    return _Service(cycle, windows, blocking) if windows else None


def _repeats_after(own: list[Stage], service: _Service) -> int:
    """Windows that are exactly full need never fall idle, but the backlog repeats. Gives an age
    past which it shows nothing new, or more than LONGEST."""
    periods = [stage.period for stage in own if isinstance(stage.period, int)]
    common = lcm(service.cycle, *periods)
    work = sum(common // period * stage.cost for period, stage in zip(periods, own, strict=True))
    if work > common // service.cycle * service.capacity or any(stage.recorded for stage in own):
        return LONGEST + 1
    longest = max((window.end - window.start for window in service.windows), default=0)
    return (longest // work + 2) * common


def _backlogs(own: list[Stage], horizon: int) -> Iterator[tuple[int, int]]:
    """Stretches of a busy period, by first and last age, in each of which no more work comes."""
    ages = {0}
    for stage in own:
        assert isinstance(stage.period, int)
        ages.update(range(-stage.jitter % stage.period, horizon + 1, stage.period)[:MOST_BACKLOGS])
        if len(ages) >= MOST_BACKLOGS or stage.recorded is not None:
            ages = {horizon * part // MOST_BACKLOGS for part in range(MOST_BACKLOGS)}
            break
    firsts = sorted(ages)
    return zip(firsts, [*(age - 1 for age in firsts[1:]), horizon], strict=True)
