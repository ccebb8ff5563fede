"""Users' own objects: each copy of a loop, in each run, works with a copy of its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ncs_sim.core.errors import ScenarioError, UserCodeError
from ncs_sim.core.matrices import Array
from ncs_sim.core.memory import name_of
from ncs_sim.equations.callables import fresh_copy

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class ReceivedSample:
    """What a controller's `update` is given.

    Example:
        >>> class Proportional:
        ...     def update(self, sample):
        ...         sample.record(age=sample.arrived - sample.taken)
        ...         return -2 * sample.values[0]
    """

    values: Array
    """The plant's outputs if it has any, and otherwise its state; one entry a signal."""
    number: int
    """Its place among its sensor's samples, from 0. A gap means that samples were lost."""
    taken: float
    """When the sensor took it, in seconds."""
    arrived: float
    """When it reached the controller, in seconds."""
    reference: Array
    """The loop's reference now; empty if it has none."""
    sender: str
    """On a graph, the name of the neighbour that sent it; "" for the loop's own sample."""
    weight: float
    """The weight of the edge from that neighbour."""
    record: Callable[..., None] = field(repr=False)
    """`record(name=value, ...)` adds numbers or vectors to the signals of the loop's result."""


@runtime_checkable
class OwnController(Protocol):
    def update(self, sample: ReceivedSample) -> ArrayLike:
        """The m inputs; or k × m of them, for an actuator that plays sequences."""


@contextmanager
def blamed(own: object, method: str, key: str, where: str = "") -> Iterator[None]:
    """An exception in the block is reported as one of the object's method."""
    try:
        yield
    except UserCodeError:
        raise
    except Exception as error:
        problem = f"{name_of(own)}.{method} raised {type(error).__name__}{where}: {error}; mend it"
        raise UserCodeError(problem, key) from error


def own_copy(own: T, name: str, random: np.random.Generator, key: str) -> T:
    """A fresh copy, whose optional method `prepare(name, random)` has been called."""
    try:
        copy = fresh_copy(own, key)
    except ScenarioError as error:
        raise UserCodeError(error.problem, key) from error.__cause__
    if callable(prepare := getattr(copy, "prepare", None)):
        with blamed(own, "prepare(name, random)", key, f" for {name!r}"):
            prepare(name, random)
    return copy
