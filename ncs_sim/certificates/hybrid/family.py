"""The family of Hertneck and Allgöwer, with our extension to delay (docs/delay.md)."""

from dataclasses import replace
from functools import lru_cache

from ncs_sim.certificates.enclosure.model import model_of
from ncs_sim.certificates.family import Data, Proof, Unprovable
from ncs_sim.certificates.hybrid.checks import delay_flaw
from ncs_sim.certificates.hybrid.proof import HybridProof
from ncs_sim.certificates.hybrid.search import find_proof, for_own_loop
from ncs_sim.certificates.hybrid.timing import Timetable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.wording import proved_time
from ncs_sim.core.units import show_time


class HybridFamily:
    name = "hybrid"

    def obstacle(self, question: Question) -> str:
        if question.model.is_sampled_data:
            return "the paper's proof covers no controller with a memory that steps at each sample"
        if question.observer or not question.model.control.measures_state:
            return "the sensor measures outputs, not the whole state"
        return question.model.obstacle

    def search(self, question: Question) -> HybridProof:
        loop = question.model.closed_loop()
        return _answer(find_proof(loop, question.settings, question.fallback_only), question)

    def decode(self, data: Data) -> HybridProof:
        return HybridProof.decode(data)

    def adopt(self, saved: Proof, question: Question) -> HybridProof:
        assert isinstance(saved, HybridProof)
        loop = question.model.closed_loop()
        return _answer(for_own_loop(saved, model_of(loop), loop.disturbance_bound), question)


FAMILY = HybridFamily()


def _answer(delay_free: HybridProof, question: Question) -> HybridProof:
    proof = with_delay(delay_free, question.max_delay, question.fallback)
    if question.intervals is None:
        return proof
    (shortest, longest), delay = question.intervals, proof.max_delay
    if longest > proof.fallback_interval:
        raise Unprovable(
            f"the period of {show_time(longest)} is longer than the "
            f"{proved_time(proof.fallback_interval)} that can be proved"
            f"{f' with a delay of {show_time(delay)}' if delay else ''}; shorten it"
        )
    if shortest < delay:
        raise Unprovable(
            f"the period of {show_time(shortest)} is shorter than the delay of "
            f"{show_time(delay)}; lengthen it"
        )
    return proof


@lru_cache(maxsize=1024)
def with_delay(delay_free: HybridProof, max_delay: float, cap: float | None = None) -> HybridProof:
    """The proof for samples that act up to `max_delay` seconds after they are taken.

    The parameter sets stay as they are; only the intervals that they allow shrink.
    """
    if problem := delay_free.flaw():
        raise Unprovable(problem)
    if not max_delay and cap is None:
        return delay_free
    delayed = replace(delay_free, max_delay=float(max_delay), cap=cap)
    if problem := delay_flaw(delayed):
        limit = tolerated_delay(delay_free)
        tolerated = f" (its fall-back tolerates {proved_time(limit)})"
        raise Unprovable(problem + (tolerated if 0 < limit < max_delay else ""))
    return delayed


@lru_cache(maxsize=256)
def tolerated_delay(proof: Proof, period: float | None = None) -> float:
    """The largest delay, in seconds, with which these parameter sets prove the loop stable.

    With a `period`, the loop keeps that. Without one, its fall-back shrinks as the delay grows.
    """
    assert isinstance(proof, HybridProof)
    if proof.model.controller_states:
        return 0.0
    outermost = [next(entry for entry in proof.sets if entry.level == proof.c_max)]
    low, high = 0.0, period or proof.cap or Timetable(outermost, 0.0).levels[0].fallback
    for _ in range(40):
        middle = (low + high) / 2
        if Timetable(outermost, middle).levels[0].fallback >= (period or middle):
            low = middle
        else:
            high = middle
    return low
