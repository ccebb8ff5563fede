"""What every log format is read into."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.media.can_frames import EXTENDED_IDS, FD_SIZES, STANDARD_IDS

NO_FRAME = -1


class FrameShape(NamedTuple):
    """Frames of one shape make one flow."""

    id: int
    extended: bool
    size: int
    fd: bool = False
    rate_switch: bool | None = False  # None where the format does not record it
    remote: int | None = None  # the length code of a remote frame


class BadLine(ValueError):
    """A line that cannot be read. Its text gives the cause and the remedy."""


class Entries:
    """A log's events in the file's order. Stamps are in nanoseconds, as the file gives them."""

    def __init__(self) -> None:
        self.stamps, self.lines = array("q"), array("I")
        self.kinds = array("i")  # positions in `shapes`, or NO_FRAME
        self.data: list[bytes] = []
        self.shapes: dict[tuple[str, FrameShape], int] = {}  # each with its bus
        self.errors = Counter[str]()  # error frames, by bus
        self.dropped = 0  # frames that the logger says it missed
        self.differences: bool | None = False  # between stamps; None if the format does not say
        self.line_number, self.line = 0, ""

    def each_line(self, text: str, comments: tuple[str, ...] = ("#", "//", ";")) -> Iterator[str]:
        """The lines without blanks and comments. The one being read is noted, for messages."""
        for self.line_number, found in enumerate(re.finditer(r"^.*", text, re.M), 1):
            self.line = found[0].strip()
            if self.line and not self.line.startswith(comments):
                yield self.line

    def add_frame(self, stamp: int, bus: str, shape: FrameShape, data: bytes = b"") -> None:
        kind = self.shapes.get((bus, shape))
        if kind is None:
            _check(shape)
            kind = self.shapes[bus, shape] = len(self.shapes)
            if kind >= limits.LOOPS:
                raise ScenarioError(
                    f"the ids are past the limit of {limits.LOOPS:,}; filter the log"
                )
        self._add(stamp, kind, data)

    def add_error(self, stamp: int, bus: str) -> None:
        self.errors[bus] += 1
        self.add_event(stamp)

    @property
    def after_error(self) -> bool:
        """In a format that records no other events: whether the last entry was an error frame."""
        return bool(self.kinds) and self.kinds[-1] == NO_FRAME

    def add_event(self, stamp: int) -> None:
        """Something other than a frame, whose time counts where stamps are differences."""
        self._add(stamp, NO_FRAME, b"")

    def _add(self, stamp: int, kind: int, data: bytes) -> None:
        if abs(stamp) >= 1 << 62:
            raise BadLine("its time is out of range; correct it")
        self.stamps.append(stamp)
        self.lines.append(self.line_number)
        self.kinds.append(kind)
        self.data.append(data)


def _check(shape: FrameShape) -> None:
    if not 0 <= shape.id < (EXTENDED_IDS if shape.extended else STANDARD_IDS):
        raise BadLine(f"{shape.id:#x} is no CAN id; correct or remove its frames")
    if not 0 <= shape.size <= (64 if shape.fd else 8):
        raise BadLine(f"it has {shape.size} bytes, too many for one frame; remove it")
    if not 0 <= (shape.remote or 0) <= 15:
        raise BadLine(f"{shape.remote} is no length code; correct it")


def nanoseconds(text: str, digits: int = 9) -> int:
    """A decimal time, exactly. One of its units is 10**digits nanoseconds."""
    whole, _, fraction = text.replace(",", ".").partition(".")
    return int(whole + fraction[:digits].ljust(digits, "0"))


def unmarked_size(length: int, available: int) -> int:
    """The payload of a frame that is not marked as CAN FD, with `available` bytes on its line.

    Some tools log FD frames in the classic form, with their length or their length code. A classic
    frame may have a code of up to 15 too, but then only 8 bytes.
    """
    if available > 8 and length < len(FD_SIZES) and FD_SIZES[length] == available:
        return available
    size = 8 if 8 < length <= 15 and available == 8 else length
    if available < size:
        raise BadLine(f"it has {available} of its {size} data bytes; correct or remove it")
    return size


def unmarked_shape(identifier: int, extended: bool, size: int) -> FrameShape:
    """A data frame of a format that tells CAN FD only by its length."""
    fd = size > 8 and size in FD_SIZES
    return FrameShape(identifier, extended, size, fd, None if fd else False)
