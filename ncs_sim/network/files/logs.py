"""A recorded CAN log, played back as traffic."""

from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import BeforeValidator

from ncs_sim.core import limits
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import File
from ncs_sim.network.files.cache import parsed
from ncs_sim.network.files.log_formats import read_frames
from ncs_sim.network.medium import MICROSECOND
from ncs_sim.network.sources import Pace, Replay, Source
from ncs_sim.network.traffic import Background


class Shape(NamedTuple):
    """Frames of one shape make one flow."""

    id: int
    extended: bool
    size: int
    fd: bool
    rate_switch: bool


class Recording(NamedTuple):
    shapes: list[Shape]
    times: Sequence[int]  # ticks from the first frame, rising
    kinds: Sequence[int]  # positions in `shapes`
    data: list[bytes]
    cycle: int  # the ticks from first to last frame, and one mean gap
    paces: list[Pace]


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


class LogTraffic(Background):
    """Each frame is released at its logged time, counted so that the first is at `offset`."""

    kind: Literal["log"] = "log"
    file: File
    channel: Annotated[str, BeforeValidator(_as_text)] | None = None
    repeat: bool = False

    def _recording(self) -> Recording:
        return parsed(self.file, read_log, self.channel)

    def sources(self) -> Iterator[Source]:
        shapes, times, kinds, data, cycle, paces = self._recording()
        if self.repeat and not times[-1]:
            raise ScenarioError("the log takes no time, so it cannot repeat; set false", "repeat")
        flows, seen = [], Counter[str]()
        for identifier, extended, size, fd, rate_switch in shapes:
            name = f"{self.name}/0x{identifier:0{8 if extended else 3}X}"
            seen[name] += 1
            name += f"-{seen[name]}" if seen[name] > 1 else ""
            form = {"extended": extended, "fd": fd, "rate_switch": rate_switch}
            flows.append(self._flow(self.name, name, size, id=identifier, **form))
        yield Replay(flows, times, kinds, data, cycle, self.repeat, paces)

    def packets_in(self, seconds: float) -> float:
        recording = self._recording()
        plays = seconds / to_seconds(recording.cycle) if recording.times[-1] else 1
        return len(recording.times) * (plays if self.repeat else min(plays, 1))

    def remarks(self, seconds: float | None) -> list[str]:
        length = to_seconds(self._recording().cycle)
        if self.repeat or seconds is None or seconds <= 1.1 * length:
            return []
        return [f"the log ends after {length:.3g} s of {seconds:g} s; repeat = true plays it again"]


def read_log(content: bytes, channel: str | None) -> Recording:
    shapes: dict[Shape, int] = {}
    buses: dict[str, None] = {}
    stamps, kinds, data = array("d"), array("I"), []
    for frame, bus in read_frames(content):
        buses[bus] = None
        if channel not in (None, bus):
            continue
        payload = bytes(frame.data or b"")
        shape = Shape(
            frame.arbitration_id,
            frame.is_extended_id,
            len(payload),
            frame.is_fd,
            frame.is_fd and frame.bitrate_switch,
        )
        stamps.append(frame.timestamp)
        kinds.append(shapes.setdefault(shape, len(shapes)))
        data.append(payload)
        if len(shapes) > limits.LOOPS:
            raise ScenarioError(f"the ids are past the limit of {limits.LOOPS:,}; filter the log")
    if not buses:
        raise ScenarioError("there is no CAN frame; give a log that has some")
    if not stamps:
        raise ScenarioError(
            f"no bus is {shown(channel)}; {suggest(channel or '', buses)}", "channel"
        )
    if channel is None and len(buses) > 1:
        raise ScenarioError(f"there are several buses; name one. {suggest('', buses)}", "channel")
    for shape in shapes:
        _check(shape)

    order, first = sorted(range(len(stamps)), key=stamps.__getitem__), min(stamps)
    if not all(stamp - first <= limits.SECONDS for stamp in stamps):
        raise ScenarioError(f"the times span more than {limits.SECONDS:,} s; use a shorter log")
    # Whole microseconds, because a float counted from 1970 is good to only a quarter of one.
    times = array("q", (round((stamps[k] - first) * 1e6) * MICROSECOND for k in order))
    kinds = array("I", (kinds[k] for k in order))
    cycle = times[-1] + max(times[-1] // max(len(times) - 1, 1), 1)
    paces = _fit(times, kinds, len(shapes), cycle if times[-1] else limits.SECONDS * 10**12)
    return Recording(list(shapes), times, kinds, [data[k] for k in order], cycle, paces)


def _check(shape: Shape) -> None:
    if not 0 <= shape.id < 1 << (29 if shape.extended else 11):
        raise ScenarioError(f"{shape.id:#x} is no CAN id; correct or remove its frames")
    if shape.size > (64 if shape.fd else 8):
        raise ScenarioError(
            f"a frame with the id {shape.id:#x} has {shape.size} bytes, too many; remove it"
        )


def _fit(times: Sequence[int], kinds: Sequence[int], flows: int, cycle: int) -> list[Pace]:
    """Each flow's mean period, and the spread of its releases about that grid."""
    releases: list[array[int]] = [array("q") for _ in range(flows)]
    for time, kind in zip(times, kinds, strict=True):
        releases[kind].append(time)
    paces = []
    for own in releases:
        period = max(cycle // len(own), 1)
        lateness = [time - number * period for number, time in enumerate(own)]
        paces.append(Pace(period, max(lateness) - min(lateness)))
    return paces
