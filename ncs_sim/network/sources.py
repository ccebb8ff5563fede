"""When background packets are released. Times are in ticks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, Protocol

from ncs_sim.core.clock import SAMPLE, TICKS_PER_SECOND, Alarm
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire

Release = tuple[int, Flow, bytes | None]


class Pace(NamedTuple):
    """Any window of length w holds at most 1 + (w + jitter) // period releases."""

    period: int
    jitter: int = 0


class Source(Protocol):
    def start(self, wire: Wire, offset: int, stop: int) -> None: ...

    def paces(self) -> dict[Flow, Pace | str]:
        """Each flow's pace, or in words what it is that has none."""
        ...


def _play(wire: Wire, releases: Iterator[Release], offset: int, stop: int) -> None:
    clock = wire.clock

    def release(alarm: Alarm) -> None:
        wire.send(*alarm._value)
        await_next()

    def await_next() -> None:
        due = next(releases, None)
        if due is not None and offset + due[0] < stop:
            Alarm(clock, offset + due[0] - clock._now, SAMPLE, release, due[1:])

    await_next()


@dataclass
class Cyclic:
    flow: Flow
    period: int
    data: bytes | None = None

    def start(self, wire: Wire, offset: int, stop: int) -> None:
        _play(wire, ((time, self.flow, self.data) for time in count(0, self.period)), offset, stop)

    def paces(self) -> dict[Flow, Pace | str]:
        return {self.flow: Pace(self.period)}


@dataclass
class Memoryless:
    flow: Flow
    rate: float  # packets a second
    data: bytes | None

    def start(self, wire: Wire, offset: int, stop: int) -> None:
        def releases() -> Iterator[Release]:
            draw, time = wire.draws("arrivals")[self.flow], 0
            while True:
                time += round(min(-math.log1p(-draw()) / self.rate * TICKS_PER_SECOND, 2 * stop))
                yield time, self.flow, self.data

        _play(wire, releases(), offset, stop)

    def paces(self) -> dict[Flow, Pace | str]:
        return {self.flow: f"the Poisson traffic {self.flow.owner!r}"}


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
            (begin + time, self.flows[kind], data)
            for begin in (count(0, self.cycle) if self.repeat else (0,))
            for time, kind, data in zip(self.times, self.kinds, self.data, strict=True)
        )
        _play(wire, releases, offset, stop)

    def paces(self) -> dict[Flow, Pace | str]:
        return dict(zip(self.flows, self.fitted, strict=True))
