"""The proof that agents are stable, or that they come to agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ncs_sim.certificates import stored
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.family import Claim, Data, SetSummary, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.sampled import storage, wording
from ncs_sim.certificates.sampled.agents.group import AgentGroup
from ncs_sim.certificates.sampled.agents.step import GroupStep, agreement, beside, group_step
from ncs_sim.certificates.sampled.check import Breach, Norm, largest_gains
from ncs_sim.certificates.wording import rounded
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time


def keeps_factor(step: GroupStep, P: Array, factor: float, stiffness: float) -> bool:
    """Whether z⁺'Pz⁺ + |Rz|² ≤ factor·z'Pz + |q|² for all z and q. Raises Breach."""
    after, before = Norm(P), Norm(factor * P)
    moved = np.vstack([after.root @ step.Phi, step.R])
    pushed = np.pad(after.root @ step.L, ((0, len(step.R)), (0, 0)))
    magnitudes = np.vstack([np.abs(after.root) @ np.abs(step.Phi), np.abs(step.R)])
    limit = 1 - (32 + stiffness) * before.rounding(magnitudes)
    return bool(largest_gains(np.hstack([moved @ before.inverse, pushed])) <= limit)


def stiffness_of(group: AgentGroup) -> float:
    return float(np.abs(np.linalg.eigvals(group.A)).max()) * group.timing.period


@dataclass(frozen=True, eq=False)
class AgentProof:
    """z'Pz shrinks at every step, where z is all agents' state, or its distance from agreement."""

    group: AgentGroup
    P: Array
    factor: float
    of_agreement: bool
    dead_time: float
    """The share of the group's delays that is the plant's `input_delay`."""
    family = "sampled"
    sets: Sequence[SetSummary] = ()

    @cached_property
    def claim(self) -> Claim:
        (period, _, heard), states = self.group.timing, self.group.C.shape[2]
        decay, delay = -math.log(self.factor) / period, heard.high - self.dead_time
        return Claim(
            "sampled", self.P[:states, :states], (0.0,) * states, 0.0, decay, period, delay
        )

    @np.errstate(all="ignore")
    def flaw(self) -> str:
        try:
            step = group_step(self.group)
            if self.P.shape != step.Phi.shape or not np.abs(step.Phi).max() < 1e100:
                return "the form does not fit the states of the agents"
            if self.of_agreement:
                step = beside(step, agreement(self.group, step))
            holds = keeps_factor(step, self.P, self.factor, stiffness_of(self.group))
        except (Breach, Unprovable) as problem:
            return str(problem)
        return "" if holds else "the form grows in a step that can occur"

    def start_problem(self, question: Question, idle: float) -> str:
        return ""

    def start_flaw(self, state: Box, held: Box) -> str:
        return ""

    def rule(self, decay: float) -> None:
        """None: the trigger does not ask this proof when to sample."""

    def broken_premise(self, intervals: Range | None, delays: Range | None, lost: int) -> str:
        period = Range(self.group.timing.period, self.group.timing.period)
        outside = wording.run_outside(intervals, delays, (period, Range(0.0, self.claim.max_delay)))
        return f"{lost} packet(s) were lost" if lost else outside

    def explain(self, state_names: Sequence[str]) -> str:
        period, _, heard = self.group.timing
        delays = wording.delay_phrase(heard.shifted(-self.dead_time))
        opening = (
            f"With the period of {show_time(period)} and {delays} between neighbours, the agents"
        )
        rate = rounded(self.claim.decay, 2, math.floor)
        what = "distance from agreement" if self.of_agreement else "states"
        form = f"A quadratic form in their {what} falls at a rate of at least {rate:g} per second."
        if not self.of_agreement:
            bounded = "Bounded set points, disturbances and noise keep their states bounded."
            return f"{opening} are stable from every initial state.\n{form}\n{bounded}"
        outcome = "come to agree"
        if self.group.has_offsets:
            outcome = "come to agree, but for what their constants and set points force apart,"
        return (
            f"{opening} {outcome} from every initial state.\n{form}\n"
            "Bounded disturbances and noise keep that distance bounded. Nothing bounds the motion "
            "that they share."
        )

    def encode(self) -> Data:
        return {
            "agents": self.group.encode(),
            "P": self.P.tolist(),
            **{key: getattr(self, key) for key in ("factor", "of_agreement", "dead_time")},
        }

    @classmethod
    def decode(cls, data: Data) -> "AgentProof":
        group = AgentGroup.decode(stored.table(data, "agents"))
        P = stored.form(data, "P", max(storage.count(data, "P"), group.C.shape[2]))
        stored.require((factor := stored.number(data, "factor", 1e-300)) < 1, "factor")
        late = stored.number(data, "dead_time")
        stored.require(late <= min(group.timing.own, group.timing.heard.low), "dead_time")
        return cls(group, P, factor, storage.flag(data, "of_agreement"), late)
