"""The proof that a dynamic trigger keeps a linear loop stable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates import stored
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.family import Claim, Data, Rule, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.sampled.check import Breach
from ncs_sim.certificates.sampled.storage import count
from ncs_sim.certificates.sampled.triggered.loop import WatchedLoop
from ncs_sim.certificates.sampled.triggered.motion import JointMotion
from ncs_sim.certificates.sampled.triggered.parameters import Stretch, TriggerForms
from ncs_sim.certificates.sampled.triggered.rule import ObserverRule, StateRule
from ncs_sim.certificates.wording import proved_time, rounded
from ncs_sim.core import limits
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time


class ExactSet(NamedTuple):
    """An interval that the rule may choose if z'Mz is at most C."""

    interval: float
    epsilon: float
    M: Array
    level: None = None

    def summary(self) -> dict[str, object]:
        return {**self._asdict(), "M": self.M.tolist()}


@dataclass(frozen=True, eq=False)
class TriggerProof:
    forms: TriggerForms
    P: Array
    theta: float
    family = "sampled-stc"

    @cached_property
    def claim(self) -> Claim:
        forms, loop = self.forms, self.forms.motion.loop
        equilibrium = tuple(loop.rest[loop.simulated].tolist())
        return Claim(
            "tight", self.P, equilibrium, self.theta, forms.decay, forms.fallback, loop.max_delay
        )

    @property
    def sets(self) -> list[ExactSet]:
        forms = self.forms
        longer = (ExactSet(interval, forms.decay, M) for interval, M in forms.longer)
        return [ExactSet(forms.fallback, forms.epsilon, forms.known), *longer]

    @np.errstate(all="ignore")
    def flaw(self) -> str:
        if self.forms.stretches[0].times.low < self.forms.motion.loop.latest:
            return "a sample may be taken before the one before it has acted"
        try:
            self.forms.check_steps()
            self.forms.check_between_samples(self.P, self.theta)
        except (Breach, Unprovable) as problem:
            return str(problem)
        return ""

    def start_problem(self, question: Question, idle: float) -> str:
        return ""

    def start_flaw(self, state: Box, held: Box) -> str:
        return ""

    def rule(self, decay: float) -> Rule:
        has_observer = len(self.forms.motion.loop.sensed)
        return (ObserverRule if has_observer else StateRule)(self.forms, decay)

    def explain(self, state_names: Sequence[str]) -> str:
        forms, loop = self.forms, self.forms.motion.loop
        point = "its equilibrium" if any(self.claim.equilibrium) else "the origin"
        what = "the loop and the observer's error converge" if len(loop.sensed) else "it converges"
        rate = rounded(min(forms.epsilon, forms.decay), 3, math.floor)
        lines = [
            f"The loop is linear, and from any initial state {what}"
            + (", the loop" if len(loop.sensed) else "")
            + f" to {point}.",
            f"A quadratic form W of the exact sampled loop falls at {rate:g} per second, or at the "
            "trigger's decay if that is slower, from its largest value in the trigger's memory.",
        ]
        if loop.E.any():
            lines.append("A bounded disturbance keeps the state bounded.")
        sentence = f"The fall-back interval is {proved_time(forms.fallback)}"
        if forms.longer:
            longest = proved_time(forms.longer[-1][0])
            lines.append(f"{sentence}, and the trigger may choose intervals up to {longest}.")
        else:
            lines.append(f"{sentence}. No longer interval was proved, so the loop is periodic.")
        if loop.max_delay:
            lines.append(f"Each sample must act within {show_time(loop.max_delay)}.")
        if forms.covers_early_samples:
            lines.append(f"A sample may come early, from {show_time(loop.latest)} after the last.")
        else:
            lines.append("Each sample must be taken at the time that the trigger chose.")
        return "\n".join(lines)

    def encode(self) -> Data:
        forms = self.forms
        stretches = [
            {
                "times": list(times),
                "gain": gain.tolist(),
                "M": None if M is None else M.tolist(),
                "kappa": kappa,
            }
            for times, gain, M, kappa in forms.stretches
        ]
        return {
            "loop": forms.motion.loop.encode(),
            "S": forms.S.tolist(),
            "stretches": stretches,
            "epsilon": forms.epsilon,
            "decay": forms.decay,
            "P": self.P.tolist(),
            "theta": self.theta,
        }

    @classmethod
    def decode(cls, data: Data) -> "TriggerProof":
        loop = WatchedLoop.decode(stored.table(data, "loop"))
        try:
            motion = JointMotion(loop)
        except Unprovable:
            raise KeyError("loop") from None
        count(data, "stretches")
        stretches = tuple(_stretch(entry, motion) for entry in stored.tables(data, "stretches"))
        stored.require(stretches[0].M is None, "stretches")
        for before, after in pairwise(stretches):
            is_in_order = before.times.high <= after.times.low and before.times < after.times
            stored.require(is_in_order and (before.M is None or after.M is not None), "stretches")
        epsilon, decay = (stored.number(data, key, 1e-150) for key in ("epsilon", "decay"))
        forms = TriggerForms(motion, stored.form(data, "S", motion.size), stretches, epsilon, decay)
        return cls(forms, stored.form(data, "P", len(loop.simulated)), stored.number(data, "theta"))


def _stretch(data: Data, motion: JointMotion) -> Stretch:
    low, high = stored.array(data, "times", 2).tolist()
    stored.require(0 < low <= high <= limits.SECONDS, "times")
    gain = stored.array(data, "gain", len(motion.unknown), len(motion.sensed))
    M = None if data["M"] is None else stored.form(data, "M", motion.known_size)
    stored.require((kappa := stored.number(data, "kappa")) < 1, "kappa")
    return Stretch(Range(low, high), gain, M, kappa)
