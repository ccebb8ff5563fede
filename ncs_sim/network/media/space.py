"""Radios in space: how strongly each hears the others, and which frames survive."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ncs_sim.network.media.air import Air, Transmission
from ncs_sim.network.medium import MICROSECOND
from ncs_sim.network.packets import Packet
from ncs_sim.network.wire import Wire

BIT, CCA, TURNAROUND = (microseconds * MICROSECOND for microseconds in (4, 128, 192))
LOCK = 10 ** (-5 / 10)  # the least SINR at which a receiver notices that a frame begins
_CLEAN = 20.0  # above this SINR, the bit error rate is below 1e-80
_CELLS_KEPT = 8_000_000  # signal strengths, of 8 bytes each
_PAIRS_KEPT = 100_000

Strengths = NDArray[np.float64]


def linear(decibels: float) -> float:
    return 10 ** (decibels / 10)


@lru_cache(maxsize=4096)
def bit_error_rate(sinr: float) -> float:
    """Of O-QPSK at 2.4 GHz, for a ratio of signal to noise and interference that is not in dB."""
    if sinr > _CLEAN:
        return 0.0
    terms = ((-1) ** k * math.comb(16, k) * math.exp(20 * sinr * (1 / k - 1)) for k in range(2, 17))
    return min(max(math.fsum(terms) / 30, 0.0), 0.5)


class Space:
    """`strengths_from(k)` gives the power of station k at each station, in units of the noise."""

    def __init__(
        self, stations: Sequence[str], strengths_from: Callable[[int], Strengths], capture: bool
    ) -> None:
        self.numbers = {station: number for number, station in enumerate(stations)}
        self._strengths_from = lru_cache(_CELLS_KEPT // max(len(stations), 1))(strengths_from)
        self._between = lru_cache(_PAIRS_KEPT)(lambda a, b: self._strengths_from(a).item(b))
        self._capture = capture

    def strengths(self, signal: Transmission) -> Strengths:
        return self._strengths_from(self.numbers[signal.sender])

    def strength(self, signal: Transmission, receiver: str) -> float:
        return self._between(self.numbers[signal.sender], self.numbers[receiver])

    def fate(self, signal: Transmission, receiver: str, locked: bool, draw: float) -> str:
        """What becomes of a frame at a receiver, given a uniform draw.

        `locked` says whether the receiver followed this frame from its start. A failure counts as
        a collision if the same draw would have let the frame through without its rivals.
        """
        strength = self.strength(signal, receiver)
        bits = (signal.end - signal.start) / BIT
        alone = strength > LOCK and draw < (1 - bit_error_rate(strength)) ** bits
        if not alone:
            return "lost"
        if locked and (not signal.rivals or draw < self._survival(signal, receiver)):
            return "delivered"
        return "collided"

    def _survival(self, signal: Transmission, receiver: str) -> float:
        """The product over the stretches of the frame in which the interference is constant."""
        rivals = [(rival, self.strength(rival, receiver)) for rival in signal.rivals]
        if not self._capture and any(power > LOCK for _, power in rivals):
            return 0.0
        changes = {time for rival, _ in rivals for time in (rival.start, rival.end)}
        edges = [signal.start, *sorted(t for t in changes if signal.start < t < signal.end)]
        strength, chance = self.strength(signal, receiver), 1.0
        for start, end in pairwise([*edges, signal.end]):
            noise = 1 + sum(power for rival, power in rivals if rival.start <= start < rival.end)
            chance *= (1 - bit_error_rate(strength / noise)) ** ((end - start) / BIT)
        return chance

    def locks_on(self, signal: Transmission, receiver: str) -> bool:
        """Among frames that begin together, whether the receiver follows this one.

        It takes the strongest, or the first of equals, unless it is sending itself.
        """
        if any(rival.sender == receiver for rival in signal.rivals):
            return False
        strength = self.strength(signal, receiver)
        others = [(self.strength(rival, receiver), -rival.frame) for rival in signal.rivals]
        noise = 1 + sum(power for power, _ in others)
        return strength > LOCK * noise and all(o < (strength, -signal.frame) for o in others)


class SpatialAir(Air):
    """One carrier that each station hears in its own way.

    An idle receiver locks on to the first frame that it notices, and all others are noise to it.
    `threshold` is the power, in units of the noise, above which it finds the carrier busy anyway.
    """

    def __init__(self, wire: Wire, space: Space, threshold: float) -> None:
        super().__init__(wire)
        self._space, self._threshold, self._luck = space, threshold, wire.draws("reception")
        self._recent: list[Transmission] = []  # on the air, or there during the last assessment
        count = len(space.numbers)
        self._deaf_until = np.zeros(count, dtype=np.int64)
        self._locked_until = np.zeros(count, dtype=np.int64)
        self._locked_since = np.full(count, -1, dtype=np.int64)
        self._locked_to = np.full(count, -1, dtype=np.int64)  # the sender
        self._locked_strength = np.zeros(count)

    def _spread(self, signal: Transmission) -> None:
        now, space = signal.start, self._space
        self._recent = [other for other in self._recent if other.end > now - CCA]
        noise = np.ones(len(space.numbers))
        for other in self._recent:
            if other.end > now:
                signal.rivals.append(other)
                other.rivals.append(signal)
                noise += space.strengths(other)
        self._recent.append(signal)

        sender, strengths = space.numbers[signal.sender], space.strengths(signal)
        self._deaf_until[sender] = signal.end + TURNAROUND
        self._locked_until[sender] = min(self._locked_until[sender], now)
        self._locked_to[sender] = -1
        # Of frames that begin together, the strongest wins, whichever is emitted first.
        outshines = (self._locked_since == now) & (strengths > self._locked_strength)
        free = (self._deaf_until <= now) & ((self._locked_until <= now) | outshines)
        locks = free & (strengths > LOCK * noise)
        self._locked_to[locks], self._locked_strength[locks] = sender, strengths[locks]
        self._locked_since[locks], self._locked_until[locks] = now, signal.end

    def is_clear(self, station: str, since: int) -> bool:
        if self._locked_until[self._space.numbers[station]] > since:
            return False
        heard = (other for other in self._recent if other.end > since and other.sender != station)
        return sum(self._space.strength(other, station) for other in heard) <= self._threshold

    def fates(self, packet: Packet, signal: Transmission, receivers: Sequence[str]) -> list[str]:
        numbers, draw = self._space.numbers, self._luck[packet.flow]
        fates = []
        for receiver in receivers:
            locked = (
                self._locked_to[numbers[receiver]] == numbers[signal.sender]
                and self._locked_since[numbers[receiver]] == signal.start
            )
            fates.append(self._space.fate(signal, receiver, bool(locked), draw()))
        signal.rivals = []  # or else a chain of overlaps would keep every frame alive
        return fates
