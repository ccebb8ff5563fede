"""When background packets are released. Times are in ticks."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, takewhile
from math import ceil, log1p
from typing import NamedTuple, Protocol

import numpy as np

from ncs_sim.core.clock import SAMPLE, Alarm, Clock, Process
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.pace import Pace, Releases
from ncs_sim.network.packets import Flow, Packet

_LEAST_BATCH, _BATCH_A_SOURCE = 2048, 8  # releases


class Outlet(Protocol):
    """Where sources put their packets."""

    @property
    def clock(self) -> Clock: ...
    def send(self, flow: Flow, payload: bytes | None, /) -> None: ...
    def draws(self, purpose: str, /) -> Mapping[Flow, Callable[[], float]]: ...


class Release(NamedTuple):
    time: int
    flow: Flow
    data: bytes | None


@dataclass(slots=True)
class Cyclic:
    flow: Flow
    period: int
    data: bytes | None = None
    phase: int = 0

    def paces(self) -> dict[Flow, Pace | str]:
        return {self.flow: Pace(self.period)}

    def payloads(self, flow: Flow, most: int) -> list[bytes]:
        return [] if self.data is None else [self.data]

    def first(self, outlet: Outlet, offset: int) -> int:
        return offset + self.phase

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

    def payloads(self, flow: Flow, most: int) -> list[bytes]:
        return [] if self.data is None else [self.data]

    def first(self, outlet: Outlet, offset: int) -> int:
        self._draw = outlet.draws("arrivals")[self.flow]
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

    def start(self, outlet: Outlet, offset: int, stop: int) -> None:
        self._outlet, self._stop = outlet, stop
        self._send_in(offset)

    def paces(self) -> dict[Flow, Pace | str]:
        return {self._flow: f"the saturated traffic {self._flow.owner!r}"}

    def payloads(self, flow: Flow, most: int) -> list[bytes]:
        return [] if self._data is None else [self._data]

    def _on_release(self, packet: Packet, after: int) -> None:
        if packet.number > self._newest:  # a packet that takes several hops is released twice
            if not after and packet.queued == self._outlet.clock.now:
                raise ScenarioError(
                    "a saturated source sends infinitely fast here; let frames take time",
                    f"{self._flow.key}.kind",
                )
            self._newest = packet.number
            self._send_in(after)

    def _send_in(self, ticks: int) -> None:
        if self._outlet.clock.now + ticks < self._stop:
            Alarm(self._outlet.clock, ticks, SAMPLE, self._send)

    def _send(self, _: Alarm) -> None:
        self._outlet.send(self._flow, self._data)


@dataclass
class Replay:
    """A log. `flows` are in the order of its kinds, and `data` in that of its releases."""

    flows: list[Flow]
    releases: Releases
    data: Sequence[bytes]
    repeat: bool

    def start(self, outlet: Outlet, offset: int, stop: int) -> None:
        times, kinds = self.releases.times.data, self.releases.kinds.data
        releases = (
            Release(offset + begin + time, self.flows[kind], data)
            for begin in (count(0, self.releases.cycle) if self.repeat else (0,))
            for time, kind, data in zip(times, kinds, self.data, strict=True)
        )
        outlet.clock.process(_play(outlet, takewhile(lambda due: due.time < stop, releases)))

    def paces(self) -> dict[Flow, Pace | str]:
        return dict(zip(self.flows, self.releases.paces(self.repeat), strict=True))

    def payloads(self, flow: Flow, most: int) -> list[bytes]:
        rows = np.flatnonzero(self.releases.kinds == self.flows.index(flow))
        return [self.data[row] for row in rows[:: -(-len(rows) // most)]]


Source = Cyclic | Memoryless | Greedy | Replay
"""Its `paces` give each flow's pace, or in words what it is that has none. Its `payloads` are at
`most` so many of a flow's, or none if they are random."""


def start_sources(outlet: Outlet, sources: Iterable[tuple[Source, int, int]]) -> None:
    """Have each source send from its offset until its stop."""
    clocked = []
    for source, offset, stop in sources:
        if isinstance(source, Greedy | Replay):
            source.start(outlet, offset, stop)
        elif (due := source.first(outlet, offset)) < stop:
            clocked.append((source, due, stop))
    if clocked:
        releases = chain.from_iterable(_batches(*zip(*clocked, strict=True)))
        outlet.clock.process(_play(outlet, releases))


def _play(outlet: Outlet, releases: Iterator[Release]) -> Process:
    """Wait for each release, and send it."""
    reached = -1
    for time, flow, data in releases:
        if time > reached:
            yield outlet.clock.at(reached := time, SAMPLE)
        outlet.send(flow, data)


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
        yield map(Release, np.asarray(times)[order].tolist(), flows[whose], data[whose])
