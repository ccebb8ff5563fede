"""The clock-dependent family (docs/tight.md)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from ncs_sim.certificates import cache
from ncs_sim.certificates.clocked.discrete import DiscreteProof, continuous_twin
from ncs_sim.certificates.clocked.proof import ClockedProof
from ncs_sim.certificates.clocked.synthesis import Completion, Goal, outermost
from ncs_sim.certificates.enclosure.model import LoopEquations, in_place_of, model_of
from ncs_sim.certificates.family import Data, Proof, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.certificates.wording import proved_time
from ncs_sim.core.clock import TICK
from ncs_sim.core.units import show_time
from ncs_sim.systems.closed_loop import ClosedLoop


class ClockedFamily:
    name = "clocked"

    def obstacle(self, question: Question) -> str:
        model, intervals = question.model, question.intervals
        if question.observer is not None:
            return "the proof with an observer is for linear loops only"
        if model.control.is_opaque:
            return "the controller has a memory that no equation describes"
        if model.is_sampled_data and not (intervals and intervals[1] - intervals[0] <= 2 * TICK):
            return "this proof of a discrete-time controller needs a constant period"
        if model.is_sampled_data and (question.settings.P or question.settings.polytope):
            return "P and polytope leave out the states of a discrete-time controller; remove them"
        return model.obstacle

    def search(self, question: Question) -> Proof:
        delay, period = question.max_delay, question.intervals and question.intervals[1]
        cap = period or question.fallback
        if cap is not None and cap < delay:
            name = "the period of" if period else "fallback ="
            raise Unprovable(
                f"{name} {show_time(cap)} is shorter than the delay of {show_time(delay)}; "
                "lengthen it"
            )
        span = min(_rounded_up(delay), cap or math.inf)
        goal = Goal(span, period, question.fallback, question.decay, question.model.is_sampled_data)
        blind = _is_blind(question, span)
        whole = not (question.fallback_only or blind or period)
        proof = find_proof(_loop(question), question.settings, goal, whole)
        return _for_delay(proof, delay, blind)

    def decode(self, data: Data) -> Proof:
        return _dressed(ClockedProof.decode(data))

    def adopt(self, saved: Proof, question: Question) -> Proof:
        saved = saved.twin if isinstance(saved, DiscreteProof) else saved
        assert isinstance(saved, ClockedProof)
        if saved.discrete != question.model.is_sampled_data:
            raise Unprovable("it is for another kind of controller")
        loop = _loop(question)
        model = in_place_of(
            saved.model, model_of(loop), saved.disturbance_bound, loop.disturbance_bound
        )
        proof = _rechecked(saved, model, question.fallback)
        interval = proof.claim.fallback_interval
        covered = min(proof.span, interval)
        if question.max_delay > covered:
            raise Unprovable(f"it covers a delay of {proved_time(covered)} at most")
        if question.intervals and question.intervals[1] > interval:
            raise Unprovable(f"it covers a period of {proved_time(interval)} at most")
        if proof.discrete and question.intervals and question.intervals[1] != interval:
            raise Unprovable(f"it is for a period of {show_time(interval)}")
        # Its Ṽ weighs the held sample whether or not the channel has a delay.
        return _for_delay(proof, question.max_delay or covered, _is_blind(question, proof.span))


FAMILY = ClockedFamily()


def find_proof(
    loop: ClosedLoop, settings: CertificateSettings, goal: Goal, whole: bool = True
) -> ClockedProof:
    """A rechecked proof; unless `whole`, with only its outermost fall-back. Raises Unprovable."""
    model = model_of(loop, settings.polytope)
    keys = settings.model_dump(exclude={"max_delay", "method", "levels"})
    local = settings.c_max is not None
    start = (loop.initial_state, loop.disturbance_bound) if local else None
    bound = (loop.disturbance_bound or 0.0) * bool(loop.disturbances) if local else None
    asked = (model, settings.c_max, bound, goal.span, goal.span, False, None, goal.discrete)

    def fits(proof: ClockedProof) -> bool:
        found = (proof.model, proof.c_max, proof.disturbance_bound, proof.span, proof.max_delay)
        interval = proof.claim.fallback_interval
        timely = (goal.period or 0.0) <= interval <= (goal.period or goal.cap or math.inf)
        return timely and (*found, proof.blind, proof.cap, proof.discrete) == asked

    def solved(part: object, solve: Callable[[], ClockedProof]) -> ClockedProof:
        content = ("clocked", model, keys, start, goal, part)
        return cache.solved(content, lambda: _checked(solve()), ClockedProof.decode, fits)

    def first() -> ClockedProof:
        return solved("fall-back", lambda: outermost(loop, settings, goal))

    if not whole:
        return first()
    return solved(settings.levels, lambda: Completion(first(), settings, goal).complete())


def _checked(proof: ClockedProof) -> ClockedProof:
    """What a cache hit would give, to the last bit, and with read-only arrays."""
    proof = ClockedProof.decode(proof.encode())
    if problem := proof.flaw():
        raise Unprovable(problem)
    return proof


def _loop(question: Question) -> ClosedLoop:
    if question.model.is_sampled_data and question.intervals:
        return continuous_twin(question.model, question.intervals[1])
    return question.model.closed_loop()


def _is_blind(question: Question, span: float) -> bool:
    """Under delay the controller's states depend on arrival times that the sensor never learns."""
    model = question.model
    return not model.control.measures_state or bool(span and model.controller_order)


def _rounded_up(delay: float) -> float:
    """By at most 4 %, so that nearby delays share a search. Two typed digits stay as they are."""
    if not delay:
        return 0.0
    decade = 10.0 ** math.floor(math.log10(delay))
    step = decade / (40 if delay < 2.5 * decade else 10)
    return max(float(f"{math.ceil(round(delay / step, 9)) * step:.4g}"), delay)


@lru_cache(maxsize=1024)
def _for_delay(proof: ClockedProof, delay: float, blind: bool) -> Proof:
    """One object for each question, since rules and rechecks are cached by identity."""
    if (delay, blind) != (proof.max_delay, proof.blind):
        proof = replace(proof, max_delay=delay, blind=blind)
    return _dressed(proof)


def _dressed(proof: ClockedProof) -> Proof:
    return DiscreteProof(proof) if proof.discrete else proof


@lru_cache(maxsize=256)
def _rechecked(saved: ClockedProof, model: LoopEquations, cap: float | None) -> ClockedProof:
    proof = replace(saved, model=model, cap=cap, max_delay=0.0)
    if problem := proof.flaw():
        raise Unprovable(problem)
    return proof
