"""Choosing `c_max` for a loop that has no certificate for all states."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.search import find_certificate
from ncs_sim.certificates.wording import rounded
from ncs_sim.core.matrices import Array, weight

_ROOM = 3  # c_max over V(x0), for the drift before the first command and the delay's storage
_MOST_SEARCHES = 4
_LEVELS = 8  # more would lengthen the intervals little, and the search much


def regions_holding(question: Question, x0: Box) -> Iterator[Question]:
    """The question with ever larger regions that may hold x0. Raises Unprovable if none does.

    A small region has tight slopes and so long intervals. A larger `c_max` leaves P ⪰ I more
    freedom to fit states of unlike units. The paper's quick search tells which is needed.
    """
    if not np.isfinite(x0).all():
        raise Unprovable("no region holds an x0 that is drawn without bounds; use uniform(a, b)")
    offset = Box(*np.subtract(x0, question.model.equilibrium))
    level = _ROOM * _value(weight(question.settings.P or (1.0,), len(offset.low), "P"), offset)
    # A loop that starts at rest needs room for its disturbance only.
    wanted = 2 if question.settings.method == "tight" else 3
    if question.settings.method != "tight" and question.settings.levels is None:
        question = replace(
            question, settings=question.settings.model_copy(update={"levels": _LEVELS})
        )
    level, shortfall, found = level or 1.0, math.inf, 0
    for _ in range(_MOST_SEARCHES):
        level = rounded(level, 2, math.ceil)
        settings = question.settings.model_copy(update={"c_max": level})
        region = replace(question, settings=settings, fallback_only=True)
        guide = find_certificate(replace(region, fallback=None), "hybrid").certificate
        value = 0.0 if guide is None else _value(guide.P, offset)
        if value <= level:
            yield region
            found += 1 if guide is not None else 0
            level *= _ROOM if guide is not None else 30
        elif value / level < shortfall / 2:
            shortfall, level = value / level, _ROOM * value
        else:
            break  # the region cannot grow, whatever c_max is
        if found == wanted:
            return
    if not found and shortfall < math.inf:
        raise Unprovable(
            f"x0 lies about {shortfall**0.5:.2g} times as far from the "
            "equilibrium as the largest region that was proved; start closer to it"
        )


def _value(P: Array, box: Box) -> float:
    """The largest x'Px on a box, or a little more."""
    middle, half = (box.low + box.high) / 2, (box.high - box.low) / 2
    return float(middle @ P @ middle + 2 * np.abs(P @ middle) @ half + half @ np.abs(P) @ half)
