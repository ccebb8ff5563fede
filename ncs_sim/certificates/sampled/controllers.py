"""What each kind of controller does in one step, by the rules of the engine."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.sampled.exponentials import Propagator, Varying, stacked
from ncs_sim.certificates.sampled.loop import Feedback, PidGains, StateSpace, with_held_input
from ncs_sim.core.matrices import Array


class ControllerTiming(NamedTuple):
    interval: Array
    arrival: Array
    since_last: float = math.nan
    """Seconds between this sample and the last one that arrived."""


class Answer(NamedTuple):
    state: Varying
    command: Varying | None


class ControllerStep(Protocol):
    size: int

    def answer(self, state: Varying, y: Varying | None, timing: ControllerTiming) -> Answer:
        """The next state and the command, for the measurement `y`, or None if that is lost."""


def _split(state: Varying, count: int) -> tuple[Varying, Varying]:
    rows = np.eye(len(state))
    return rows[:count] @ state, rows[count:] @ state


class _Discrete:
    """It moves once for each sample that arrives. A static law is the case with no state."""

    def __init__(self, law: StateSpace) -> None:
        self._law, self.size = law, len(law.A)

    def answer(self, state: Varying, y: Varying | None, timing: ControllerTiming) -> Answer:
        if y is None:
            return Answer(state, None)
        A, B, C, D, _ = self._law
        return Answer(A @ state + B @ y, C @ state + D @ y)


class _Continuous:
    """It moves on the last measurement, which ends its state, and answers at each arrival."""

    def __init__(self, law: StateSpace) -> None:
        self._law, self.size = law, sum(law.B.shape)
        self._motion = Propagator(with_held_input(law.A, law.B))

    def answer(self, state: Varying, y: Varying | None, timing: ControllerTiming) -> Answer:
        law, order, rows = self._law, len(self._law.A), np.eye(self.size)
        unchanged = self._motion.over(timing.interval) @ state
        if y is None:
            return Answer(unchanged, None)
        change = rows[:, order:] @ (y - rows[order:] @ state)
        response = self._motion.over(timing.interval - timing.arrival) @ change
        at_arrival = rows[:order] @ self._motion.over(timing.arrival) @ state
        return Answer(
            stacked([rows[:order] @ (unchanged + response), y]), law.C @ at_arrival + law.D @ y
        )


class _Pid:
    """Its state is the last measurement, the integral and the derivative, as far as they exist."""

    def __init__(self, pid: PidGains) -> None:
        self._pid = pid
        self._kept = np.eye(3)[[bool(pid.Ti or pid.Td), bool(pid.Ti), bool(pid.Td)]]
        self.size = len(self._kept)
        rates = np.zeros((3, 3))
        rates[1, 0] = -pid.K / pid.Ti if pid.Ti else 0.0
        self._integration = Propagator(rates)

    def answer(self, state: Varying, y: Varying | None, timing: ControllerTiming) -> Answer:
        pid, whole, command = self._pid, self._kept.T @ state, None
        if y is not None:
            if pid.period:
                whole = self._integration.over(np.array([pid.period])) @ whole
            last, integral, derivative = (row[None] @ whole for row in np.eye(3))
            if pid.Td:
                fading = pid.Td / (pid.Td + pid.N * (pid.period or timing.since_last))
                derivative = fading * (derivative - pid.K * pid.N * (y - last))
            whole, command = stacked([y, integral, derivative]), integral + derivative - pid.K * y
        if not pid.period:
            # The next arrival adds the whole time since this one, so add each step's share now.
            whole = self._integration.over(timing.interval) @ whole
        return Answer(self._kept @ whole, command)


class Receiver:
    """A controller behind a sensor whose nodes take turns. It keeps each node's last signals."""

    def __init__(self, feedback: Feedback) -> None:
        law, self._nodes = feedback.controller, feedback.conditions.nodes
        self._law: ControllerStep
        if isinstance(law, PidGains):
            self._law = _Pid(law)
        else:
            self._law = _Continuous(law) if feedback.is_continuous else _Discrete(law)
        self._signals = len(feedback.C)
        # A continuous controller's state ends with them anyway.
        self._extra = self._signals if self._nodes and not feedback.is_continuous else 0
        self.size = self._law.size + self._extra

    def answer(
        self, state: Varying, y: Varying | None, turn: int, timing: ControllerTiming
    ) -> Answer:
        if y is not None and self._nodes:
            sent = np.isin(np.arange(self._signals), self._nodes[turn % len(self._nodes)])
            _, held = _split(state, self.size - self._signals)
            y = held + Varying(np.diag(1.0 * sent)) @ (y - held)
        if not self._extra:
            return self._law.answer(state, y, timing)
        own, held = _split(state, self._law.size)
        own, command = self._law.answer(own, y, timing)
        return Answer(stacked([own, held if y is None else y]), command)


def measures_its_step(feedback: Feedback) -> bool:
    """Whether the answer depends on the time since the last sample that arrived."""
    law = feedback.controller
    return isinstance(law, PidGains) and bool(law.Td) and not law.period


def steps_since(intervals: Range, age: int, or_more: bool) -> set[float]:
    """The extremes of that time, `age` samples on. The answer lies between theirs."""
    return {age * intervals.low, math.inf if or_more else age * intervals.high}
