"""The paper's memories η of past values of V, each of which gives a bound C."""

from itertools import accumulate
from typing import Protocol


class Memory(Protocol):
    def age(self, discount: float) -> None:
        """Multiply all that is remembered by `discount` = e^(−decay·elapsed)."""

    def bound(self, value: float) -> float:
        """C, at a sample at which V = `value`."""

    def remember(self, value: float) -> None:
        """Take in that sample."""


class MovingAverage:
    """C is the mean of the present value and the `length` − 1 before it.

    It is a queue of two stacks, so that no sum is ever subtracted from: V may fall by hundreds
    of orders of magnitude.
    """

    __slots__ = ("_ages", "_length", "_new", "_new_sum", "_old_scale", "_old_sums")

    def __init__(self, length: int, first: float) -> None:
        self._length = length
        self._old_sums = [first * count for count in range(length)]
        self._old_scale, self._new_sum = 1.0, 0.0
        self._new: list[float] = []
        self._ages: list[float] = []

    def age(self, discount: float) -> None:
        self._ages.append(discount)
        self._new_sum *= discount
        self._old_scale *= discount

    def bound(self, value: float) -> float:
        return (self._new_sum + value + self._old_scale * self._old_sums[-1]) / self._length

    def remember(self, value: float) -> None:
        self._new.append(value)
        self._new_sum += value
        self._old_sums.pop()
        if not self._old_sums:
            scale, aged = 1.0, [0.0]
            for _ in range(self._length - 1):
                aged.append(scale * self._new.pop())
                scale *= self._ages.pop()
            self._old_sums, self._old_scale, self._new_sum = list(accumulate(aged)), 1.0, 0.0
            self._new, self._ages = [], []


class Filter:
    """C = offset + η, after which η becomes r1·η + r2·V."""

    __slots__ = ("_eta", "_offset", "_r1", "_r2")

    def __init__(self, eta: float, r1: float, r2: float, offset: float = 0.0) -> None:
        self._eta, self._r1, self._r2, self._offset = eta, r1, r2, offset

    def age(self, discount: float) -> None:
        self._eta *= discount

    def bound(self, value: float) -> float:
        return self._offset + self._eta

    def remember(self, value: float) -> None:
        self._eta = self._r1 * self._eta + self._r2 * value
