"""The trigger's rule: the longest interval whose z'Mz is at most C."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ncs_sim.certificates.family import Promise
from ncs_sim.certificates.forms import HUGE, TINY
from ncs_sim.certificates.sampled.triggered.parameters import TriggerForms
from ncs_sim.core.clock import TICK
from ncs_sim.core.matrices import Array

_NO_PROMISE = Promise(math.inf, 0.0, math.inf)


class _Tables:
    """One proof's forms as Cholesky factors, for one decay rate. All copies share them."""

    def __init__(self, forms: TriggerForms, decay: float) -> None:
        self.intervals = [forms.fallback, *(interval for interval, _ in forms.longer)]
        matrices = [forms.known, *(M for _, M in forms.longer)]
        self.roots = np.linalg.cholesky(matrices).transpose(0, 2, 1)
        self.whole = np.linalg.cholesky(forms.S).T
        # What the proof's decay falls short of the trigger's.
        self.growths = np.exp(
            np.minimum(max(decay - forms.decay, 0) * np.array(self.intervals), 700)
        )
        self.ends = np.array([stretch.times.high for stretch in forms.stretches[:-1]]) + 2 * TICK


_tables = lru_cache(maxsize=256)(_Tables)


class StateRule:
    """For a sensor that reads the whole state, and so knows what it has commanded."""

    def __init__(self, forms: TriggerForms, decay: float) -> None:
        self._forms, self._motion, self._loop = forms, forms.motion, forms.motion.loop
        self._tables = _tables(forms, decay)
        self._believed = self._loop.start.copy()
        self._message: Array | None = None
        self._values, self._chosen = np.zeros(len(self._tables.intervals)), 0

    def measure(self, time: float, reading: Sequence[float]) -> float:
        with np.errstate(all="ignore"):
            self._update(time, reading)
            images = self._tables.roots @ (self._motion.kept @ self._believed)
            self._values = np.fmin((images * images).sum(axis=1) + TINY, HUGE)
        return float(self._values[0])

    def _update(self, time: float, reading: Sequence[float]) -> None:
        loop, order = self._loop, self._loop.order
        if self._message is not None:
            self._believed[order:] = loop.law.D @ self._message
        self._message = self._believed[:order] = reading - loop.rest[:order]

    def choose(self, bound: float) -> float:
        # The forms grow with the interval, so those that fit come first.
        fitting = self._values[1:] * self._tables.growths[1:] <= min(bound, HUGE / 2)
        self._chosen = int(np.count_nonzero(fitting))
        return self._tables.intervals[self._chosen]

    def _promised(self, whole: float) -> Promise:
        forms = self._forms
        if not self._chosen:
            return Promise(whole, forms.epsilon, math.inf)
        return Promise(max(whole, float(self._values[self._chosen])), forms.decay, math.inf)

    def promise(self, state: Sequence[float]) -> Promise:
        return self._promised(float(self._values[0]))


class ObserverRule(StateRule):
    """For a sensor that reads outputs. It predicts ξ up to each sample, and then corrects it."""

    def __init__(self, forms: TriggerForms, decay: float) -> None:
        super().__init__(forms, decay)
        self._time, self._is_first = 0.0, True

    @property
    def estimate(self) -> tuple[float, ...]:
        return tuple((self._loop.rest + self._believed)[: self._loop.order].tolist())

    def _update(self, time: float, reading: Sequence[float]) -> None:
        motion, loop = self._motion, self._loop
        y = reading[: len(loop.sensed)] - loop.sensed_at_rest
        self._is_first = self._message is None
        if self._message is None:
            # The state nearest to the equilibrium that explains the first reading.
            surprise, seen = y - motion.sensed @ self._believed, motion.sensed[:, : loop.order]
            self._believed[: loop.order] = np.linalg.pinv(seen) @ surprise
        else:
            elapsed = max(round((time - self._time) / TICK) * TICK, loop.latest)
            predicted = motion.prediction(elapsed) @ np.concatenate([self._believed, self._message])
            gain = self._forms.stretches[int(self._tables.ends.searchsorted(elapsed))].gain
            self._believed = predicted + motion.unknown.T @ gain @ (y - motion.sensed @ predicted)
        self._time = time
        self._message = motion.measured @ self._believed if loop.sends_estimate else y

    def promise(self, state: Sequence[float]) -> Promise:
        """After the state comes the controller's, as it was when it gave the held command."""
        loop, motion, law = self._loop, self._motion, self._loop.law
        (states, inputs), places = loop.sampled.B.shape, loop.simulated
        if self._is_first and states > loop.order:
            return _NO_PROMISE  # a controller at the actuator is idle until its first sample
        true = self._believed.copy()
        true[places] = state[: len(places)] - loop.rest[places]
        if len(law.A):
            then, held = (
                state[len(places) :] - loop.rest[places[states:]],
                slice(states, states + inputs),
            )
            answer = law.C @ then + law.D @ true[-law.D.shape[1] :]
            true[held] = loop.start[held] if self._is_first else answer
        z = np.concatenate([motion.kept @ self._believed, motion.unknown @ (true - self._believed)])
        with np.errstate(all="ignore"):
            image = self._tables.whole @ z
            return self._promised(float(np.fmin(image @ image + TINY, HUGE)))
