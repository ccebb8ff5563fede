"""How the loop and the sensor's estimate of it move from one sample to the next.

z holds what the sensor believes ξ to be, and then the error of what it can only estimate.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.sampled.exponentials import Propagator, Varying, stacked
from ncs_sim.certificates.sampled.loop import with_held_input
from ncs_sim.certificates.sampled.steps import Events, Fate, StepMatrices
from ncs_sim.certificates.sampled.triggered.loop import WatchedLoop
from ncs_sim.core import limits
from ncs_sim.core.matrices import Array

PARAMETERS = 3  # the interval, the delay and the arrival


def _opened(loop: WatchedLoop) -> StepMatrices:
    """The loop cut open at the sensor: the message is a constant state after the plant's."""
    sampled, signals = loop.sampled, len(loop.feedback.C)
    states, inputs = sampled.B.shape
    feedback = replace(
        loop.feedback,
        C=np.eye(signals, states + signals, states),
        D=np.zeros((signals, inputs)),
        conditions=replace(
            loop.feedback.conditions, intervals=Range(loop.latest, 2 * limits.SECONDS)
        ),
    )
    A, B = np.pad(sampled.A, (0, signals)), np.pad(sampled.B, ((0, signals), (0, 0)))
    return StepMatrices(replace(sampled, A=A, B=B, feedbacks=(feedback,)))


class JointMotion:
    """The matrices of one loop. Those named below take ξ or z to what they name."""

    def __init__(self, loop: WatchedLoop) -> None:
        self.loop, self._steps = loop, _opened(loop)
        (states, inputs), (signals, whole) = (
            loop.sampled.B.shape,
            (len(loop.feedback.C), len(loop.rest)),
        )
        places = np.eye(self._steps.size)
        self._of_message = places[:, states : states + signals]
        self._of_state = np.delete(places, slice(states, states + signals), axis=1)
        self.measured = np.pad(
            np.hstack([loop.feedback.C, loop.feedback.D]), ((0, 0), (0, whole - states - inputs))
        )
        self.sensed = np.pad(loop.sensed, ((0, 0), (0, whole - states - inputs)))

        # Where commands act at once, the held values are replaced before they have any effect.
        lingers = loop.latest or self.measured[:, states:].any() or self.sensed[:, states:].any()
        kept = list(range(whole)) if lingers else loop.simulated
        answered = range(states, states + inputs) if len(loop.law.A) else ()
        unknown = [k for k in kept if len(loop.sensed) and (k in loop.simulated or k in answered)]
        self.kept, self.unknown = np.eye(whole)[kept], np.eye(whole)[unknown]
        self.known_size, self.size = len(kept), len(kept) + len(unknown)
        self.believed = np.hstack([self.kept.T, 0 * self.unknown.T])
        self.true = np.hstack([self.kept.T, self.unknown.T])
        self.message = self.measured @ (self.believed if loop.sends_estimate else self.true)
        self.stiffness = float(np.abs(loop.sampled.poles).max())
        self.prediction = lru_cache(maxsize=64)(self._prediction)

    def _open_step(self, intervals: Range, delays: Range, fate: Fate = Fate.ACTS) -> Varying:
        event = Events(fate, delays.shifted(self.loop.sampled.input_delay), delays)
        return self._of_state.T @ self._steps.matrix(intervals, [event])

    def _after(self, step: Varying, state: Array, message: Array) -> Varying:
        return step @ Varying(self._of_state @ state + self._of_message @ message)

    def _actual(self, intervals: Range, fate: Fate = Fate.ACTS) -> Varying:
        return self._open_step(intervals, Range(0.0, self.loop.max_delay), fate)

    def _assumed(self, intervals: Range) -> Varying:
        """The sensor never learns the delay, and takes the middle of its range."""
        return self._open_step(intervals, Range(*[self.loop.max_delay / 2] * 2))

    def _prediction(self, interval: float) -> Array:
        """From the believed ξ and the message, to the believed ξ before the next correction."""
        step = self._assumed(Range(interval, interval)).constant
        return step @ np.hstack([self._of_state, self._of_message])

    def known_step(self, intervals: Range) -> Varying:
        """The step of the kept part of ξ, if the sensor knew all of it."""
        state = self.kept.T
        return self.kept @ self._after(self._actual(intervals), state, self.measured @ state)

    def error_step(self, intervals: Range) -> Varying:
        """The step of the error before its correction, if the delay were the assumed one."""
        silent = np.zeros((len(self.measured), len(self.unknown)))
        return self.unknown @ self._after(self._assumed(intervals), self.unknown.T, silent)

    def correction(self, gain: Array) -> Array:
        """What a sample does to the error."""
        return np.eye(len(self.unknown)) - gain @ self.sensed @ self.unknown.T

    def step(self, intervals: Range, gain: Array) -> Varying:
        """z at the next sample, where the observer corrects with this gain."""
        true = self._after(self._actual(intervals), self.true, self.message)
        if not len(self.unknown):
            return self.kept @ true
        believed = self._after(self._assumed(intervals), self.believed, self.message)
        left = self.correction(gain) @ self.unknown
        moved = np.vstack([-self.kept @ self.unknown.T @ left, left])
        whole = np.vstack([self.kept, 0 * self.unknown])
        return (whole + moved) @ true - moved @ believed

    def late_path(self, times: Range) -> Varying:
        """ξ at these times after a sample, which has acted by then."""
        return self._after(self._actual(times), self.true, self.message)

    def early_path(self) -> Varying:
        """The same until then. It holds the plant's and the controller's states each alone."""
        loop, (states, inputs) = self.loop, self.loop.sampled.B.shape
        waiting, rows = Range(0.0, loop.latest), np.eye(len(loop.rest))
        unchanged = self._after(self._actual(waiting, Fate.SAMPLE_LOST), self.true, self.message)
        change = self.late_path(Range(loop.latest, loop.latest)) - Varying(self.true)
        since = np.array([0.0, 0.0, loop.latest, 0.0])  # whatever the time since the sample
        responses = []
        for A, B, first in ((loop.sampled.A, loop.sampled.B, 0), (*loop.law[:2], states + inputs)):
            if len(A):
                held = rows[first + len(A) : first + sum(B.shape)] @ change
                jump = stacked([Varying(np.zeros((len(A), self.size))), held])
                responses.append(Propagator(with_held_input(A, B)).over(since) @ jump)
        return unchanged + stacked(responses)
