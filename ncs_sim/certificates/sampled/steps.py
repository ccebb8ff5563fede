"""Φ: one step of the loop, as a matrix that varies with the interval and the delays.

z holds the plant's state and then, for each feedback, the input that is held, the inputs that
are under way, and the controller's state.
"""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.controllers import ControllerTiming, Receiver
from ncs_sim.certificates.sampled.exponentials import Propagator, Varying, stacked
from ncs_sim.certificates.sampled.loop import SampledLoop, with_held_input
from ncs_sim.certificates.sampled.windows import window_of
from ncs_sim.core.matrices import Array

MOST_STATES = 300


class Fate(Enum):
    ACTS = "the sample acts"
    SAMPLE_LOST = "the sample is lost"
    COMMAND_LOST = "its command is lost"


class Events(NamedTuple):
    """What happens to one feedback in one step. Times count as in its Window."""

    fate: Fate
    actuation: Range
    arrival: Range
    acts_first: bool = False
    """Whether the actuation comes before the sample."""
    since_last: float = math.nan


class _Parts(NamedTuple):
    """One feedback's rows of z."""

    inputs: list[Varying]
    controller: Varying


class StepMatrices:
    """Makes the matrices Φ of one loop. Raises Unprovable if they would be too large."""

    def __init__(self, loop: SampledLoop) -> None:
        self.loop = loop
        self.windows = [window_of(loop, feedback) for feedback in loop.feedbacks]
        self.parameters = 1 + 2 * len(loop.feedbacks)
        self._receivers = [Receiver(feedback) for feedback in loop.feedbacks]
        states, inputs = loop.B.shape
        widths = [len(feedback.drives) for feedback in loop.feedbacks]
        queued = sum(w * window.queue for w, window in zip(widths, self.windows, strict=True))
        self.size = states + sum(widths) + queued + sum(one.size for one in self._receivers)
        if self.size > MOST_STATES:
            cause = f", {queued:,} of them for commands under way" if queued else ""
            raise Unprovable(
                f"the sampled loop has {self.size:,} states{cause}, which is past the limit of "
                f"{MOST_STATES}"
            )
        self._motion = Propagator(with_held_input(loop.A, loop.B))
        self._state_rows = np.eye(states, states + inputs)
        self._places = [np.eye(inputs)[:, list(feedback.drives)] for feedback in loop.feedbacks]
        self._taken = 0
        self._x = self._next_rows(states)
        self._parts = [
            _Parts([self._next_rows(w) for _ in range(window.queue + 1)], self._next_rows(one.size))
            for w, window, one in zip(widths, self.windows, self._receivers, strict=True)
        ]
        placed = (P @ parts.inputs[0] for P, parts in zip(self._places, self._parts, strict=True))
        self._start = stacked([self._x, sum(placed, Varying(np.zeros((inputs, self.size))))])

    def _next_rows(self, count: int) -> Varying:
        self._taken += count
        return Varying(np.eye(count, self.size, self._taken - count))

    def _time(self, times: Range, parameter: int = 0) -> Array:
        time = np.zeros(1 + self.parameters)
        time[0], time[1 + parameter] = times.low, times.spread
        return time

    def _response(self, number: int, inputs: Sequence[Varying], time: Array) -> Varying:
        """What a change from inputs[0] to inputs[1] has added to (x, u) after `time`."""
        place = np.vstack([np.zeros((len(self._x), len(inputs[0]))), self._places[number]])
        return self._motion.over(time) @ (place @ (inputs[1] - inputs[0]))

    def matrix(self, intervals: Range, events: Sequence[Events], turn: int = 0) -> Varying:
        """Φ for all these times. `turn` counts the samples, for nodes that take turns."""
        interval = self._time(intervals)
        end, rows = self._motion.over(interval) @ self._start, []
        for number, (feedback, event) in enumerate(zip(self.loop.feedbacks, events, strict=True)):
            inputs, state = self._parts[number]
            actuation = self._time(event.actuation, 1 + 2 * number)
            arrival = self._time(event.arrival, 2 + 2 * number)

            sampling = self._time(Range(*[self.windows[number].sampling] * 2))
            seen = self._motion.over(sampling) @ self._start
            if event.acts_first:
                seen += self._response(number, inputs, sampling - actuation)
            y = np.hstack([feedback.C, feedback.D]) @ seen

            timing = ControllerTiming(interval, arrival, event.since_last)
            heard = None if event.fate is Fate.SAMPLE_LOST else y
            state, command = self._receivers[number].answer(state, heard, turn, timing)
            if command is None or event.fate is Fate.COMMAND_LOST:
                # A loss is the same as a command that repeats the one before it, or is zero.
                command = float(feedback.conditions.on_loss == "hold") * inputs[-1]

            inputs = [*inputs, command]
            end += self._response(number, inputs, interval - actuation)
            rows += [*inputs[1:], state]
        return stacked([self._state_rows @ end, *rows])

    def events(self, number: int, fate: Fate) -> list[Events]:
        """Between them they cover every delay, and Φ is smooth within each."""
        window = self.windows[number]
        times = window.notices if fate is Fate.SAMPLE_LOST else window.actuations
        if not window.straddles:
            return [Events(fate, times, window.arrivals)]
        return [
            Events(fate, Range(times.low, window.sampling), window.arrivals, acts_first=True),
            Events(fate, Range(window.sampling, times.high), window.arrivals),
        ]

    def event_at(self, number: int, delay: float, arrival: float) -> Events:
        """The step of a sample that acts after `delay`, and one that arrives after `arrival`."""
        window, conditions = self.windows[number], self.loop.feedbacks[number].conditions
        actuation = max(delay + self.loop.input_delay - window.start, 0.0)
        lag = arrival - conditions.arrivals.low + window.arrivals.low
        return Events(
            Fate.ACTS,
            Range(actuation, actuation),
            Range(lag, lag),
            window.acts_first(actuation),
            self.loop.intervals.low,
        )
