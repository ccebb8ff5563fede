"""One carrier on which frames that overlap destroy each other."""

from ncs_sim.network.packets import Packet
from ncs_sim.network.wire import Wire


class Transmission:
    """A frame on the air. `intact` is final once it has ended."""

    __slots__ = ("end", "frame", "intact")

    def __init__(self, frame: int, end: int) -> None:
        self.frame, self.end, self.intact = frame, end, True


class Air:
    def __init__(self, wire: Wire) -> None:
        self.busy_until = 0
        self._wire = wire
        self._alone = Transmission(0, 0)  # the last frame that began on a clear carrier

    def emit(self, packet: Packet, ticks: int, attempt: bool = True) -> Transmission:
        now = self._wire.clock._now
        signal = Transmission(self._wire.transmit(packet, ticks, 0, attempt), now + ticks)
        if now >= self.busy_until:
            self._alone = signal
        else:
            self.destroy(signal)
            if self._alone.end > now:
                self.destroy(self._alone)
        self.busy_until = max(self.busy_until, signal.end)
        return signal

    def destroy(self, signal: Transmission, collision: bool = True) -> None:
        if signal.intact:
            signal.intact = False
            self._wire.spoil(signal.frame, collision)
