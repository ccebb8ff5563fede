"""What a certificate takes for granted about its loop, apart from the network."""

import numpy as np

from ncs_sim.certificates.hybrid.certificate import Certificate
from ncs_sim.core.clock import to_ticks
from ncs_sim.equations.jumps import over_time
from ncs_sim.integrators.program import Program
from ncs_sim.results.audit import exceeds_bound
from ncs_sim.scenario.loop import Loop, model_of
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import kind_of, prediction_obstacle
from ncs_sim.triggers.periodic import Periodic


def why_no_search(loop: Loop) -> str:
    """Why no certificate is looked for; "" if one is."""
    trigger = loop.trigger
    if isinstance(trigger, DynamicStc):
        return ""
    if not isinstance(trigger, Periodic):
        return f"the trigger {kind_of(trigger)!r} has no certificate; dynamic STC has one"
    if obstacle := prediction_obstacle(model_of(loop)):
        return f"no certificate applies, because {obstacle}"
    if loop.task is not None and loop.task.sample_at == "start":
        return "no certificate applies, because the processor decides when the loop samples"
    if trigger.period is not None and loop.certificate is None:
        return (
            "no certificate was asked for; add a [loops.certificate] table, which may be empty, "
            "to have this period checked"
        )
    return ""


def outside_the_proof(loop: Loop, certificate: Certificate) -> str:
    """A feature of the loop that the proof does not cover, on any network; or ""."""
    model, sensor = model_of(loop), loop.sensor
    features = {
        "a reference signal": bool(model.reference_trees),
        "white process noise": model.noise is not None,
        "measurement noise": any(sensor.noise or ()),
        "clock drift": bool(sensor.drift),
        "a sensor that is split into nodes": len(sensor.groups(list(model.measured))) > 1,
    }
    for feature, present in features.items():
        if present:
            return f"the proof does not cover {feature}"
    return certificate.assumption


def disturbance_problem(program: Program, certificate: Certificate) -> str:
    """The proof is for |w| ≤ bound; say so if the scenario's own signal is seen to pass that."""
    model, bound = program.model, certificate.disturbance_bound
    if certificate.c_max is None or bound is None or model.disturbance.signal is None:
        return ""
    start, stop = to_ticks(model.disturbance.start), program.end
    if model.disturbance.stop is not None:
        stop = min(stop, to_ticks(model.disturbance.stop))
    ticks = np.linspace(start, stop - 1, 20_011).astype(np.int64)
    ticks = np.append(ticks, [piece[0] for piece in program.pieces])
    ticks = ticks[(ticks >= start) & (ticks < stop)]
    peak = np.linalg.norm(over_time(model.disturbance_trees)(ticks), axis=0).max(initial=0.0)
    return exceeds_bound(float(peak), bound)
