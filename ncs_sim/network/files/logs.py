"""A recorded CAN log, played back as traffic."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import AnyCase
from ncs_sim.network.files.cache import parsed
from ncs_sim.network.files.file_traffic import FileTraffic
from ncs_sim.network.files.recording import LoggedMessage, Recording, Times, read_log
from ncs_sim.network.files.selection import Catalogue
from ncs_sim.network.pace import Releases, rhythm_of
from ncs_sim.network.remarks import some
from ncs_sim.network.sources import Replay, Source
from ncs_sim.network.traffic import TrafficMessage


class LogTraffic(FileTraffic):
    """Releases each frame of a CAN log at its logged time, counted from `offset`.

    The log may come from candump, Vector (ASC, BLF), PEAK (TRC), or be the CSV file of python-can
    or SavvyCAN. For example, `{"kind": "log", "file": "drive.blf", "channel": 1, "repeat": True}`.
    """

    kind: Literal["log"] = "log"
    """Selects this kind of traffic."""
    repeat: bool = False
    """Whether to play the log again, one mean gap after its last frame."""
    times: Annotated[Times, AnyCase] = "auto"
    """What the stamps are: "absolute", "differences" from the line before, or "auto" to tell."""

    def _recording(self) -> Recording:
        whole = parsed(self.file, read_log, self.channel, self.times)
        new = Catalogue(whole.messages).values(self.ids, "ids") if self.ids else {}
        moved = {whole.messages[kind].name: identifier for kind, identifier in new.items()}
        if self.include is not None or self.exclude:
            whole = _narrowed(whole, self.include, self.exclude)
        return _with_ids(whole, moved) if moved else whole

    def sources(self) -> Iterator[Source]:
        recording = self._recording()
        if self.repeat and recording.releases.cycle == 1:
            raise ScenarioError("the log takes no time, so it cannot repeat; set false", "repeat")
        flows = []
        for name, shape in recording.messages:
            flow = self._message_flow(name, shape.id, shape.extended, shape.size)
            flow.fd, flow.remote = shape.fd, shape.remote
            flow.rate_switch = self._switches(shape.rate_switch)
            flows.append(flow)
        yield Replay(flows, recording.releases, recording.data, self.repeat)

    def messages(self) -> list[TrafficMessage]:
        recording, listed = self._recording(), []
        for message, times in zip(recording.messages, recording.releases.by_kind, strict=True):
            rhythm = rhythm_of(times)
            period = rhythm.period if rhythm and rhythm.regular else None
            listed.append(self._listed(message.name, message.id, period))
        return listed

    def packets_in(self, seconds: float) -> float:
        releases = self._recording().releases
        plays = seconds / to_seconds(releases.cycle) if releases.cycle > 1 else 1
        return len(releases.times) * (plays if self.repeat else min(plays, 1))

    def remarks(self, seconds: float | None) -> list[str]:
        recording = self._recording()
        remarks, length = list(recording.remarks), to_seconds(recording.releases.cycle)
        unstated = [name for name, shape in recording.messages if shape.rate_switch is None]
        if unstated and self.rate_switch is None:
            remarks.append(
                f"the frames of {some(unstated)} are CAN FD, and the log does not say whether they "
                "switch their bit rate; they are taken to, so set rate_switch to true or false"
            )
        if not self.repeat and seconds is not None and seconds > 1.1 * length:
            remarks.append(
                f"the log ends after {length:.3g} s of {seconds:g} s; repeat = true plays it again"
            )
        return remarks


def _with_ids(recording: Recording, ids: dict[str, int]) -> Recording:
    messages, holders = [], dict[tuple[int, bool], LoggedMessage]()
    for old in recording.messages:
        shape = old.shape._replace(id=ids.get(old.name, old.id))
        if (holder := holders.setdefault((shape.id, shape.extended), old)).id != old.id:
            raise ScenarioError(
                f"{holder.name} and {old.name} would both have the id {shape.id:#x}; give another",
                "ids",
            )
        messages.append(LoggedMessage(old.name, shape))
    return replace(recording, messages=messages)


@lru_cache(maxsize=4)
def _narrowed(
    whole: Recording, include: tuple[str, ...] | None, exclude: tuple[str, ...]
) -> Recording:
    """The chosen messages, at the times that they have in the whole log."""
    kept, releases = Catalogue(whole.messages).chosen(include, exclude), whole.releases
    rows = np.flatnonzero(np.isin(releases.kinds, kept))
    return Recording(
        [whole.messages[kind] for kind in kept],
        Releases(releases.times[rows], np.searchsorted(kept, releases.kinds[rows]), releases.cycle),
        [whole.data[row] for row in rows.tolist()],
        whole.remarks,
    )
