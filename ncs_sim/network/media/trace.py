"""`trace`: delays and losses that were measured on a real network, played from a CSV file."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import cycle, pairwise
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from ncs_sim.core import limits
from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import under
from ncs_sim.core.settings import File
from ncs_sim.core.spreadsheet import read_sheet
from ncs_sim.network.media.direct import Direct
from ncs_sim.network.medium import Access
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire


class _Measurements(NamedTuple):
    delays: tuple[int | None, ...]
    skipped_line: int | None  # the first between two rows
    wordy_line: int | None  # the first or last row, if it is a loss with no digit in any column


class Trace(Direct):
    """A measured channel. Example: `{"kind": "trace", "file": "ping.csv"}`."""

    kind: Literal["trace"] = "trace"
    """Each packet, of whichever flow, takes the file's next row. At its end the file repeats."""
    file: File
    """A CSV table with a column `delay` in seconds, which is empty for a packet that was lost."""

    @model_validator(mode="after")
    def _readable(self) -> Self:
        self.delays  # noqa: B018
        return self

    @property
    def delays(self) -> tuple[int | None, ...]:
        """Each row's ticks, or None for a loss."""
        return self._measurements.delays

    @cached_property
    def _measurements(self) -> _Measurements:
        with under("file"):
            sheet = read_sheet(self.file, wanted=("delay",))
            column = sheet.column("delay")
            seconds = sheet.seconds(column).tolist()
            for row, delay in enumerate(seconds):
                if delay < 0:
                    problem = "which is negative; give 0 or more, or leave it empty for a loss"
                    raise sheet.fault(row, column, problem)
                if delay > limits.SECONDS:
                    problem = f"which is past the limit of {limits.SECONDS:,} s; give less"
                    raise sheet.fault(row, column, problem)
        ends = (0, len(seconds) - 1) if len(sheet.rows[0]) > 1 else ()
        wordy = (k for k in ends if not any(map(str.isdigit, "".join(sheet.rows[k]))))
        return _Measurements(
            tuple(None if math.isnan(delay) else to_ticks(delay) for delay in seconds),
            next((a + 1 for a, b in pairwise(sheet.lines) if b > a + 1), None),
            next((sheet.lines[k] for k in wordy), None),
        )

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        (delays, skipped, wordy), name = self._measurements, repr(self.file.name)
        doubts = []
        if skipped:
            doubts.append(
                f"line {skipped} of {name} has no value in any column, so it is skipped; if it is "
                "a lost packet, write nan as its delay"
            )
        if wordy:
            doubts.append(
                f"line {wordy} of {name} holds no number, and counts as a lost packet; if it is a "
                "footer or a row of units, remove it"
            )
        if all(delay is None for delay in delays):
            doubts.append(
                f"the column 'delay' of {name} is empty throughout, so every packet is lost"
            )
        return doubts

    def open(self, wire: Wire) -> Access:
        self.refuse_saturation(wire.flows)
        return _Playback(wire, self.delays)


class _Playback:
    def __init__(self, wire: Wire, delays: tuple[int | None, ...]) -> None:
        self._wire, self._rows = wire, cycle(delays)

    def submit(self, packet: Packet) -> None:
        self._wire.begin(packet)
        if (delay := next(self._rows)) is None:
            self._wire.drop(packet, "lost")
        else:
            self._wire.deliver(packet, delay)
