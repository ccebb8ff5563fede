"""A proof of the paper's family, behind the Protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.family import Data, Rule
from ncs_sim.certificates.hybrid import checks, explanation, storage
from ncs_sim.certificates.hybrid.parameters import Parameters
from ncs_sim.certificates.hybrid.rule import HybridRule
from ncs_sim.certificates.hybrid.shortlists import shortlists_for
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.start import start_flaw, start_problem


@dataclass(frozen=True, eq=False, repr=False)
class HybridProof(Parameters):
    family = "hybrid"

    def flaw(self) -> str:
        return checks.known_flaw(self)

    def start_problem(self, question: Question, idle: float) -> str:
        return start_problem(self.entrance, question.model, idle)

    def start_flaw(self, state: Box, held: Box) -> str:
        return start_flaw(self.entrance, state, held)

    def rule(self, decay: float) -> Rule:
        return HybridRule(shortlists_for(self, decay))

    def explain(self, state_names: Sequence[str]) -> str:
        return explanation.explain(self, state_names)

    def encode(self) -> Data:
        return storage.encode(self)

    @classmethod
    def decode(cls, data: Data) -> "HybridProof":
        parameters = storage.decode(data)
        return cls(*(getattr(parameters, field.name) for field in fields(parameters)))
