"""e^(Mh), and integrals over it, for any h.

Each is a Taylor series on a step so short that the series is exact to rounding, followed by
doublings, which are stable for stiff systems too.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from ncs_sim.core.matrices import Array

ORDERS = np.arange(24.0)
_CHECKED_ORDER = 19
_PLAIN_DOUBLINGS = 12
_SMALL = 12  # up to this size the calls to numpy cost more than its work, so one must do
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_GAUSS = np.sqrt(_WEIGHTS / 2)[:, None] * ((_NODES[:, None] + 1) / 2) ** ORDERS


def _taylor(scaled: Array, count: int) -> Array:
    terms = [np.eye(len(scaled))]
    for order in range(1, count):
        terms.append(scaled @ terms[-1] / order)
    return np.array(terms)


def _longest_unit(matrix: Array) -> float:
    """A step on which the series has converged.

    The norm gives a safe one. But a large gain, or a state in small units, inflates the norm and
    not the series, and every needless doubling would cost a bit of accuracy.
    """
    sizes = np.abs(matrix)
    safe = 1 / max(sizes.sum(0).max(), sizes.sum(1).max(), 1e-6)
    longest = 1 / max(np.abs(np.linalg.eigvals(sizes)).max(), 1e-6)
    for unit in longest / 2.0 ** np.arange(4):
        if unit <= safe:
            break
        with np.errstate(all="ignore"):
            terms = _taylor(sizes * unit, _CHECKED_ORDER + 2)
            if np.all(terms[-2:].sum(0) <= 1e-13 * terms.sum(0)) and terms.max() < 1e100:
                return float(unit)
    return float(safe)


class Exponential:
    """For z' = Mz, whose cost has the rate |Lz|²."""

    def __init__(self, M: Array, L: Array) -> None:
        self.size, self.unit, self.L = len(M), _longest_unit(M), L
        self.series = _taylor(M * self.unit, len(ORDERS))
        self._beyond_identity = self.series[1:].reshape(len(ORDERS) - 1, -1)
        self._outputs = (L @ self.series).reshape(len(ORDERS), -1)
        self._identity, self._small = self.series[0], None
        if self.size <= _SMALL:
            roots = _GAUSS.T[:, :, None] * self._outputs[:, None, :]
            self._small = np.hstack(
                [part.reshape(len(ORDERS), -1) for part in (self.series, roots)]
            )
        kept = 8 if self._small is not None else max(8, 20_000 // self.size**2)
        self.transition: Callable[[float], Array] = lru_cache(kept)(self._transition)
        self._of_units = lru_cache(None)(lambda k: [*self.doubling(self.unit, k)][-1])

    def halved(self, h: float) -> tuple[float, int]:
        """A step of at most `unit`, and how often it doubles to make h."""
        doublings = max(0, math.frexp(h / self.unit)[1])
        return math.ldexp(h, -doublings), doublings

    def doubling(self, short: float, doublings: int) -> Iterator[Array]:
        """Φ over `short`, then over twice that, and so on."""
        powers = (short / self.unit) ** ORDERS[1:]
        change = powers.dot(self._beyond_identity).reshape(self.size, self.size)
        # Φ − I keeps the digits of a slow mode, and Φ those of a mode that has died away.
        for _ in range(doublings - _PLAIN_DOUBLINGS):
            yield self._identity + change
            change = 2 * change + change.dot(change)
        phi = self._identity + change
        for _ in range(min(doublings, _PLAIN_DOUBLINGS)):
            yield phi
            phi = phi.dot(phi)
        yield phi

    def _transition(self, h: float) -> Array:
        """Φ above R: over h, z goes to Φz and the cost grows by h·|Rz|².

        z'(R'R)z would square the cancellation in a small error between large signals.
        """
        if self._small is None:
            return self._by_doubling(h)
        if h > self.unit:
            return _long_and_small(self, h)
        return ((h / self.unit) ** ORDERS).dot(self._small).reshape(-1, self.size)

    def _by_doubling(self, h: float) -> Array:
        short, doublings = self.halved(h)
        weights = _GAUSS * ((short / self.unit) ** ORDERS * 0.5 ** (doublings / 2))
        root = weights.dot(self._outputs).reshape(-1, self.size)
        phis = self.doubling(short, doublings)
        for _, phi in zip(range(doublings), phis, strict=False):
            if len(root) > 100 + self.size:
                root = np.linalg.qr(root, "r")
            root = np.concatenate([root, root.dot(phi)])
        return np.concatenate([next(phis), root])

    def apply(self, z: Array, offsets: Array) -> Array:
        """e^(M·offset)·z, for a column of z and an offset each."""
        whole, part = np.divmod(offsets / self.unit, 1.0)
        result, doublings = z, 0
        for order in range(_CHECKED_ORDER, 0, -1):
            result = z + self.series[1] @ result * (part / order)
        while np.any(whole > 0):
            whole, odd = np.divmod(whole, 2.0)
            result = np.where(odd > 0, self._of_units(doublings) @ result, result)
            doublings += 1
        return result


# One store for all small systems: a thousand copies of one need many spans, and a thousand
# different ones must not each keep as many.
_long_and_small = lru_cache(8192)(Exponential._by_doubling)


def exponential_of(M: Array, L: Array) -> Exponential:
    """The runs of a study share a small one, which takes as long to make as fifty steps."""
    if len(M) > _SMALL:
        return Exponential(M, L)
    return _small_exponential(len(M), M.tobytes(), L.tobytes())


@lru_cache(32)
def _small_exponential(size: int, *matrices: bytes) -> Exponential:
    return Exponential(*(np.frombuffer(matrix).reshape(-1, size) for matrix in matrices))
