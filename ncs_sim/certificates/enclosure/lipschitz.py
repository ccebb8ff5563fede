"""Lipschitz constants of a loop, for the static self-triggered rule."""

import math
from functools import lru_cache

import numpy as np

from ncs_sim.certificates.enclosure.model import LoopEquations, Unprovable, model_of
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import Block, Slopes
from ncs_sim.systems.closed_loop import ClosedLoop


def lipschitz_constants(loop: ClosedLoop, radius: float | None) -> tuple[float, float]:
    """Upper bounds on the 2-norms of ∂F/∂x, with x̂ held, and of ∂F/∂w.

    They hold while x and x̂ are within `radius` of the equilibrium (anywhere, if it is None) and
    |w| is within the loop's bound, if it has one. Infinity stands for a slope with no known bound.
    """
    return _constants(model_of(loop), radius, loop.disturbance_bound)


@lru_cache(maxsize=256)
def _constants(
    model: LoopEquations, radius: float | None, bound: float | None
) -> tuple[float, float]:
    if not model.rates:
        return math.inf, math.inf
    disturbance = math.inf if bound is None else bound
    region = Region(disturbance=disturbance)
    if radius is not None:
        region = Region(np.eye(model.size), (radius * radius,), disturbance)
    slopes = Slopes(model, radius is not None)

    def norm(letter: str) -> float:
        try:
            return _norm(slopes, slopes.block(slopes.rates("h", True), letter), region)
        except Unprovable:
            return math.inf

    return norm("x"), norm("w") if model.disturbances else 0.0


def _norm(slopes: Slopes, block: Block, region: Region) -> float:
    centre, spread = block.fixed.copy(), np.zeros_like(block.fixed)
    ranges = slopes.ranges([block], region)[0][:, :, 0]
    for (low, high), direction in zip(ranges, block.directions, strict=True):
        for place, value in direction.items():
            centre[place] += value * (low + high) / 2
            spread[place] += abs(value) * (high - low) / 2
    entrywise = np.linalg.norm(np.abs(centre) + spread, 2)
    split = np.linalg.norm(centre, 2) + np.linalg.norm(spread, 2)
    return float(min(entrywise, split)) * (1 + 1e-12)
