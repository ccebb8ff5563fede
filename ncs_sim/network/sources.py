"""When background packets are released. Times are in ticks."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, takewhile
from math import ceil, log1p
from typing import NamedTuple

import numpy as np

from ncs_sim.core.clock import SAMPLE, Alarm
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire

Release = tuple[int, Flow, bytes | None]

_LEAST_BATCH, _BATCH_A_SOURCE = 2048, 8  # releases


class Pace(NamedTuple):
    """Any window of length w holds at most 1 + (w + jitter) // period releases."""

    period: int
    jitter: int = 0


@dataclass(slots=True)
class Cyclic:
    flow: Flow
    period: int
    data: bytes | None = None

    def paces(self) -> dict[Flow, Pace | str]:
        return {self.flow: Pace(self.period)}

    def first(self, wire: Wire, offset: int) -> int:
        return offset

    def fill(self, times: "array[int]", due: int, end: int) -> int:
        """Append the releases from the one at `due` until `end`, and give the one after them."""
        times.extend(range(due, end, self.period))
        return times[-1] + self.period


@dataclass(slots=True)
class Memoryless:
    flow: Flow
    period: float  # the mean
    data: bytes | None
    _draw: Callable[[], float] = field(init=False)

    def paces(self) -> dict[Flow, Pace | str]:
        return {self.flow: f"the Poisson traffic {self.flow.owner!r}"}

    def first(self, wire: Wire, offset: int) -> int:
        self._draw = wire.draws("arrivals")[self.flow]
        return offset - round(log1p(-self._draw()) * self.period)

    def fill(self, times: "array[int]", due: int, end: int) -> int:
        draw, period = self._draw, self.period
        while due < end:
            times.append(due)
            due -= round(log1p(-draw()) * period)
        return due


class Greedy:
    """Has the next packet ready in the instant in which the sender is done with the last."""

    def __init__(self, flow: Flow, data: bytes | None) -> None:
        self._flow, self._data = flow, data
        self._newest = 0
        flow.on_release = self._on_release

    def start(self, wire: Wire, offset: int, stop: int) -> None:
        self._wire, self._stop = wire, stop
        self._send_in(offset)

    def paces(self) -> dict[Flow, Pace | str]:
        return {self._flow: f"the saturated traffic {self._flow.owner!r}"}

    def _on_release(self, packet: Packet, after: int) -> None:
        if packet.number > self._newest:  # a packet that takes several hops is released twice
            if not after and packet.queued == self._wire.clock._now:
                raise ScenarioError(
                    "a saturated source sends infinitely fast here; let frames take time",
                    f"{self._flow.key}.kind",
                )
            self._newest = packet.number
            self._send_in(after)

    def _send_in(self, ticks: int) -> None:
        if self._wire.clock.now + ticks < self._stop:
            Alarm(self._wire.clock, ticks, SAMPLE, self._send)

    def _send(self, _: Alarm) -> None:
        self._wire.send(self._flow, self._data)


@dataclass
class Replay:
    """A log: frame k is `data[k]`, released at `times[k]` on `flows[kinds[k]]`."""

    flows: list[Flow]
    times: Sequence[int]
    kinds: Sequence[int]
    data: Sequence[bytes]
    cycle: int
    repeat: bool
    fitted: Sequence[Pace]

    def start(self, wire: Wire, offset: int, stop: int) -> None:
        releases = (
            (offset + begin + time, self.flows[kind], data)
            for begin in (count(0, self.cycle) if self.repeat else (0,))
            for time, kind, data in zip(self.times, self.kinds, self.data, strict=True)
        )
        _play(wire, takewhile(lambda release: release[0] < stop, releases))

    def paces(self) -> dict[Flow, Pace | str]:
        return dict(zip(self.flows, self.fitted, strict=True))


Source = Cyclic | Memoryless | Greedy | Replay
"""Its `paces` give each flow's pace, or in words what it is that has none."""


def start_sources(wire: Wire, sources: Iterable[tuple[Source, int, int]]) -> None:
    """Have each source send from its offset until its stop."""
    clocked = []
    for source, offset, stop in sources:
        if isinstance(source, Greedy | Replay):
            source.start(wire, offset, stop)
        elif (due := source.first(wire, offset)) < stop:
            clocked.append((source, due, stop))
    if clocked:
        _play(wire, chain.from_iterable(_batches(*zip(*clocked, strict=True))))


def _batches(
    sources: Sequence[Cyclic | Memoryless], firsts: Sequence[int], stops: Sequence[int]
) -> Iterator[Iterator[Release]]:
    """All releases in order of time, and then of source.

    Merging them a stretch at a time keeps thousands of sources off the clock's heap.
    """
    due, never = np.array(firsts), max(stops)
    flows = np.array([source.flow for source in sources], dtype=object)
    data = np.array([source.data for source in sources], dtype=object)
    size = max(_LEAST_BATCH, _BATCH_A_SOURCE * len(sources))
    stretch = ceil(size / sum(1 / source.period for source in sources))
    while (begin := int(due.min())) < never:
        end, times, ends = min(begin + stretch, never), array("q"), []
        active = np.flatnonzero(due < end)
        for index, first in zip(active.tolist(), due[active].tolist(), strict=True):
            following = sources[index].fill(times, first, min(end, stops[index]))
            due[index] = following if following < stops[index] else never
            ends.append(len(times))
        order = np.argsort(times, kind="stable")
        whose = np.repeat(active, np.diff(ends, prepend=0))[order]
        yield zip(np.asarray(times)[order].tolist(), flows[whose], data[whose], strict=True)


def _play(wire: Wire, releases: Iterator[Release]) -> None:
    clock, send = wire.clock, wire.send

    def release(alarm: Alarm) -> None:
        now, flow, data = alarm._value
        send(flow, data)
        for due in releases:
            if due[0] > now:
                Alarm(clock, due[0] - now, SAMPLE, release, due)
                return
            send(due[1], due[2])

    if (first := next(releases, None)) is not None:
        Alarm(clock, first[0] - clock.now, SAMPLE, release, first)
