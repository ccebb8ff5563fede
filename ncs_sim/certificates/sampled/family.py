"""The sampled family behind the Protocol of all families."""

from dataclasses import replace

from ncs_sim.certificates.family import Data, Proof, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.sampled.agents.proof import AgentProof
from ncs_sim.certificates.sampled.judge import equilibrium_of, prove
from ncs_sim.certificates.sampled.linearisation import linearise
from ncs_sim.certificates.sampled.proof import SampledProof


class SampledFamily:
    name = "sampled"

    def obstacle(self, question: Question) -> str:
        if question.conditions is None:
            return "the sampled family needs the loop's timing"
        try:
            linearise(question.model, question.conditions)
        except Unprovable as refusal:
            return str(refusal)
        return ""

    def search(self, question: Question) -> Proof:
        assert question.conditions is not None
        loop = linearise(question.model, question.conditions)
        return prove(loop, equilibrium_of(question.model, question.conditions))

    def decode(self, data: Data) -> Proof:
        return AgentProof.decode(data) if "agents" in data else SampledProof.decode(data)

    def adopt(self, saved: Proof, question: Question) -> Proof:
        assert question.conditions is not None
        if not isinstance(saved, SampledProof):
            raise Unprovable("it is for agents on a graph")
        loop = linearise(question.model, question.conditions)
        equilibrium = equilibrium_of(question.model, question.conditions)
        proof = replace(saved, loop=loop, equilibrium=equilibrium)
        if flaw := proof.flaw():
            raise Unprovable(flaw)
        return proof


FAMILY = SampledFamily()
