"""What a trigger is told of its loop, and what it gives the engine in return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.family import Promise
from ncs_sim.integrators.program import Program
from ncs_sim.systems.linearisation import Scales, scales_of

T = TypeVar("T")


@dataclass(eq=False)
class LoopContext:
    """One for all copies of a loop."""

    program: Program
    certificate: Certificate | None = None
    _shared: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def scales(self) -> Scales:
        return scales_of(self.program.model)

    def shared(self, name: str, make: Callable[[], T]) -> T:
        """Work that the first copy does for all."""
        if name not in self._shared:
            self._shared[name] = make()
        return self._shared[name]


class Sampler(Protocol):
    """A periodic or self-triggered mechanism."""

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        """Seconds from this sample to the next."""

    def update_memory(self) -> None:
        """Take in the sample for which an interval was just chosen. Static rules have no memory."""
        return

    def promised(self, true_state: Sequence[float]) -> Promise | None:
        """What the audit may expect of that interval, if a certificate stands behind it."""
        return None

    @property
    def estimate(self) -> tuple[float, ...]:
        """The plant's state at that sample, for a trigger that has an observer."""
        return ()
