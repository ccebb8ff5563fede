"""The longest fall-back of a loop whose state is known, and its form."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.bisection import bisected, last_holding
from ncs_sim.certificates.sampled.check import unit_corners
from ncs_sim.certificates.sampled.exponentials import Varying
from ncs_sim.certificates.sampled.modes import Branch, JumpSystem
from ncs_sim.certificates.sampled.search import Effort, find_forms
from ncs_sim.certificates.sampled.triggered.loop import WatchedLoop
from ncs_sim.certificates.sampled.triggered.motion import PARAMETERS, JointMotion
from ncs_sim.certificates.wording import rounded
from ncs_sim.core import limits
from ncs_sim.core.clock import TICK
from ncs_sim.core.matrices import Array

_EDGES = (0.01, 0.03, 0.1, 0.25, 0.5, 0.75)  # of the stretches for early samples, in fall-backs
_SOLVER_SECONDS = 1.5


def continuous_poles(loop: WatchedLoop) -> np.ndarray:
    """The poles under continuous feedback. Raises Unprovable unless they are stable."""
    (A, B), law, feedback = (loop.sampled.A, loop.sampled.B), loop.law, loop.feedback
    closing = np.linalg.pinv(np.eye(B.shape[1]) - law.D @ feedback.D)
    u = closing @ np.hstack([law.D @ feedback.C, law.C])
    y = np.pad(feedback.C, ((0, 0), (0, len(law.A)))) + feedback.D @ u
    top = np.pad(A, ((0, 0), (0, len(law.A)))) + B @ u
    poles = np.linalg.eigvals(np.vstack([top, np.pad(law.A, ((0, 0), (len(A), 0))) + law.B @ y]))
    if not poles.real.max() < -1e-14 * np.abs(poles).max():
        raise Unprovable("the loop is not stable under continuous feedback; change the controller")
    return poles


def common_form(
    steps: Sequence[Varying], stiffness: float, effort: Effort, weight: Array | None = None
) -> Array | None:
    """A form that falls under each of these steps, for all their parameters."""
    system = JumpSystem(1, len(steps[0]), PARAMETERS, (Branch(0, 0, 1.0, tuple(steps)),), stiffness)
    forms = find_forms(system, effort, weight=weight)
    return None if forms is None else forms.modes[0]


def grown(step: Varying, rate: float, times: Range) -> Varying:
    """A form that falls under this falls under the step at that rate."""
    return math.exp(min(rate * times.high / 2, 200)) * step


class FallbackForms:
    def __init__(self, motion: JointMotion, epsilon: float, early_samples: bool) -> None:
        self.motion, self.epsilon = motion, epsilon
        self.early_samples = early_samples and motion.loop.latest > 0
        self._effort = Effort(_SOLVER_SECONDS)
        self._forms: dict[float, Array] = {}

    def stretches(self, fallback: float) -> list[Range]:
        latest = self.motion.loop.latest
        if not self.early_samples or fallback == latest:
            return [Range(fallback, fallback)]
        edges = (rounded(share * fallback, 3, math.floor) for share in _EDGES)
        return [
            Range(*pair) for pair in pairwise([latest, *(e for e in edges if e > latest), fallback])
        ]

    def _step(self, times: Range) -> Varying:
        return grown(self.motion.known_step(times), self.epsilon, times)

    def _is_hopeful(self, interval: float) -> bool:
        step = self._step(Range(interval, interval))
        matrices = step.at(unit_corners(step, PARAMETERS))
        return bool(np.isfinite(matrices).all() and np.abs(np.linalg.eigvals(matrices)).max() < 1)

    def form(self, fallback: float, may_solve: bool = True) -> Array | None:
        if fallback not in self._forms:
            steps = [self._step(times) for times in self.stretches(fallback)]
            effort = self._effort if may_solve else Effort(0.0)
            if (form := common_form(steps, self.motion.stiffness * fallback, effort)) is not None:
                self._forms[fallback] = form
        return self._forms.get(fallback)

    def limit(self, poles: np.ndarray) -> float | None:
        """Where a constant period and delay stop giving the decay; None if they never do."""
        start = max(
            self.motion.loop.latest, rounded(0.02 / np.abs(poles).max(), 2, math.ceil), TICK
        )
        if not self._is_hopeful(start):
            return None
        return last_holding(self._is_hopeful, start, _rising(start), 0.002)

    def longest(self, top: float) -> float | None:
        """The longest fall-back up to `top` that has a form."""
        latest, bad = self.motion.loop.latest, top
        for share in (1.0, 0.9, 0.75, 0.55, 0.35, 0.2, 0.1, 0.03):
            good = max(rounded(share * top, 3, math.floor), latest) if share < 1 else top
            if self.form(good) is not None:
                return bisected(lambda interval: self.form(interval) is not None, good, bad, 0.02)
            bad = good
        return None


def _rising(interval: float) -> Iterator[float]:
    while (interval := rounded(1.12 * interval, 3, math.ceil)) < limits.SECONDS / 10:
        yield interval
