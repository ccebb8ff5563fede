"""What the proofs on the exact sampled loop cover of a loop's settings, and take from them."""

from ncs_sim.certificates.conditions import Conditions, OperatingPoint, RandomLoss, Range
from ncs_sim.core.settings import Settings
from ncs_sim.network.medium import Medium
from ncs_sim.scenario.loop import Loop, model_of

# Only listed keys are covered, so that a new feature is refused until someone has modelled it.
# Keys that act through the delays and intervals alone are covered by the bounds on those.
_COVERED = {
    "": {
        *("name", "count", "offset", "offset_step", "route", "sensor_bytes", "control_bytes"),
        *("compute_time", "on_loss", "priority", "id", "extended", "divergence_limit", "via"),
        *("plant", "controller", "trigger", "certificate", "disturbance", "reference", "cost"),
        *("sensor", "stations", "task"),
    },
    "plant": {
        *("states", "inputs", "disturbances", "parameters", "dynamics", "outputs", "system"),
        *("A", "B", "C", "D", "E", "x0", "u0", "equilibrium", "input_limits", "input_delay"),
    },
    "controller": {
        *("kind", "law", "K", "states", "dynamics", "parameters", "A", "B", "C", "D", "system"),
        *("x0", "equilibrium", "discrete", "Q", "R", "Ti", "Td", "N", "beta", "period", "bias"),
    },
    "sensor": {"nodes", "protocol", "noise", "drift", "knows"},
    "task": {"processor", "priority", "deadline", "sample_at", "min_time", "times", "overrun"},
}


def _changed_keys(settings: Settings) -> set[str]:
    fields = type(settings).model_fields
    return {
        key for key in settings.model_fields_set if getattr(settings, key) != fields[key].default
    }


def uncovered(loop: Loop) -> str:
    """Why the exact sampled loop cannot describe this loop, whatever its timing; or ""."""
    for table, covered in _COVERED.items():
        settings = getattr(loop, table) if table else loop
        if settings is None:
            continue
        if not isinstance(settings, Settings):
            return f"the sampled loop does not model this kind of {table}"
        for key in sorted(_changed_keys(settings) - covered):
            return f"the sampled loop does not model the key {f'{table}.{key}'.lstrip('.')!r}"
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
        intervals, delays, arrivals, loop.route, _nodes(loop), loop.on_loss, loss, point
    )
