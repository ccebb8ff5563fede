"""A clock-dependent proof, behind the Protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from ncs_sim.certificates import wording
from ncs_sim.certificates.clocked import checks, storage
from ncs_sim.certificates.clocked.parameters import ClockedParameters
from ncs_sim.certificates.clocked.rule import BlindRule, ClockedRule, choices_for
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.family import Data, Rule
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.start import start_flaw, start_problem


@dataclass(frozen=True, eq=False, repr=False)
class ClockedProof(ClockedParameters):
    family = "clocked"

    def flaw(self) -> str:
        return checks.flaw(self)

    def start_problem(self, question: Question, idle: float) -> str:
        return start_problem(self.entrance, question.model, idle)

    def start_flaw(self, state: Box, held: Box) -> str:
        return start_flaw(self.entrance, state, held)

    def rule(self, decay: float) -> Rule:
        return (BlindRule if self.blind else ClockedRule)(choices_for(self, decay))

    def explain(self, state_names: Sequence[str]) -> str:
        fallbacks = self.fallback_intervals[-1:] if self.blind else self.fallback_intervals
        lines = [wording.fallback_sentence(fallbacks)]
        longest = max(entry.interval for entry in self.sets)
        if self.blind:
            lines.append(
                "The trigger cannot know the whole state of plant and controller, so a dynamic "
                "trigger always takes the fall-back."
            )
        elif longest > fallbacks[0]:
            lines.append(
                "Where the direction of the state and its memory allow, a dynamic trigger may wait "
                f"for up to {wording.proved_time(longest)}, on one of {len(self.sets)} "
                "clock-dependent sets."
            )
        epsilon = min(entry.epsilon for entry in self.fallbacks)
        return wording.explain(self.entrance, state_names, epsilon, lines)

    def encode(self) -> Data:
        return storage.encode(self)

    @classmethod
    def decode(cls, data: Data) -> "ClockedProof":
        parameters = storage.decode(data)
        return cls(*(getattr(parameters, field.name) for field in fields(parameters)))
