"""The numbers of a proof for dynamic STC, and the inequalities that they must satisfy.

W = z'Sz. A sample after a time τ in a stretch of the fall-back has W⁺ ≤ e^(−ε·τ)·W. In a longer
stretch it has W⁺ ≤ e^(−decay·τ)·((1 − κ)·z'Mz + κ·W), where M weighs only what the sensor knows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.sampled.check import Breach, Norm, check_piece, largest_gains
from ncs_sim.certificates.sampled.exponentials import Varying, gramian
from ncs_sim.certificates.sampled.triggered.motion import PARAMETERS, JointMotion
from ncs_sim.core.matrices import Array


class Stretch(NamedTuple):
    """Times at which the next sample may come."""

    times: Range
    gain: Array
    """The observer's gain for such a sample."""
    M: Array | None = None
    """None up to the fall-back."""
    kappa: float = 0.0


class Path(NamedTuple):
    """The plant's or the controller's states between samples, and the form that must bound them."""

    block: int
    states: Varying
    form: Array
    latest: float


@dataclass(frozen=True, eq=False)
class TriggerForms:
    motion: JointMotion
    S: Array
    stretches: tuple[Stretch, ...]
    """In rising order. Each of the longer ones ends at an interval that the rule may choose."""
    epsilon: float
    decay: float

    @cached_property
    def fallback(self) -> float:
        return max(stretch.times.high for stretch in self.stretches if stretch.M is None)

    @cached_property
    def longer(self) -> list[tuple[float, Array]]:
        return [(one.times.high, one.M) for one in self.stretches if one.M is not None]

    @cached_property
    def known(self) -> Array:
        """Ṽ: the least that W can be, given what the sensor knows."""
        size = self.motion.known_size
        if size == len(self.S):
            return self.S
        form = np.linalg.inv(np.linalg.inv(self.S)[:size, :size])
        return (form + form.T) / 2

    @property
    def covers_early_samples(self) -> bool:
        """Whether the stretches leave no gap, from the moment that a sample has surely acted."""
        joined = all(a.times.high == b.times.low for a, b in pairwise(self.stretches))
        return joined and self.stretches[0].times.low == self.motion.loop.latest

    def bound(self, stretch: Stretch) -> Array:
        """The form in z that bounds the next W."""
        _, _, M, kappa = stretch
        if M is None:
            return self.S
        return (1 - kappa) * np.pad(M, (0, len(self.S) - len(M))) + kappa * self.S

    def check_stretch(self, stretch: Stretch) -> None:
        """Raises Breach."""
        rate, end = self.epsilon if stretch.M is None else self.decay, stretch.times.high
        after = _grown(rate, end) * Norm(self.S).root
        step, before = self.motion.step(stretch.times, stretch.gain), Norm(self.bound(stretch))
        check_piece(step, after, before, PARAMETERS, self.motion.stiffness * end)

    def check_steps(self) -> None:
        """Raises Breach."""
        for stretch in self.stretches:
            self.check_stretch(stretch)
        # A sample that comes early falls in a shorter stretch, whose M must be no larger.
        for (_, shorter), (_, longer) in pairwise(self.longer):
            if not largest_gains(Norm(shorter).root @ Norm(longer).inverse) <= 1:
                raise Breach("a longer interval has a smaller form than a shorter one")

    def paths(self) -> Iterator[Path]:
        motion, loop = self.motion, self.motion.loop
        rows, states = np.eye(len(loop.rest))[loop.simulated], len(loop.sampled.A)
        whole = [(motion.early_path(), self.S, loop.latest)] if loop.latest else []
        start = loop.latest
        for stretch in self.stretches:
            if (end := stretch.times.high) >= self.fallback:
                whole.append((motion.late_path(Range(start, end)), self.bound(stretch), end))
                start = end
        for block, part in enumerate((rows[:states], rows[states:])):
            if len(part):
                yield from (Path(block, part @ path, form, end) for path, form, end in whole)

    def path_weight(self, path: Path) -> float:
        """V is split evenly between the two blocks, and between z and the disturbance."""
        loop = self.motion.loop
        shares = (1 + bool(len(loop.law.A))) * (1 + bool(loop.E.any()))
        return math.sqrt(shares) * _grown(max(self.epsilon, self.decay), path.latest)

    def blocks(self, P: Array) -> list[Array]:
        states = len(self.motion.loop.sampled.A)
        return [P[:states, :states], P[states:, states:]]

    def least_theta(self, P: Array) -> float:
        """Until the next sample, the disturbance acts on the open loop."""
        loop, rate = self.motion.loop, max(self.epsilon, self.decay)
        shifted = loop.sampled.A.T + rate / 2 * np.eye(len(loop.E))
        reach = gramian(shifted, loop.E @ loop.E.T, self.stretches[-1].times.high)
        root = Norm(self.blocks(P)[0]).root
        return math.sqrt(2 * float(largest_gains(root @ reach @ root.T)))

    def check_between_samples(self, P: Array, theta: float) -> None:
        """V = x'Px must stay under the bound that the audit is promised. Raises Breach."""
        states, blocks = len(self.motion.loop.sampled.A), self.blocks(P)
        if P[:states, states:].any():
            raise Breach("V ties the plant's states to the controller's")
        for path in self.paths():
            after = self.path_weight(path) * Norm(blocks[path.block]).root
            stiffness = self.motion.stiffness * path.latest
            check_piece(path.states, after, Norm(path.form), PARAMETERS, stiffness)
        if not self.least_theta(P) <= theta:
            raise Breach("theta is too small for the disturbance")


def _grown(rate: float, time: float) -> float:
    """The root of e^(rate·time)."""
    return math.exp(min(rate * time / 2, 700))
