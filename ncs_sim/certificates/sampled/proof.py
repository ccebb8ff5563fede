"""The proof that a loop is stable under a given timing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ncs_sim.certificates import stored
from ncs_sim.certificates.conditions import Conditions, Range
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.family import Claim, Data, SetSummary, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.sampled import wording
from ncs_sim.certificates.sampled.check import Breach, StepForms, contraction
from ncs_sim.certificates.sampled.loop import SampledLoop
from ncs_sim.certificates.sampled.modes import MOST_BRANCHES, jump_system
from ncs_sim.certificates.sampled.storage import count, decode_loop, encode_loop

_NEAR_ONLY = "the proof rests on the linearisation, so it holds near the equilibrium only"


def sense_of(loop: SampledLoop) -> str:
    if not loop.is_lossy:
        return "sure"
    return "mean-square" if loop.is_exact else "in-probability"


@dataclass(frozen=True, eq=False)
class SampledProof:
    """Quadratic forms in the sampled loop's state, which shrink at every step."""

    loop: SampledLoop
    forms: StepForms
    factor: float
    """They shrink at least to this share of their value, or under loss their mean does."""
    equilibrium: tuple[float, ...]
    """The plant's."""
    family = "sampled"
    sets: Sequence[SetSummary] = ()

    @property
    def conditions(self) -> Conditions:
        return self.loop.feedbacks[0].conditions

    @cached_property
    def claim(self) -> Claim:
        states = len(self.equilibrium)
        # The least value of z'Pz for a given state of the plant.
        P = np.linalg.inv(np.linalg.inv(self.forms.modes[0])[:states, :states])
        return Claim(
            method="sampled",
            P=(P + P.T) / 2,
            equilibrium=self.equilibrium,
            theta=0.0,
            decay=-math.log(self.factor) / self.loop.intervals.high,
            fallback_interval=self.loop.intervals.high,
            max_delay=max(one.conditions.delays.high for one in self.loop.feedbacks),
            sense=sense_of(self.loop),
        )

    def flaw(self) -> str:
        try:
            factor = contraction(jump_system(self.loop), self.forms)
        except (Breach, Unprovable) as problem:
            return str(problem)
        if factor > self.factor ** (1 - 1e-3):  # another processor rounds differently
            return "the form shrinks more slowly than is claimed"
        return ""

    def start_problem(self, question: Question, idle: float) -> str:
        return "" if self.loop.is_exact else _NEAR_ONLY

    def start_flaw(self, state: Box, held: Box) -> str:
        return "" if self.loop.is_exact else _NEAR_ONLY

    def rule(self, decay: float) -> None:
        """None: the trigger does not ask this proof when to sample."""

    def broken_premise(self, intervals: Range | None, delays: Range | None, lost: int) -> str:
        """Why the proof does not cover a run in which these were seen; or ""."""
        if lost and not self.loop.is_lossy:
            return f"{lost} packet(s) were lost"
        ranges = [feedback.conditions.delays for feedback in self.loop.feedbacks]
        allowed = Range(min(ranges).low, max(one.high for one in ranges))
        outside = wording.run_outside(intervals, delays, (self.loop.intervals, allowed))
        return outside or ("" if self.loop.is_exact else _NEAR_ONLY)

    def explain(self, state_names: Sequence[str]) -> str:
        return wording.explanation(self.loop, self.forms.modes.shape[1], self.claim)

    def encode(self) -> Data:
        return {
            "loop": encode_loop(self.loop),
            "P": self.forms.modes.tolist(),
            "X": self.forms.branches.tolist(),
            "factor": self.factor,
            "equilibrium": list(self.equilibrium),
        }

    @classmethod
    def decode(cls, data: Data) -> "SampledProof":
        loop, groups = decode_loop(stored.table(data, "loop")), []
        for key in ("P", "X"):
            listed = stored.items(data, key)
            stored.require(0 < len(listed) <= MOST_BRANCHES, key)
            size = count({key: listed[0]}, key)
            groups.append(stored.array(data, key, len(listed), size, size))
        stored.form({"P": groups[0][0]}, "P", max(groups[0].shape[1], len(loop.A)))
        factor, states = stored.number(data, "factor", 1e-300), count(data, "equilibrium")
        stored.require(factor < 1, "factor")
        stored.require(states <= len(loop.A), "equilibrium")
        equilibrium = tuple(stored.array(data, "equilibrium", states).tolist())
        return cls(loop, StepForms(*groups), factor, equilibrium)
