"""Stands in until each group says what its copies were admitted with."""

from types import SimpleNamespace
from typing import Any

Admitted = Any


def admitted_of(group: Any, index: int) -> Any:
    if hasattr(group, "admitted"):
        return group.admitted(index)
    from ncs_sim.admission import premises

    proof = group.certificate
    return SimpleNamespace(
        context=group.context,
        refusal=group.refusal,
        caveat=premises.outside_the_proof(group.loop, proof) if proof else "",
        family=proof and proof.family,
        delay_free=bool(proof and group.refusal),
    )


def check_runnable(plan: Any) -> None:
    if hasattr(plan, "check_runnable"):
        plan.check_runnable()
        return
    from ncs_sim.core.errors import ScenarioError, warn
    from ncs_sim.triggers.dynamic_stc import DynamicStc

    for group in plan.groups:
        trigger = group.loop.trigger
        if group.certificate is not None and group.refusal:
            warn(f"{group.key}: runs on its delay-free certificate, because {group.refusal}")
        elif group.certificate is None and isinstance(trigger, DynamicStc):
            problem = f"{trigger.kind!r} needs a certificate, and {group.refusal}"
            raise ScenarioError(problem, f"{group.key}.trigger")
