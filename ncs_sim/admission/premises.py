"""What the proofs by a Lyapunov function take for granted about a loop, apart from the network."""

import math

from ncs_sim.admission.coverage import is_coupled, unproved_feature
from ncs_sim.admission.subject import Subject
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.sampled.judge import is_linear
from ncs_sim.scenario.loop import Loop, model_of
from ncs_sim.triggers.dynamic_stc import DynamicStc
from ncs_sim.triggers.kinds import kind_of, prediction_obstacle
from ncs_sim.triggers.periodic import Periodic

_SLACK = 1 + 1e-9
_NOT_ASKED = (
    "no certificate was asked for; run `certify`, or add a [loops.certificate] table, which may "
    "be empty, to have {} checked"
)


def why_no_search(loop: Loop) -> str:
    """Why a run looks for no certificate; "" if its trigger needs one, or a table asks."""
    trigger = loop.trigger
    if isinstance(trigger, DynamicStc):
        return ""
    if is_coupled(loop):
        return "a run of coupled loops is not audited; `certify` judges them as one system"
    if not isinstance(trigger, Periodic):
        has_range = all(getattr(trigger, key, None) for key in ("min_interval", "max_interval"))
        if has_range and is_linear(model_of(loop)):
            return "" if loop.certificate is not None else _NOT_ASKED.format("its intervals")
        return f"the trigger {kind_of(trigger)!r} has no certificate; dynamic STC has one"
    if loop.task is not None and loop.task.sample_at == "start":
        return "no certificate is audited where the processor decides when the loop samples"
    if trigger.period is None:
        obstacle = prediction_obstacle(model_of(loop)) or unproved_feature(loop)
        return obstacle and f"no certificate gives a period, because {obstacle}"
    if loop.certificate is None:
        return _NOT_ASKED.format("this period")
    return ""


def uncovered_signal(subject: Subject) -> str:
    """A feature that only the exact sampled loop's proofs cover; or ""."""
    model, sensor = subject.model, subject.loop.sensor
    features = {
        "a reference that changes": bool(model.reference_trees) and not subject.has_set_point,
        "white process noise": model.noise is not None,
        "measurement noise": any(sensor.noise or ()),
        "clock drift": bool(sensor.drift),
        "a sensor that is split into nodes": len(sensor.groups(list(model.measured))) > 1,
    }
    found = next((feature for feature, present in features.items() if present), "")
    return found and f"the proof from x0 does not cover {found}"


def caveat_of(subject: Subject, certificate: Certificate) -> str:
    """A feature of the loop that the certificate does not cover, on any network; or ""."""
    return unproved_feature(subject.loop) or uncovered_signal(subject) or certificate.assumption


def disturbance_problem(subject: Subject, certificate: Certificate) -> str:
    """A region holds for |w| ≤ bound; say so unless the scenario's signal is proved to keep it."""
    bound = certificate.disturbance_bound
    if certificate.c_max is None or bound is None:
        return ""
    seen, most = subject.disturbance_peak(bound * _SLACK)
    if most <= bound * _SLACK:
        return ""
    if seen > bound * _SLACK:
        return f"the disturbance reaches |w| = {seen:.4g}, past its stated bound of {bound:g}"
    if most < math.inf:
        return (
            f"the disturbance is proved to stay within |w| ≤ {most:.6g} only, and not within its "
            f"stated bound of {bound:g}; raise disturbance.bound a little"
        )
    return (
        "the disturbance could not be enclosed by intervals, so its stated bound is not proved; "
        "type it as an expression that is defined throughout"
    )
