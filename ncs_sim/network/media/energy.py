"""What each radio station draws from its battery, by the time that it spends in each state."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator

from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.errors import warn
from ncs_sim.core.settings import Name, Settings
from ncs_sim.core.units import Time, show_time
from ncs_sim.network.internetwork import as_list
from ncs_sim.network.media.quantities import MilliampereHours, Milliamperes, Volts
from ncs_sim.network.media.stations import all_stations, known_as, unused_names
from ncs_sim.network.packets import Flow
from ncs_sim.network.wire import Wire

COULOMBS_A_MAH = 3.6


class Energy(Settings):
    """A station's battery and currents. The defaults are a CC2420 radio on two AA cells.

    Example: `{"battery_mah": 220, "mains": ["controller", "actuator"]}`.
    """

    voltage: Volts = 3.0
    """The supply, in volts."""
    battery_mah: MilliampereHours = 2500.0
    """The battery's charge, in milliampere-hours."""
    transmit_ma: Milliamperes | None = None
    """The current while it sends, in mA. By default the CC2420's at the network's `tx_power`."""
    listen_ma: Milliamperes = 18.8
    """The current while it listens or receives, in mA."""
    idle_ma: Milliamperes = 0.426
    """The current while it is awake with its receiver off, in mA."""
    sleep_ma: Milliamperes = 0.02
    """The current while it is powered down, in mA."""
    wake_time: Time = 1e-3
    """Seconds that it spends idle each time that it wakes."""
    mains: Annotated[tuple[Name, ...], BeforeValidator(as_list)] = ()
    """The stations, or roles such as "controller", that need no battery."""

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        return unused_names(self.mains, flows, "energy.mains")


class ByState(NamedTuple):
    transmit: float
    listen: float
    idle: float
    sleep: float


@dataclass(slots=True)
class _Account:
    """One station's ticks in each state but sleep, up to the tick `counted`."""

    transmit: int = 0
    listen: int = 0
    idle: int = 0
    counted: int = -(1 << 62)  # so that the first use has to wake it too


class EnergyMeter:
    """A medium tells it when stations send and listen. It adds `energy` to the summary.

    In between, the `listeners` keep listening, and the others sleep if their trigger lets them.
    """

    def __init__(
        self, wire: Wire, settings: Energy, transmit_ma: float, listeners: Collection[str]
    ) -> None:
        self._settings, self._duration, self._flows = settings, wire.duration, wire.flows
        self._milliamperes = ByState(
            settings.transmit_ma or transmit_ma,
            settings.listen_ma,
            settings.idle_ma,
            settings.sleep_ma,
        )
        self._wake, self._listeners = to_ticks(settings.wake_time), listeners
        self._stations = all_stations(wire.flows)
        self._accounts = {station: _Account() for station in self._stations}
        wire.reports["energy"] = self.summary

    def transmit(self, station: str, start: int, end: int) -> None:
        account = self._accounts[station]
        if station in self._listeners:  # what it hears meanwhile is counted at the end
            account.transmit += max(min(end, self._duration) - start, 0)
        else:
            account.transmit += self._awake(account, start, end)

    def listen(self, station: str, start: int, end: int) -> None:
        if station not in self._listeners:
            account = self._accounts[station]
            account.listen += self._awake(account, start, end)

    def listen_in_vain(self, station: str, times: int, ticks: int) -> None:
        """So many `times`, the station woke and listened for `ticks`, but nothing came."""
        account = self._accounts[station]
        account.listen += times * ticks
        account.idle += times * self._wake

    def _awake(self, account: _Account, start: int, end: int) -> int:
        """Count the waking before a use, and give those of its ticks that are new."""
        if end > self._duration:
            end = self._duration
        if start < account.counted:
            start = account.counted
        if end <= start:
            return 0
        gap, account.counted = start - account.counted, end
        account.idle += gap if gap < self._wake else self._wake
        return end - start

    def _seconds(self, station: str, watch_period: int | None) -> ByState:
        account = self._accounts[station]
        rest = self._duration - account.transmit
        listen = rest if station in self._listeners else min(account.listen, rest)
        rest -= listen
        idle = min(account.idle, rest)
        if watch_period is not None:  # an event trigger must wake it to look at the signal
            awake = min(self._wake / watch_period, 1) if watch_period else 1
            idle += int((rest - idle) * awake)
        return ByState(*(to_seconds(t) for t in (account.transmit, listen, idle, rest - idle)))

    def summary(self) -> dict[str, object]:
        settings, duration = self._settings, to_seconds(self._duration)
        watch_periods: dict[str, int] = {}
        for flow in self._flows:
            if (period := flow.watch_period) is not None:
                watch_periods[flow.sender] = min(period, watch_periods.get(flow.sender, period))
        battery = settings.battery_mah * COULOMBS_A_MAH * settings.voltage
        stations, lives, total = [], {}, 0.0
        for name, flow in self._stations.items():
            seconds = self._seconds(name, watch_periods.get(name))
            pairs = zip(seconds, self._milliamperes, strict=True)
            joules = ByState(*(settings.voltage * ma / 1000 * time for time, ma in pairs))
            total += (energy := sum(joules))
            if not known_as(name, flow, settings.mains):
                lives[name] = battery / energy * duration
            stations.append(
                {
                    "name": name,
                    "energy": energy,
                    "power": energy / duration,
                    "battery_life": lives.get(name),
                    "time": seconds._asdict(),
                    "energy_by_state": joules._asdict(),
                }
            )
        if flat := [name for name, life in lives.items() if life < duration]:
            warn(
                f"the battery of {flat[0]!r} would be empty after {show_time(lives[flat[0]])}, "
                "but the station keeps working; raise energy.battery_mah, or shorten the run"
            )
        sensors = {flow.sender for flow in self._flows if _leaves_a_sensor(flow)}
        return {
            "total": total,
            "battery_life": min(lives.values(), default=None),
            "sensor_battery_life": min((lives[s] for s in sensors if s in lives), default=None),
            "stations": stations,
        }


def _leaves_a_sensor(flow: Flow) -> bool:
    """A controller that sits with its sensor sends commands that answer no packet."""
    own_command = flow.role == "control" and flow.follows is None
    return flow.gateway is None and (flow.role == "sensor" or own_command)
