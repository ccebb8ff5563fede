"""A certificate in words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ncs_sim.certificates.enclosure.region import inverse
from ncs_sim.certificates.hybrid.timing import Timetable
from ncs_sim.core.units import show_time

if TYPE_CHECKING:
    from ncs_sim.certificates.hybrid.certificate import Certificate


def explain(certificate: "Certificate", table: Timetable, names: Sequence[str]) -> str:
    centre = certificate.equilibrium
    point = f"({', '.join(f'{value:g}' for value in centre)})" if any(centre) else "the origin"
    inner, outer = table.levels[0], table.levels[-1]
    if certificate.c_max is None:
        lines = [f"From any initial state the loop converges to {point}."]
        if certificate.model.disturbances:
            lines.append(
                "It is input-to-state stable: a disturbance w adds at most "
                f"{certificate.theta**2:.4g}·|w|² to the rate of V."
            )
        lines.append(f"No interval is shorter than the fall-back of {show_time(outer.fallback)}.")
    else:
        reach = np.sqrt(np.diag(inverse(certificate.P)))

        def extent(level: float) -> str:
            pairs = [f"{name} ±{r * level**0.5:.3g}" for name, r in zip(names, reach, strict=True)]
            return ", ".join(pairs[:8]) + (", ..." if len(pairs) > 8 else "")

        c_w, bound = certificate.c_w, certificate.disturbance_bound
        lines = [
            f"The region V ≤ {outer.c:.4g} is an ellipsoid about {point} that reaches "
            f"{extent(outer.c)}.",
            "From anywhere in it the loop stays in it and converges to "
            + (f"the set V ≤ {c_w:.4g} ({extent(c_w)})" if c_w else point)
            + (f", whatever the disturbance does within |w| ≤ {bound:g}." if bound else "."),
            f"The fall-back interval is {show_time(outer.fallback)} at the edge of the region"
            + (
                f" and {show_time(inner.fallback)} on the lowest of {len(table.levels)} levels."
                if inner is not outer
                else "."
            ),
        ]
    longest = max([inner.fallback, *table.options.longest])
    lines.append(
        f"On the fall-back, V decays at {outer.epsilon:.3g}/s or faster. While V is below the "
        f"trigger's memory, the {len(certificate.sets)} parameter set(s) allow intervals of up "
        f"to {show_time(longest)}."
    )
    lines.append(
        f"Each sample must act within {show_time(certificate.max_delay)}, and none may be lost."
        if certificate.max_delay
        else "Each sample must act at once, and none may be lost."
    )
    if certificate.assumption:
        lines.insert(0, f"Not certified: {certificate.assumption}. If that trust is justified:")
    return "\n".join(lines)
