"""What `ieee802154` and `tsch` share: the 2.4 GHz radio, its place in space, and its battery."""

from collections.abc import Collection, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.settings import Name
from ncs_sim.core.units import BitRate, Number, Probability
from ncs_sim.network.media.energy import Energy, EnergyMeter
from ncs_sim.network.media.quantities import Dbm, Decibels, Metres
from ncs_sim.network.media.space import Space, Strengths
from ncs_sim.network.media.stations import aliases, all_stations, known_as, unused_names
from ncs_sim.network.medium import MICROSECOND, Medium, refuse_larger
from ncs_sim.network.packets import Flow
from ncs_sim.network.wire import Wire

BYTE, ACK = 32 * MICROSECOND, 352 * MICROSECOND
PHY_BYTES, MAC_BYTES, LONGEST_FRAME = 6, 11, 127
PLAIN_LOSS = 60.0  # dB between stations that have no positions
MOST_IN_SPACE = 20_000  # stations
MOST_GIVEN_LOSSES = 2_000_000  # pairs of stations

# The CC2420's output in dBm, and its current in mA.
_OUTPUTS = (-25, -15, -10, -7, -5, -3, -1, 0)
_CURRENTS = (8.8, 9.9, 11.0, 12.8, 14.0, 15.36, 16.72, 17.4)


def _standard_rate(bit_rate: float) -> float:
    if bit_rate != 250e3:
        raise ScenarioError(f'{bit_rate:g} bit/s is not this radio\'s rate; give "250 kbit/s"')
    return bit_rate


def _point(place: tuple[float, ...]) -> tuple[float, ...]:
    if not 2 <= len(place) <= 3:
        raise ScenarioError(
            f"{shown(list(place))} is no position; give [x, y] or [x, y, z] in metres"
        )
    return place


Point = Annotated[tuple[Metres, ...], AfterValidator(_point)]


class _Place(NamedTuple):
    station: str
    flow: Flow


class LowPowerRadio(Medium):
    """By default all stations hear each other, and frames that overlap destroy each other."""

    bit_rate: Annotated[BitRate, AfterValidator(_standard_rate)] = 250e3
    """Bits a second. The radio has only this rate."""
    error_rate: Probability = 0.0
    """The probability that a data frame is corrupted, on top of what noise does."""
    capture: bool = False
    """Whether a frame can survive an overlap, as its ratio of signal to interference decides."""
    positions: dict[Name, Point] | None = None
    """Each station's place, as [x, y] or [x, y, z] in metres. Signals then fade with distance."""
    path_losses: tuple[tuple[Name, Name, Decibels], ...] = ()
    """Triples of two stations and the loss between them in dB, which overrides their distance."""
    path_loss_exponent: Annotated[Number, Field(gt=0, le=10)] = 3.0
    """The loss grows by ten times this many dB for each tenfold distance."""
    reference_loss: Decibels = 46.6777
    """The loss at 1 m, in dB."""
    tx_power: Dbm = 0.0
    """The power with which every station sends, in dBm."""
    noise: Dbm = -106.99
    """The noise at every receiver, in dBm."""
    energy: Energy = Energy()
    """The stations' batteries and currents."""

    @model_validator(mode="after")
    def _keys_take_effect(self) -> Self:
        for key in self.model_fields_set & {"path_loss_exponent", "reference_loss"}:
            if self.positions is None:
                raise ScenarioError("this needs distances; give positions, or remove it", key)
        for key in self.model_fields_set & {"noise", "busy_threshold"}:
            if not self.in_space:
                raise ScenarioError(
                    "this needs signal strengths; give positions or capture, or remove it", key
                )
        return self

    @property
    def in_space(self) -> bool:
        """Whether signal strengths decide what arrives."""
        return self.capture or self.positions is not None or bool(self.path_losses)

    def air_time(self, flow: Flow) -> int:
        return (PHY_BYTES + MAC_BYTES + flow.size) * BYTE

    def remarks(self, flows: Sequence[Flow]) -> list[str]:
        ends = [name for a, b, _ in self.path_losses for name in (a, b)]
        remarks = [
            *unused_names(self.positions or (), flows, "positions"),
            *unused_names(ends, flows, "path_losses"),
            *self.energy.remarks(flows),
        ]
        if self.energy.transmit_ma is None and self.tx_power > _OUTPUTS[-1]:
            remarks.append(
                f"the CC2420 cannot send with {self.tx_power:g} dBm, so the energy is counted as "
                "for 0 dBm; give energy.transmit_ma"
            )
        return remarks

    def refuse_unfit(self, flows: Sequence[Flow]) -> None:
        refuse_larger(flows, LONGEST_FRAME - MAC_BYTES, "an IEEE 802.15.4 frame")
        for flow in flows:
            if self.in_space and flow.sender in flow.destinations:
                raise ScenarioError(
                    f"the station {flow.sender!r} cannot hear its own {flow.name!r}; give the "
                    "flow's two ends different stations",
                    flow.key,
                )

    def meter(self, wire: Wire, listeners: Collection[str]) -> EnergyMeter:
        transmit_ma = float(np.interp(self.tx_power, _OUTPUTS, _CURRENTS))
        return EnergyMeter(wire, self.energy, transmit_ma, listeners)

    def space(self, flows: Sequence[Flow]) -> Space:
        places = [_Place(*pair) for pair in all_stations(flows).items()]
        if len(places) > MOST_IN_SPACE:
            raise ScenarioError(
                f"{len(places):,} stations are past the limit of {MOST_IN_SPACE:,} for radios in "
                "space; use fewer, or remove positions, path_losses and capture",
                "network",
            )
        points, given = self._points(places), self._given_losses(places)

        def strengths_from(sender: int) -> Strengths:
            losses = np.full(len(places), PLAIN_LOSS)
            if points is not None:
                distances = np.linalg.norm(points - points[sender], axis=1).clip(1)
                losses = self.reference_loss + 10 * self.path_loss_exponent * np.log10(distances)
            for receivers, loss in given[sender]:
                losses[receivers] = loss
            return 10 ** ((self.tx_power - losses - self.noise) / 10)

        return Space([place.station for place in places], strengths_from, self.capture)

    def _points(self, places: list[_Place]) -> Strengths | None:
        if self.positions is None:
            return None
        points = np.zeros((len(places), 3))
        for point, (station, flow) in zip(points, places, strict=True):
            name = known_as(station, flow, self.positions)
            if name is None:
                names = " or ".join(map(repr, dict.fromkeys(aliases(station, flow))))
                raise ScenarioError(
                    f"the station {station!r} has no position; add {names}, as [x, y] in metres",
                    "network.positions",
                )
            point[: len(self.positions[name])] = self.positions[name]
        return points

    def _given_losses(self, places: list[_Place]) -> list[list[tuple[list[int], float]]]:
        """For each sender, groups of receivers with their loss. Later entries win."""
        meant: dict[str, list[int]] = {}
        for number, place in enumerate(places):
            for name in dict.fromkeys(aliases(*place)):
                meant.setdefault(name, []).append(number)
        given: list[list[tuple[list[int], float]]] = [[] for _ in places]
        entries = 0
        for a, b, loss in self.path_losses:
            for here, there in ((a, b), (b, a)):
                for sender in meant.get(here, ()):
                    given[sender].append((meant.get(there, []), loss))
                entries += len(meant.get(here, ()))
            if entries > MOST_GIVEN_LOSSES:
                raise ScenarioError(
                    f"they are past the limit of {MOST_GIVEN_LOSSES:,} paths; give positions",
                    "network.path_losses",
                )
        return given
