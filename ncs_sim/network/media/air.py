"""One carrier that all stations hear, on which frames that overlap destroy each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ncs_sim.network.packets import Packet
from ncs_sim.network.wire import Wire


@dataclass(slots=True, eq=False)
class Transmission:
    """A frame on the air. Times are in ticks, and `frame` is its number on the wire."""

    sender: str
    start: int
    end: int
    frame: int = 0
    intact: bool = True
    rivals: "list[Transmission]" = field(default_factory=list)  # kept only by radios in space


class Air:
    def __init__(self, wire: Wire) -> None:
        self._wire, self._busy_until = wire, 0
        self._alone = Transmission("", 0, 0)  # the last frame that began on a clear carrier

    def emit(self, packet: Packet, sender: str, ticks: int, attempt: bool = True) -> Transmission:
        now = self._wire.clock.now
        frame = self._wire.transmit(packet, ticks, 0, attempt)
        signal = Transmission(sender, now, now + ticks, frame)
        self._spread(signal)
        return signal

    def _spread(self, signal: Transmission) -> None:
        if signal.start >= self._busy_until:
            self._alone = signal
        else:
            self.destroy(signal)
            if self._alone.end > signal.start:
                self.destroy(self._alone)
        self._busy_until = max(self._busy_until, signal.end)

    def is_clear(self, station: str, since: int) -> bool:
        """Whether the station has heard nothing from the tick `since` until now."""
        return self._busy_until <= since

    def fates(self, packet: Packet, signal: Transmission, receivers: Sequence[str]) -> list[str]:
        """What became of a frame that has just ended, at each of these stations."""
        return ["delivered" if signal.intact else "collided"] * len(receivers)

    def destroy(self, signal: Transmission, collision: bool = True) -> None:
        if signal.intact:
            signal.intact = False
            self._wire.spoil(signal.frame, collision)


def corrupted(fates: Sequence[str], error_rate: float, draw: Callable[[], float]) -> list[str]:
    """The fates of a frame, once errors have had their chance at each receiver."""
    return ["lost" if draw() < error_rate and fate == "delivered" else fate for fate in fates]
