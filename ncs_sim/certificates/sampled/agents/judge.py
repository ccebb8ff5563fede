"""Are agents that sample together stable, or do they agree? And with what margins?"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from ncs_sim.certificates import cache
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled import wording
from ncs_sim.certificates.sampled.agents.group import AgentGroup, AgentTiming, agent_group
from ncs_sim.certificates.sampled.agents.proof import AgentProof, keeps_factor, stiffness_of
from ncs_sim.certificates.sampled.agents.step import GroupStep, agreement, beside, group_step
from ncs_sim.certificates.sampled.bisection import bisected, last_holding, rounded_down
from ncs_sim.certificates.sampled.check import Breach
from ncs_sim.certificates.sampled.judge import Finding
from ncs_sim.certificates.sampled.moments import Jump, lyapunov, symmetric
from ncs_sim.certificates.sampled.witness import Witness, surely_grows
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time
from ncs_sim.systems.model import Model

__all__ = ["AgentTiming", "Agents"]

_STILL = 1e-7  # a common motion that changes less than this in a step neither falls nor grows


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def _reduced(group: AgentGroup) -> tuple[GroupStep, bool]:
    """The step that must shrink, and whether it is that of the distance from agreement."""
    step = group_step(group)
    if not np.abs(step.Phi).max() < 1e100:
        raise Unprovable("a step overflows")
    basis = agreement(group, step)
    common = basis.T @ step.Phi @ basis
    if not 1 - _STILL < _radius(common) < 1 + _STILL:
        return step, False
    return beside(step, basis), True


def _form(step: GroupStep, factor: float) -> Array | None:
    """From a Lyapunov equation or, where delays vary, a Riccati equation."""
    Phi, unit = step.Phi / math.sqrt(factor), np.eye(len(step.Phi))[None]
    if (equations := lyapunov(1, [Jump(0, 0, Phi)])) is None:
        return None
    plain = equations.forms(unit)[0]
    if not len(step.R):
        return plain
    # A little of everything is added to R'R, so that the inequality holds strictly.
    little = 0.01 / (np.linalg.norm(step.L.T @ plain @ step.L, 2) or 1.0)
    weight = symmetric(1.01 * step.R.T @ step.R / factor + little * unit[0])
    return symmetric(
        scipy.linalg.solve_discrete_are(Phi, step.L, weight, -0.99 * np.eye(step.L.shape[1]))
    )


@np.errstate(all="ignore")
def _search(group: AgentGroup, dead_time: float) -> AgentProof:
    step, of_agreement = _reduced(group)
    gap = 1 - _radius(step.Phi) ** 2
    for share in (0.5, 0.03) if gap > 1e-10 else ():
        with suppress(Breach, ValueError, np.linalg.LinAlgError):
            factor = 1 - share * gap
            P = _form(step, 1 - 1.5 * share * gap)
            if P is not None and keeps_factor(step, P, factor, stiffness_of(group)):
                return AgentProof(group, P, factor, of_agreement, dead_time)
    period, _, heard = group.timing
    raise Unprovable(
        f"no quadratic form was found that shows the agents to be stable, or to agree, with the "
        f"period of {show_time(period)} and {wording.delay_phrase(heard.shifted(-dead_time))}"
        + _likely_cause(group)
    )


def _likely_cause(group: AgentGroup) -> str:
    import networkx as nx

    parts = nx.condensation(nx.DiGraph(group.weights.T != 0))
    if sum(not heard for _, heard in parts.in_degree) > 1:
        return "; the graph has parts that never hear of each other, so they need not agree"
    timing = group.timing._replace(heard=Range(group.timing.own, group.timing.own))
    if timing == group.timing:
        return ""
    prompt = replace(group, timing=timing)
    whole = group_step(prompt)
    shared = agreement(prompt, whole)
    common = shared.T @ whole.Phi @ shared
    # A constant velocity shows as a part of the common step that grows with time.
    after = [np.linalg.norm(np.linalg.matrix_power(common, k)) for k in (10_000, 100_000)]
    if 5 * after[0] < after[1] < 1e30:
        return (
            "; the agents seem to keep moving together, and a moving agent's delayed sample lags "
            "behind it, so they may only come near to each other"
        )
    return ""


@np.errstate(all="ignore")
def _growth(group: AgentGroup, delay: float) -> float:
    """Under this constant delay: the growth in a period if there surely is one, and else 0."""
    timing = group.timing._replace(heard=Range(delay, delay))
    with suppress(Unprovable):
        Phi = _reduced(replace(group, timing=timing))[0].Phi
        if (radius := _radius(Phi)) > 1 and surely_grows(Phi):
            return radius
    return 0.0


class Agents:
    """The copies of one loop on a graph, on a network that loses nothing."""

    def __init__(
        self, models: Sequence[Model], edges: Sequence[tuple[int, int, float]], timing: AgentTiming
    ) -> None:
        """`models` has each copy's own. Raises Unprovable if the family does not apply."""
        self._group, self._dead_time = (
            agent_group(models, edges, timing),
            models[0].plant.input_delay,
        )

    def judge(self) -> Finding:
        group, content = self._group, (self._group.encode(), self._dead_time)
        try:
            proof = cache.solved(
                ("agents", content),
                partial(_search, group, self._dead_time),
                AgentProof.decode,
                lambda found: (found.group.encode(), found.dead_time) == content,
            )
        except Unprovable as refusal:
            return self._refuted() or Finding("unknown", None, str(refusal))
        return Finding("proved", "sure", "", proof)

    def _refuted(self) -> Finding | None:
        period, _, heard = self._group.timing
        for delay in sorted(set(heard), reverse=True):
            if growth := _growth(self._group, delay):
                witness = Witness((delay - self._dead_time,), growth, certain=not heard.spread)
                delays = wording.delay_phrase(Range(*witness.delays * 2))
                reason = (
                    f"with the period of {show_time(period)} and {delays} between neighbours, the "
                    f"agents' state {wording.growing(growth)}"
                )
                return Finding("refuted", "sure", reason, None, witness)
        return None

    def _tests(
        self, timing: Callable[[float], AgentTiming]
    ) -> tuple[Callable[[float], bool], Callable[[float], bool]]:
        """Whether no constant delay refutes a value, and whether it is proved."""

        def is_hopeful(value: float) -> bool:
            group = replace(self._group, timing=timing(value))
            return not any(_growth(group, delay) for delay in set(group.timing.heard))

        def is_proved(value: float) -> bool:
            try:
                _search(replace(self._group, timing=timing(value)), self._dead_time)
            except Unprovable:
                return False
            return True

        return is_hopeful, is_proved

    def longest_period(self) -> float | None:
        """Seconds up to which the proof is kept, or else the longest shorter period with one."""
        timing = self._group.timing
        is_hopeful, is_proved = self._tests(lambda period: timing._replace(period=period))
        shorter = (rounded_down(timing.period * 0.5**k) for k in range(1, 9))
        start = next(filter(is_proved, filter(is_hopeful, (timing.period, *shorter))), None)
        if start is None:
            return None
        top = 1000 * start if start == timing.period else 2 * start
        periods = np.geomspace(start, top, math.ceil(6 * math.log(top / start)))[1:].tolist()
        limit = last_holding(is_hopeful, start, map(rounded_down, periods), 0.002)
        near = max(rounded_down(0.999 * limit), start)
        return near if is_proved(near) else bisected(is_proved, start, near, 0.02)

    def tolerated_delay(self) -> float | None:
        """The largest D, up to the period, that is proved for neighbours' delays in [0, D]."""
        timing, late = self._group.timing, self._dead_time
        _, is_proved = self._tests(lambda delay: timing._replace(heard=Range(late, late + delay)))
        return last_holding(is_proved, 0.0, [timing.period], 0.02) if is_proved(0.0) else None
