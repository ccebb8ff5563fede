"""The exact forms for dynamic STC behind the Protocol of all families."""

from dataclasses import replace
from functools import lru_cache

from ncs_sim.certificates import cache
from ncs_sim.certificates.family import Data, Proof, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.sampled.triggered.gains import ObserverDesign
from ncs_sim.certificates.sampled.triggered.loop import WatchedLoop, watched_loop
from ncs_sim.certificates.sampled.triggered.motion import JointMotion
from ncs_sim.certificates.sampled.triggered.proof import TriggerProof
from ncs_sim.certificates.sampled.triggered.search import TriggerGoal, find_trigger_proof
from ncs_sim.certificates.wording import proved_time

MOST_TRIGGERED_STATES = 60
_HONOURED = {"method", "theta", "epsilons", "max_delay", "file"}

_watched = lru_cache(maxsize=256)(watched_loop)


def _loop_of(question: Question) -> WatchedLoop:
    return _watched(question.model, question.max_delay, question.observer is not None)


def _goal_of(question: Question) -> TriggerGoal:
    design, noise = ObserverDesign(), question.model.noise
    if question.observer is not None:
        intensity = () if noise is None else tuple(map(tuple, noise.tolist()))
        design = ObserverDesign(question.observer.rates, intensity, question.sensor_noise)
    return TriggerGoal(
        question.settings.epsilons[0] if question.settings.epsilons else None,
        question.decay,
        question.fallback,
        question.settings.theta,
        question.early_samples and question.max_delay > 0,
        # With an observer, the fall-back is chosen to suit the longer intervals.
        question.fallback_only and question.observer is None,
        design,
    )


class TriggerFamily:
    name = "sampled-stc"

    def obstacle(self, question: Question) -> str:
        if question.intervals is not None:
            return "these forms are for a trigger that chooses its own intervals"
        for key in sorted(set(question.settings.given()) - _HONOURED):
            return f"the exact proof of a linear loop takes no certificate.{key}; remove it"
        try:
            loop = _loop_of(question)
        except Unprovable as refusal:
            return str(refusal)
        if (size := len(loop.rest) * (1 + bool(len(loop.sensed)))) > MOST_TRIGGERED_STATES:
            return (
                f"with its held input and any observer the loop has {size} states, which is past "
                f"the limit of {MOST_TRIGGERED_STATES}"
            )
        # A booked slot covers the network's own delay, so only then has the last sample acted.
        is_longer = loop.sampled.input_delay or question.settings.max_delay != "auto"
        if question.early_samples and loop.latest and is_longer:
            return "reservation may take a sample sooner than max_delay or input_delay allow"
        return ""

    def search(self, question: Question) -> Proof:
        loop, goal = _loop_of(question), _goal_of(question)

        def fits(proof: TriggerProof) -> bool:
            return proof.forms.motion.loop.encode() == loop.encode() and not _misfit(
                proof, question
            )

        content = (self.name, loop.encode(), goal)
        return cache.solved(content, lambda: find_trigger_proof(loop, goal), self.decode, fits)

    def decode(self, data: Data) -> TriggerProof:
        return TriggerProof.decode(data)

    def adopt(self, saved: Proof, question: Question) -> Proof:
        assert isinstance(saved, TriggerProof)
        if problem := _misfit(saved, question):
            raise Unprovable(problem)
        delay = saved.claim.max_delay
        return _rechecked(saved, _loop_of(replace(question, max_delay=delay)))


def _misfit(proof: TriggerProof, question: Question) -> str:
    """Why a proof for the right loop does not answer the question; or ""."""
    claim = proof.claim
    if question.max_delay > claim.max_delay:
        return f"it covers a delay of {proved_time(claim.max_delay)} at most"
    if question.fallback is not None and question.fallback < claim.fallback_interval:
        return f"its fall-back of {proved_time(claim.fallback_interval)} is longer than `fallback`"
    is_covered = proof.forms.covers_early_samples and question.max_delay == claim.max_delay
    if question.early_samples and question.max_delay and not is_covered:
        return "it does not cover the early samples that this reservation may take"
    return ""


@lru_cache(maxsize=256)
def _rechecked(saved: TriggerProof, loop: WatchedLoop) -> TriggerProof:
    try:
        forms = replace(saved.forms, motion=JointMotion(loop))
        proof = TriggerProof.decode(replace(saved, forms=forms).encode())
    except KeyError:
        raise Unprovable("it is for a loop with other states") from None
    if flaw := proof.flaw():
        raise Unprovable(flaw)
    return proof


FAMILY = TriggerFamily()
