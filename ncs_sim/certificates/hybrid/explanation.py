"""A proof of the paper's family, in words."""

from collections.abc import Sequence

from ncs_sim.certificates import wording
from ncs_sim.certificates.hybrid.parameters import Parameters
from ncs_sim.certificates.wording import proved_time


def explain(proof: Parameters, names: Sequence[str]) -> str:
    table = proof.timetable
    fallbacks = [level.fallback for level in table.levels]
    intervals = [wording.fallback_sentence(fallbacks)]
    longest = max(table.options.longest, default=0.0)
    if longest > fallbacks[0]:
        intervals.append(
            f"While {'Ṽ' if proof.max_delay else 'V'} is low against its memory, a dynamic trigger "
            f"may wait for up to {proved_time(longest)}, on one of {len(proof.sets)} sets."
        )
    epsilon = min(level.epsilon for level in table.levels)
    return wording.explain(proof.entrance, names, epsilon, intervals)
