"""The forms of a proof for dynamic STC. Only the fall-back's may need a solver."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.check import Breach, Norm, largest_gains
from ncs_sim.certificates.sampled.exponentials import Varying
from ncs_sim.certificates.sampled.moments import symmetric
from ncs_sim.certificates.sampled.search import Effort, upper_bound
from ncs_sim.certificates.sampled.triggered.fallback import (
    FallbackForms,
    common_form,
    continuous_poles,
    grown,
)
from ncs_sim.certificates.sampled.triggered.gains import ObserverDesign, observer_gain
from ncs_sim.certificates.sampled.triggered.loop import WatchedLoop
from ncs_sim.certificates.sampled.triggered.motion import PARAMETERS, JointMotion
from ncs_sim.certificates.sampled.triggered.parameters import Stretch, TriggerForms
from ncs_sim.certificates.sampled.triggered.proof import TriggerProof
from ncs_sim.certificates.wording import rounded
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time

# At its limit the fall-back only just gives the decay. It then rings, and the memory never gains
# on the state, so no longer interval is ever chosen.
_BACK_OFF = 0.8
_LONGER = 14  # intervals beyond the fall-back
_REACH = 4.0  # the longest of them, in multiples of the longest stable period
_LARGEST = 1e6  # an M so far above Ṽ would only ever be chosen at rest
_SLACK = 1.01  # leaves room for the steps between those that are looked at
_SHORTENINGS = (1.0, 0.7, 0.45, 0.25, 0.1)  # of the fall-back, to make room for an observer


class TriggerGoal(NamedTuple):
    epsilon: float | None = None
    decay: float | None = None
    cap: float | None = None
    theta: float | None = None
    early_samples: bool = False
    fallback_only: bool = False
    observer: ObserverDesign = ObserverDesign()


def _grid(step: Varying, count: int = 3) -> Array:
    """The step at `count` times of the next sample, and at both ends of the delays."""
    axes = [
        np.linspace(0, 1, (k in step.parameters) * (1 if k else count - 1) + 1)
        for k in range(PARAMETERS)
    ]
    return step.at(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, PARAMETERS))


def _tidied(form: Array) -> Array:
    """Rounded, so that processors which differ in the last digits almost always agree."""
    fractions, exponents = np.frexp(Norm(form).root)
    root = np.ldexp(np.round(fractions * 2**20), exponents - 20)
    return symmetric(root.T @ root)


class _Search:
    def __init__(
        self, motion: JointMotion, goal: TriggerGoal, epsilon: float, decay: float
    ) -> None:
        self._motion, self._goal, self._epsilon, self._decay = motion, goal, epsilon, decay
        self._fallbacks = FallbackForms(motion, epsilon, goal.early_samples)
        self._effort = Effort(1.5)

    def forms(self, poles: np.ndarray) -> TriggerForms | None:
        if (limit := self._fallbacks.limit(poles)) is None:
            return None
        latest = self._motion.loop.latest
        share = 0.99 if self._goal.epsilon else _BACK_OFF
        top = min(max(rounded(share * limit, 3, math.floor), latest), self._goal.cap or math.inf)
        if (longest := self._fallbacks.longest(top)) is None:
            return None
        for share in _SHORTENINGS if len(self._motion.unknown) else (1.0,):
            fallback = longest if share == 1 else rounded(share * longest, 3, math.floor)
            with suppress(Breach, np.linalg.LinAlgError):
                if fallback >= latest and (forms := self._at(fallback, limit)) is not None:
                    return forms
        return None

    def _stretch(self, times: Range, rate: float) -> Stretch:
        return Stretch(times, observer_gain(self._motion, self._goal.observer, times.at(0.5), rate))

    def _at(self, fallback: float, limit: float) -> TriggerForms | None:
        if (known := self._fallbacks.form(fallback)) is None:
            return None
        motion, rate = self._motion, max(self._epsilon, self._decay)
        short = tuple(self._stretch(times, rate) for times in self._fallbacks.stretches(fallback))
        ends = np.geomspace(fallback, _REACH * limit, _LONGER + 1)[1:].tolist()
        edges = [fallback, *(rounded(end, 3, math.floor) for end in ends)]
        # An observer's gain fits one interval, so it gets whole stretches only if it needs them.
        whole = self._fallbacks.early_samples or not len(motion.unknown)
        long = []
        with suppress(Unprovable):
            for start, end in pairwise(edges[:1] if self._goal.fallback_only else edges):
                long.append(self._stretch(Range(start if whole else end, end), rate))
        forms = TriggerForms(motion, known, short, self._epsilon, self._decay)
        if len(motion.unknown):
            # The error makes M much larger than a step's growth, unless S suits that step too.
            for count in (2, 1, 0) if long and long[0].times.high < limit else (0,):
                if found := self._with_errors(self._also_for(forms, long[:count]), long):
                    break
            else:
                return None
            S, count = found
            forms, long = replace(forms, S=S), long[:count]
        for S in (_tidied(forms.S), forms.S):
            with suppress(Breach):
                (tidy := replace(forms, S=S)).check_steps()
                return _extended(tidy, long)
        return None

    def _also_for(self, forms: TriggerForms, more: list[Stretch]) -> TriggerForms | None:
        """With a form that falls over some of the longer stretches as well."""
        if not more:
            return forms
        stretches = (*forms.stretches, *more)
        steps = [grown(self._motion.known_step(s.times), self._epsilon, s.times) for s in stretches]
        S = common_form(steps, self._motion.stiffness * more[-1].times.high, self._effort)
        return None if S is None else replace(forms, S=S, stretches=stretches)

    def _with_errors(
        self, forms: TriggerForms | None, long: list[Stretch]
    ) -> tuple[Array, int] | None:
        """S with a form in the error, and over how many of the long stretches that falls."""
        if forms is None:
            return None
        motion, needed = self._motion, max(self._epsilon, self._decay)
        placed = motion.kept @ motion.unknown.T
        stretches, weight = [*forms.stretches, *long], placed.T @ forms.S @ placed
        steps = [motion.correction(one.gain) @ motion.error_step(one.times) for one in stretches]
        rates = [
            -2 * math.log(max(np.abs(np.linalg.eigvals(_grid(step))).max(), 0.3)) / one.times.high
            for step, one in zip(steps, stretches, strict=True)
        ]
        for count in sorted({min(count, len(long)) for count in (14, 9, 5, 2, 0)}, reverse=True):
            used = len(forms.stretches) + count
            for share in (0.3, 0.0):
                chosen = [
                    grown(step, needed + share * max(rate - needed, 0.0), one.times)
                    for step, rate, one in zip(steps[:used], rates, stretches, strict=False)
                ]
                stiffness = motion.stiffness * stretches[used - 1].times.high
                if (errors := common_form(chosen, stiffness, self._effort, weight)) is not None:
                    joint = _weighed(forms, errors) or self._jointly(forms)
                    return None if joint is None else (joint.S, count)
        return None

    def _jointly(self, forms: TriggerForms) -> TriggerForms | None:
        """One free form in the state and the error, where the delay ties them too tightly."""
        motion = self._motion
        steps = [
            grown(motion.step(s.times, s.gain), forms.epsilon, s.times) for s in forms.stretches
        ]
        S = common_form(steps, motion.stiffness * forms.fallback, self._effort)
        return None if S is None else replace(forms, S=S)


def _weighed(forms: TriggerForms, errors: Array) -> TriggerForms | None:
    """W = ξ'Sξ + ρ·e'Re, with nearly the largest ρ for which the fall-back holds."""
    motion, size = forms.motion, forms.motion.known_size
    state = motion.kept @ (motion.believed if motion.loop.sends_estimate else motion.true)
    own = state.T @ forms.S @ state
    added = scipy.linalg.block_diag(np.zeros((size, size)), errors)
    unit = largest_gains(Norm(forms.S).root @ motion.kept @ motion.unknown.T @ Norm(errors).inverse)
    steps = [
        _grid(grown(motion.step(stretch.times, stretch.gain), forms.epsilon, stretch.times))
        for stretch in forms.stretches
    ]
    for weight in unit**2 * 2.0 ** np.arange(20, -40, -1):
        with suppress(Breach):
            norm = Norm(S := symmetric(own + weight * added))
            if largest_gains(norm.root @ np.vstack(steps) @ norm.inverse).max() < 1:
                (joint := replace(forms, S=S)).check_steps()
                return joint
    return None


def _least_forms(forms: TriggerForms, steps: Array, kappa: float) -> Array:
    """For each step, the least M with step'·S·step ⪯ (1 − κ)·M + κ·S. Raises LinAlgError."""
    size = forms.motion.known_size
    excess = _SLACK * steps.transpose(0, 2, 1) @ forms.S @ steps - kappa * forms.S
    least = excess[:, :size, :size]
    if size < len(forms.S):
        ties = np.linalg.solve(
            np.linalg.cholesky(-excess[:, size:, size:]), excess[:, size:, :size]
        )
        least = least + ties.transpose(0, 2, 1) @ ties
    return least / (1 - kappa)


def _best_kappa(forms: TriggerForms, steps: Array) -> float:
    """κ must exceed the share of W that a mere error keeps, and it inflates M as it nears 1."""
    size = forms.motion.known_size
    if size == len(forms.S):
        return 0.0
    errors = Norm(forms.S[size:, size:])
    least = (
        _SLACK * largest_gains(Norm(forms.S).root @ steps[..., size:] @ errors.inverse).max() ** 2
    )
    if not least < 1:
        raise Breach("the error does not fall")
    kappas = [round(float(least + share * (1 - least)), 6) for share in (0.05, 0.15, 0.3, 0.5)]
    whiten = Norm(forms.known).inverse
    return min(
        kappas, key=lambda k: np.vdot(_least_forms(forms, steps, k).sum(0), whiten @ whiten.T)
    )


def _extended(forms: TriggerForms, long: list[Stretch]) -> TriggerForms:
    """With each of these stretches in turn, as long as it has an M."""
    M, known = forms.known, Norm(forms.known)
    metric = Norm(symmetric(known.inverse @ known.inverse.T))
    with suppress(Breach, np.linalg.LinAlgError):
        for stretch in long:
            step = grown(forms.motion.step(stretch.times, stretch.gain), forms.decay, stretch.times)
            stretch = stretch._replace(kappa=_best_kappa(forms, steps := _grid(step)))
            least = [M, *_least_forms(forms, steps, stretch.kappa)]
            for _ in range(8):
                M = symmetric(1.001 * upper_bound(np.array(least), metric))
                try:
                    forms.check_stretch(stretch._replace(M=M))
                    break
                except Breach as breach:
                    if breach.point is None:
                        raise
                    least = [M, *_least_forms(forms, step.at(breach.point[None]), stretch.kappa)]
            else:
                break
            if largest_gains(Norm(M).root @ known.inverse) ** 2 > _LARGEST:
                break
            forms = replace(forms, stretches=(*forms.stretches, stretch._replace(M=M)))
    return forms


def _with_bound_between_samples(forms: TriggerForms, theta: float | None) -> TriggerProof:
    """Adds V, as large as the paths between samples allow, and scales the whole proof."""
    motion, loop = forms.motion, forms.motion.loop
    seen = motion.true[loop.simulated]
    blocks = [
        symmetric(np.linalg.inv(block))
        for block in forms.blocks(seen @ np.linalg.inv(forms.S) @ seen.T)
    ]
    peaks = [0.0, 0.0]
    for path in forms.paths():
        after = forms.path_weight(path) * Norm(blocks[path.block]).root
        gains = largest_gains(after @ _grid(path.states, 9) @ Norm(path.form).inverse)
        peaks[path.block] = max(peaks[path.block], float(gains.max()))
    for slack in (1.1, 1.5, 4.0, 30.0):
        P = scipy.linalg.block_diag(
            *(b / (slack * peak**2) for b, peak in zip(blocks, peaks, strict=True) if len(b))
        )
        least = forms.least_theta(P) * 1.001
        # Forms may be scaled at will, so any theta can be met.
        scale = (theta / least) ** 2 if theta and least else 1 / np.linalg.eigvalsh(P)[-1]
        stretches = [s if s.M is None else s._replace(M=scale * s.M) for s in forms.stretches]
        scaled = replace(forms, S=scale * forms.S, stretches=tuple(stretches))
        proof = TriggerProof(scaled, scale * P, theta or least * math.sqrt(scale))
        if not (flaw := proof.flaw()):
            return TriggerProof.decode(proof.encode())
    raise Unprovable(f"the motion between samples could not be bounded: {flaw}")


@np.errstate(all="ignore")
def find_trigger_proof(loop: WatchedLoop, goal: TriggerGoal) -> TriggerProof:
    """A rechecked proof. Raises Unprovable."""
    if goal.cap is not None and goal.cap < loop.latest:
        raise Unprovable(
            f"fallback = {show_time(goal.cap)} is shorter than the delay of "
            f"{show_time(loop.latest)}; lengthen it"
        )
    motion, poles = JointMotion(loop), continuous_poles(loop)
    # A fifth of the rate at which a quadratic form can fall.
    usual = rounded(-0.4 * np.append(poles, goal.observer.poles).real.max(), 3, math.floor)
    decay = goal.decay or max(usual, goal.epsilon or 0.0)
    epsilons = (
        [goal.epsilon] if goal.epsilon else [decay, min(usual, decay), min(usual, decay) / 20]
    )
    for epsilon in dict.fromkeys(epsilons):
        if (forms := _Search(motion, goal, epsilon, decay).forms(poles)) is not None:
            return _with_bound_between_samples(forms, goal.theta)
    delay = f" under delays up to {show_time(loop.latest)}" if loop.latest else ""
    remedy = "lower the first of epsilons" if goal.epsilon else "shorten the delay"
    if len(loop.sensed):
        remedy += ", or choose another observer"
    raise Unprovable(f"no fall-back gives a decay of {epsilon:g} per second{delay}; {remedy}")
