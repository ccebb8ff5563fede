"""Control laws at work, each in one copy of a loop and one run."""

import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ncs_sim.core.errors import UserCodeError, shown
from ncs_sim.core.matrices import Array
from ncs_sim.core.memory import Original, name_of
from ncs_sim.equations.draws import Range
from ncs_sim.systems.control_equations import PidEquations
from ncs_sim.systems.ode import State
from ncs_sim.systems.own import OwnController, ReceivedSample, blamed, own_copy

ReferenceAt = Callable[[float], State]
Equations = Callable[[float, State, State, State], State]
"""From (t, the controller's state, y, r) to the inputs, and then a discrete one's next state."""


class RunningLaw(ABC):
    """It answers each sample that reaches the controller, once and in order."""

    __slots__ = ()

    @abstractmethod
    def answer(
        self,
        now: float,
        taken: float,
        number: int,
        y: State,
        state: State = (),
        sender: str = "",
        weight: float = 1.0,
        arrived: float | None = None,
    ) -> State:
        """The inputs, within their limits; those of a sequence follow one another.

        Times are in seconds, and `state` is a continuous-time controller's.
        """

    @property
    def signals(self) -> dict[str, Array]:
        """What the controller recorded, by name. Row 0 is the time."""
        return {}


class EquationLaw(RunningLaw):
    """Typed equations, matrices or a function. `memory` is a discrete controller's state."""

    __slots__ = ("_equations", "_memory", "_reference")

    def __init__(self, equations: Equations, reference: ReferenceAt, memory: State) -> None:
        self._equations, self._reference, self._memory = equations, reference, memory

    def answer(
        self,
        now: float,
        taken: float,
        number: int,
        y: State,
        state: State = (),
        sender: str = "",
        weight: float = 1.0,
        arrived: float | None = None,
    ) -> State:
        results = self._equations(now, self._memory or state, y, self._reference(now))
        if order := len(self._memory):
            results, self._memory = results[:-order], results[-order:]
        return results


class PidLaw(RunningLaw):
    """Forward Euler for the integral, and backward differences for the filtered derivative."""

    def __init__(self, pid: PidEquations, reference: ReferenceAt, limits: Range) -> None:
        self._pid, self._reference, self._limits = pid, reference, limits
        self._integral, self._integrand, self._derivative = pid.bias, 0.0, 0.0
        self._last_taken: float | None = None
        self._last_y = 0.0

    def answer(
        self,
        now: float,
        taken: float,
        number: int,
        y: State,
        state: State = (),
        sender: str = "",
        weight: float = 1.0,
        arrived: float | None = None,
    ) -> State:
        pid = self._pid
        (target,) = self._reference(now) or (pid.rest,)
        if self._last_taken is not None:
            step = pid.period or taken - self._last_taken
            self._integral += self._integrand * step
            if pid.Td:
                change = pid.K * pid.N * (y[0] - self._last_y)
                self._derivative = pid.Td / (pid.Td + pid.N * step) * (self._derivative - change)
        self._last_taken, self._last_y = taken, y[0]
        wanted = pid.K * (pid.beta * target - y[0]) + self._integral + self._derivative
        u = min(max(wanted, self._limits.low), self._limits.high)
        self._integrand = pid.K / pid.Ti * (target - y[0]) if pid.Ti else 0.0
        if (wanted - u) * self._integrand > 0:  # integrating would only wind up
            self._integrand = 0.0
        return (u,)


class ObjectLaw(RunningLaw):
    """Runs a copy of a user's object, whose commands may be up to `steps` long."""

    def __init__(
        self,
        own: OwnController,
        name: str,
        random: np.random.Generator,
        reference: ReferenceAt,
        limits: tuple[Range, ...],
        steps: int,
        keep: bool,
    ) -> None:
        self._own = own_copy(own, name, random, "controller")
        self._original = Original(own, "controller")
        self._name, self._reference = name, reference
        self._low, self._high = np.transpose(limits)
        self._steps, self._keep, self._now = steps, keep, 0.0
        self._recorded: dict[str, array[float]] = {}
        self._widths: dict[str, int] = {}

    def answer(
        self,
        now: float,
        taken: float,
        number: int,
        y: State,
        state: State = (),
        sender: str = "",
        weight: float = 1.0,
        arrived: float | None = None,
    ) -> State:
        self._now, where = now, f" in {self._name!r} at t = {now:g} s"
        sample = ReceivedSample(
            values=np.array(y),
            number=number,
            taken=taken,
            arrived=now if arrived is None else arrived,
            reference=np.array(self._reference(now)),
            sender=sender,
            weight=weight,
            record=self._record,
        )
        with blamed(self._own, "update", "controller", where):
            returned = self._own.update(sample)
            rows = self._rows(returned)
        self._original.check()
        if rows is None:
            m = len(self._low)
            longer = f"up to {self._steps} rows of them"
            if self._steps == 1:
                longer = 'give the actuator the kind "sequence" for several rows of them'
            raise UserCodeError(
                f"{name_of(self._own)}.update returned {shown(returned)}{where}; "
                f"return {m} real number(s), or {longer}",
                "controller",
            )
        return tuple(np.clip(rows, self._low, self._high).ravel().tolist())

    def _rows(self, returned: ArrayLike) -> Array | None:
        """One row a step; None if the command has another shape."""
        command, m = np.asarray(returned), len(self._low)
        shape = command.squeeze().shape
        fits = command.size == m or (m == 1 and len(shape) == 1) or shape[1:] == (m,)
        if not fits or command.dtype.kind not in "fiub" or not 0 < command.size <= self._steps * m:
            return None
        return command.astype(float).reshape(-1, m)

    def _record(self, **signals: ArrayLike) -> None:
        for name, value in signals.items():
            row = [self._now, *np.ravel(value).astype(float).tolist()]
            if self._widths.setdefault(name, len(row)) != len(row):
                raise ValueError(f"the recorded signal {name!r} has changed its size")
            if self._keep:
                self._recorded.setdefault(name, array("d")).fromlist(row)

    @property
    def signals(self) -> dict[str, Array]:
        return {
            name: np.reshape(flat, (-1, self._widths[name])).T
            for name, flat in self._recorded.items()
        }


UNLIMITED = Range(-math.inf, math.inf)
