"""`ieee802154`: unslotted CSMA/CA of IEEE 802.15.4 at 2.4 GHz."""

from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import AfterValidator

from ncs_sim.core.clock import ACCESS, DELIVER, DISPATCH, Alarm
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import BitRate, Natural, Probability
from ncs_sim.network.media.air import Air
from ncs_sim.network.media.stations import Station, StationMap, senders
from ncs_sim.network.medium import MICROSECOND, Medium, refuse_larger
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.network.wire import Wire

BYTE, BACKOFF_UNIT, CCA, TURNAROUND, ACK, ACK_WAIT, SHORT_SPACE, LONG_SPACE = (
    microseconds * MICROSECOND for microseconds in (32, 320, 128, 192, 352, 864, 192, 640)
)
PHY_BYTES, MAC_BYTES, LONGEST_FRAME, LONGEST_SHORT_FRAME = 6, 11, 127, 18
FIRST_EXPONENT, LAST_EXPONENT, BUSY_LIMIT = 3, 5, 5


def _standard_rate(bit_rate: float) -> float:
    if bit_rate != 250e3:
        raise ScenarioError(f'{bit_rate:g} bit/s is not this radio\'s rate; give "250 kbit/s"')
    return bit_rate


class Ieee802154(Medium):
    """All stations hear each other. Without `acknowledge`, nothing is sent twice."""

    kind: Literal["ieee802154"] = "ieee802154"
    bit_rate: Annotated[BitRate, AfterValidator(_standard_rate)] = 250e3
    acknowledge: bool = True
    retry_limit: Natural = 3
    error_rate: Probability = 0.0

    def frame_time(self, flow: Flow) -> int:
        return (PHY_BYTES + MAC_BYTES + flow.size) * BYTE

    def open(self, wire: Wire) -> "_Radios":
        refuse_larger(wire.flows, LONGEST_FRAME - MAC_BYTES, "an IEEE 802.15.4 frame")
        return _Radios(wire, self)


class _Radios:
    """A packet goes: back off, assess, send, and then await the acknowledgement."""

    def __init__(self, wire: Wire, radio: Ieee802154) -> None:
        self._wire, self._air, self._radio = wire, Air(wire), radio
        self._stations = StationMap(senders(wire.flows))
        self._named = {flow.sender: station for flow, station in self._stations.items()}
        self._answering: dict[Station, int] = {}  # until when a station's radio acknowledges
        self._backoffs, self._errors = wire.draws("backoff"), wire.draws("errors")
        # A packet whose acknowledgement was lost is sent again, but delivered only once.
        self._received: set[Station] = set()

    def submit(self, packet: Packet) -> None:
        station = self._stations[packet.flow]
        if station.push(packet):
            self._after(0, ACCESS, self._take_next, station)

    def _after(self, ticks: int, phase: int, step: Callable[[Alarm], None], value: object) -> None:
        Alarm(self._wire.clock, ticks, phase, step, value)

    def _take_next(self, alarm: Alarm) -> None:
        station = alarm._value
        if station.stays_active():
            station.pop()
            wait = self._answering.get(station, 0) - self._wire.clock._now
            self._back_off(station, 0, max(wait, 0))

    def _back_off(self, station: Station, busy: int, wait: int = 0) -> None:
        window = 1 << min(FIRST_EXPONENT + busy, LAST_EXPONENT)
        units = int(self._backoffs[station.current.flow]() * window)
        # Before ACCESS, because a frame that begins as the assessment ends is not heard.
        self._after(wait + units * BACKOFF_UNIT + CCA, DISPATCH, self._assess, (station, busy))

    def _assess(self, alarm: Alarm) -> None:
        station, busy = alarm._value
        busy_until = max(self._air.busy_until, self._answering.get(station, 0))
        if busy_until <= self._wire.clock._now - CCA:
            self._after(TURNAROUND, ACCESS, self._send, station)
        elif busy + 1 < BUSY_LIMIT:
            self._back_off(station, busy + 1)
        else:
            self._finish(station, "busy", 0, 0)

    def _send(self, alarm: Alarm) -> None:
        station = alarm._value
        ticks = self._radio.frame_time(station.current.flow)
        self._after(ticks, DELIVER, self._sent, (station, self._air.emit(station.current, ticks)))

    def _sent(self, alarm: Alarm) -> None:
        station, signal = alarm._value
        packet, radio = station.current, self._radio
        fate = "lost" if signal.intact else "collided"
        if radio.error_rate and self._errors[packet.flow]() < radio.error_rate:
            self._air.destroy(signal, collision=False)
        if signal.intact and station not in self._received:
            self._received.add(station)
            self._wire.deliver(packet)
        if not radio.acknowledge:
            self._finish(station, fate, 0, _spacing(packet))
        elif signal.intact:
            if receiver := self._named.get(packet.flow.receiver):
                self._answering[receiver] = self._wire.clock._now + TURNAROUND + ACK
            self._after(TURNAROUND, ACCESS, self._acknowledge, station)
        else:
            self._retry(station, fate, ACK_WAIT)

    def _acknowledge(self, alarm: Alarm) -> None:
        station = alarm._value
        signal = self._air.emit(station.current, ACK, attempt=False)
        self._after(ACK, DELIVER, self._acknowledged, (station, signal))

    def _acknowledged(self, alarm: Alarm) -> None:
        station, signal = alarm._value
        if signal.intact:
            self._finish(station, "delivered", 0, _spacing(station.current))
        else:
            self._retry(station, "collided", ACK_WAIT - TURNAROUND - ACK)

    def _retry(self, station: Station, fate: str, wait: int) -> None:
        if station.tries < self._radio.retry_limit:
            station.tries += 1
            self._back_off(station, 0, wait)
        else:
            self._finish(station, fate, wait, 0)

    def _finish(self, station: Station, fate: str, wait: int, spacing: int) -> None:
        """Be done with the packet in `wait` ticks. `fate` holds only if it never got through."""
        if station in self._received:
            self._received.remove(station)
        else:
            self._wire.drop(station.current, fate, wait)
        self._after(wait + spacing, ACCESS, self._take_next, station)


def _spacing(packet: Packet) -> int:
    return SHORT_SPACE if MAC_BYTES + packet.flow.size <= LONGEST_SHORT_FRAME else LONG_SPACE
