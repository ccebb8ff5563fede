"""The equilibrium of a loop whose parameters may lie anywhere in their ranges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from ncs_sim.certificates.enclosure.equilibrium import check_equilibrium
from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.slopes import Slopes
from ncs_sim.certificates.family import Unprovable


def check_rest(model: LoopEquations, state_names: Sequence[str]) -> None:
    """Raise Unprovable unless the loop rests at `model.equilibrium`, whatever its parameters."""
    _check_rest(model, tuple(state_names))


@lru_cache(maxsize=256)
def _check_rest(model: LoopEquations, state_names: tuple[str, ...]) -> None:
    if model.parameters:
        slopes = Slopes(model, local=True)
        for name, rate in zip(state_names, slopes.rates("", False, ""), strict=True):
            if slopes.algebra.variables(rate):
                raise Unprovable(
                    f"the rate of {name} at the equilibrium depends on a parameter that varies, "
                    "so no one proof covers its whole range"
                )
        middles = {f"p{k}": (low + high) / 2 for k, (low, high) in enumerate(model.parameters)}
        nodes = [middles.get(node, node) if isinstance(node, str) else node for node in model.nodes]
        model = replace(model, nodes=tuple(nodes), parameters=())
    check_equilibrium(model, state_names)
