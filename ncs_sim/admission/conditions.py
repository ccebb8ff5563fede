"""What the proofs on the exact sampled loop cover of a loop's settings, and take from them."""

from ncs_sim.certificates.conditions import Conditions, OperatingPoint, RandomLoss, Range
from ncs_sim.network.medium import Medium
from ncs_sim.scenario.loop import Loop, model_of


def uncovered(loop: Loop) -> str:
    """Why the exact sampled loop cannot describe this loop, whatever its timing; or ""."""
    if len(_nodes(loop)) > 1 and loop.sensor.protocol == "try-once-discard":
        return "try-once-discard chooses the node by the state, so the sampled loop is not linear"
    return ""


def _nodes(loop: Loop) -> tuple[tuple[int, ...], ...]:
    groups = loop.sensor.groups(list(model_of(loop).measured))
    return tuple(map(tuple, groups)) if len(groups) > 1 else ()


def conditions_of(
    loop: Loop,
    network: Medium,
    intervals: Range,
    delays: Range,
    arrivals: Range,
    point: OperatingPoint | None = None,
) -> Conditions:
    """The loop's conditions, where each of its packets crosses this network once."""
    loss = RandomLoss(network.loss)
    if (burst := network.burst) is not None and burst.to_bad > 0:
        loss = RandomLoss(network.loss, burst.loss, burst.to_bad, burst.to_good)
    return Conditions(
        intervals,
        delays,
        arrivals,
        loop.route,
        _nodes(loop),
        loop.on_loss,
        loss,
        point,
        len(loop.via) > 1,
    )
