"""Proofs that rest on a polytope, in words. Every sentence is a claim, so numbers round safely."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ncs_sim.certificates.enclosure.region import inverse
from ncs_sim.certificates.start import Entrance
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time

_MOST_NAMES = 8


def rounded(value: float, digits: int, direction: Callable[[float], int]) -> float:
    """`value` to so many significant digits, by math.floor or math.ceil."""
    if not 1e-290 < value < 1e290:
        return value
    exponent = math.floor(math.log10(value)) + 1 - digits
    # The inner rounding keeps 0.3 from being taken for 0.29999999999999999.
    return float(f"{direction(round(value / 10.0**exponent, 7))}e{exponent}")


def proved_time(seconds: float) -> str:
    return show_time(rounded(seconds, 4, math.floor))


def fallback_sentence(intervals: Sequence[float]) -> str:
    """`intervals` are the fall-backs of the levels, from the lowest to the highest."""
    text = f"The fall-back interval is {proved_time(intervals[-1])}"
    if intervals[0] != intervals[-1]:
        text += (
            f" at the edge of the region, and {proved_time(intervals[0])} on the lowest of "
            f"{len(intervals)} levels"
        )
    return f"{text}; an earlier sample is covered too."


@np.errstate(all="ignore")
def explain(entrance: Entrance, names: Sequence[str], epsilon: float, intervals: list[str]) -> str:
    """`epsilon` is the slowest fall-back's rate, and `intervals` the family's own sentences."""
    claim = entrance.claim
    point = "the origin"
    if any(claim.equilibrium):
        point = f"({', '.join(f'{value:g}' for value in claim.equilibrium)})"
    if claim.c_max is None:
        lines = _everywhere(entrance, point)
    else:
        lines = _on_a_region(entrance, point, names)
    value = (
        "Ṽ, which is V plus a weight on the error of the held sample," if claim.max_delay else "V"
    )
    lines += [
        *intervals,
        f"From one sample to the next, and unless a longer interval is taken, {value} decays at "
        f"{rounded(epsilon, 3, math.floor):g}/s or faster"
        + (", apart from what the disturbance adds." if entrance.equations.disturbances else "."),
        f"Each sample must act within {proved_time(claim.max_delay)} and before the next is "
        "taken, and none may be lost."
        if claim.max_delay
        else "Each sample must act at once, and none may be lost.",
    ]
    if entrance.equations.parameters:
        lines.append("All this holds for every value in the ranges of the loop's parameters.")
    if claim.assumption:
        lines.insert(0, f"Not certified: {claim.assumption}. If that trust is justified:")
    return "\n".join(lines)


def _everywhere(entrance: Entrance, point: str) -> list[str]:
    if not entrance.equations.disturbances:
        return [f"From any initial state the loop converges to {point}."]
    gain = rounded(entrance.claim.theta * entrance.claim.theta, 4, math.ceil)
    return [
        f"From any initial state the loop converges to {point}, once the disturbance has ended.",
        f"It is input-to-state stable: a disturbance w adds at most {gain:g}·|w|² to the rate of "
        "V's bound.",
    ]


def _on_a_region(entrance: Entrance, point: str, names: Sequence[str]) -> list[str]:
    claim = entrance.claim

    def extent(form: Array, level: float) -> str:
        reach = np.sqrt(np.diag(inverse(form)) * level)
        pairs = [f"{name} ±{value:.3g}" for name, value in zip(names, reach, strict=True)]
        return (
            "about "
            + ", ".join(pairs[:_MOST_NAMES])
            + (", ..." if len(pairs) > _MOST_NAMES else "")
        )

    c_max, c_w, bound = entrance.levels[-1], claim.c_w, claim.disturbance_bound
    target = point
    if c_w:
        target = f"the set V ≤ {rounded(c_w, 4, math.ceil):g} ({extent(claim.P, c_w)})"
    fate = f"converges to {target}"
    fate += f", whatever the disturbance does within |w| ≤ {bound:g}." if bound else "."
    region = f"V ≤ {c_max:g}"
    if not claim.max_delay:
        return [
            f"The region {region} is an ellipsoid about {point} that reaches "
            f"{extent(claim.P, c_max)}.",
            f"If the first sample finds the state in it, the loop stays in it and {fate}",
        ]
    volumes = len(claim.P) * np.log(entrance.levels) - np.linalg.slogdet(entrance.forms)[1]
    largest = int(volumes.argmax())
    return [
        f"With this delay the proved start set is an ellipsoid about {point} that reaches "
        f"{extent(entrance.forms[largest], entrance.levels[largest])}.",
        "If the first sample finds the state in it, under the law's input at the equilibrium, "
        f"the loop stays in the larger set {region} and {fate}",
    ]
