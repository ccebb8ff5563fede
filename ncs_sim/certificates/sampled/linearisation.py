"""From a loop's equations to its matrices. What they cannot describe is refused by name."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ncs_sim.certificates.conditions import Conditions, OperatingPoint
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.loop import Feedback, PidGains, SampledLoop, StateSpace
from ncs_sim.certificates.sampled.slopes import affine, slopes_at
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import values_at
from ncs_sim.equations.expressions import Expr, names, variables
from ncs_sim.systems.model import Model
from ncs_sim.systems.shared import JointModel

_COVERED_VARIABLE = re.compile(r"t|[xuwcyr]\d+")


class _Equations(NamedTuple):
    trees: tuple[Expr, ...]
    by: tuple[str, ...]


class Matrices(NamedTuple):
    """[A B; C D] of the plant with its sensor, and of the controller unless that is a PID."""

    plant: Array
    controller: Array
    is_exact: bool
    has_offsets: bool


_known: WeakKeyDictionary[Model, dict[OperatingPoint | None, Matrices | None]] = WeakKeyDictionary()


def _pid_of(model: Model) -> PidGains | None:
    pid = model.control.pid
    return None if pid is None else PidGains(pid.K, pid.Ti, pid.Td, pid.N, pid.period)


def _equations(model: Model) -> tuple[_Equations, _Equations]:
    plant, control = model.plant, model.control
    if control.is_opaque:
        raise Unprovable("the controller is a Python object, whose equations are unknown")
    if model.neighbourhood or model.reads_own:
        raise Unprovable("the loop is an agent on a graph")
    x, u = names("x", len(plant.states)), names("u", len(plant.inputs))
    c, y = names("c", len(control.states)), names("y", len(model.measured))
    both = (
        _Equations(plant.rates + tuple(model.measured.values()), x + u),
        _Equations(control.rates + model.law, c + y),
    )
    if not all(map(_COVERED_VARIABLE.fullmatch, variables(*both[0].trees, *both[1].trees))):
        raise Unprovable("the equations depend on other loops, or on values that are drawn")
    return both


def _exact(model: Model) -> Matrices | None:
    plant, controller = (affine(*equations) for equations in _equations(model))
    if plant is None or controller is None or model.plant.input_limits is not None:
        return None
    # The disturbance is an input, and no offset.
    trees, by = _equations(model)[0]
    driven = affine(trees, by + names("w", len(model.plant.disturbances))) or plant
    rests_elsewhere = model.control.pid is not None and model.control.pid.rest != 0.0
    offsets = driven.has_offset or controller.has_offset or rests_elsewhere
    return Matrices(plant.slopes, controller.slopes, True, offsets or bool(model.reference_trees))


def _near(model: Model, point: OperatingPoint) -> Matrices:
    for value, (low, high) in zip(point.inputs, model.plant.input_limits or (), strict=False):
        if not low < value < high:
            raise Unprovable("an input is at its limit at the equilibrium")
    values = dict.fromkeys(names("w", len(model.plant.disturbances)), 0.0)
    values |= dict.fromkeys(names("r", len(model.reference_trees)), 0.0)
    for letter, numbers in zip("xucrw", point, strict=True):
        values |= zip(names(letter, len(numbers)), numbers, strict=True)
    y = values_at(tuple(model.measured.values()), values).tolist()
    values |= zip(names("y", len(y)), y, strict=True)
    plant, controller = (slopes_at(*equations, values) for equations in _equations(model))
    return Matrices(plant, controller, False, True)


def _matrices(model: Model, point: OperatingPoint | None) -> Matrices | None:
    """The exact ones, or else those near the point if there is one."""
    known = _known.setdefault(model, {})
    if None not in known:
        known[None] = _exact(model)
    if known[None] is None and point is not None and point not in known:
        known[point] = _near(model, point)
    return known[None] or known[point]


def is_linear(model: Model) -> bool:
    """Whether the loop is linear, apart from constants and outside signals that are added."""
    try:
        return _matrices(model, None) is not None
    except Unprovable:
        return False


def _blocks(matrix: Array, order: int) -> tuple[Array, Array, Array, Array]:
    top, bottom = matrix[:order], matrix[order:]
    return top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:]


def _refuse_restless(has_offsets: bool, conditions: Conditions) -> None:
    point = conditions.point
    needs_input = has_offsets if point is None else any(point.inputs)
    if conditions.loss_cuts_input and needs_input:
        raise Unprovable(
            'with on_loss = "zero" each loss takes away the input that holds the plant, so the '
            'loop has no equilibrium; use "hold"'
        )


def _wired(A: Array, B: Array, feedback: Feedback) -> SampledLoop:
    """A controller that is wired to its actuator is part of the plant, whose input is then ŷ."""
    law, conditions, signals = feedback.controller, feedback.conditions, len(feedback.C)
    assert isinstance(law, StateSpace)
    if conditions.loss_cuts_input:
        raise Unprovable(
            'with on_loss = "zero" a loss disconnects the continuous controller at the actuator, '
            "which is not modelled"
        )
    joint = np.block([[A, B @ law.C], [np.zeros((len(law.A), len(A))), law.A]])
    C, D = np.hstack([feedback.C, feedback.D @ law.C]), feedback.D @ law.D
    passing = Feedback(C, D, tuple(range(signals)), StateSpace.static(np.eye(signals)), conditions)
    return SampledLoop(joint, np.vstack([B @ law.D, law.B]), (passing,))


def _feedback(model: Model, conditions: Conditions, sensor: Array, controller: Array) -> Feedback:
    states, control = len(model.plant.states), model.control
    law = _pid_of(model) or StateSpace(*_blocks(controller, len(control.states)), control.discrete)
    drives = tuple(range(len(model.plant.inputs)))
    return Feedback(sensor[:, :states], sensor[:, states:], drives, law, conditions)


def _alone(model: Model, conditions: Conditions) -> SampledLoop:
    if (matrices := _matrices(model, conditions.point)) is None:
        raise Unprovable("the loop is not linear, and no equilibrium is known to linearise at")
    _refuse_restless(matrices.has_offsets, conditions)
    states = len(model.plant.states)
    A, B, _, _ = _blocks(matrices.plant, states)
    feedback = _feedback(model, conditions, matrices.plant[states:], matrices.controller)
    is_wired = model.acts_continuously and feedback.is_continuous
    loop = _wired(A, B, feedback) if is_wired else SampledLoop(A, B, (feedback,))
    return replace(loop, input_delay=model.plant.input_delay, is_exact=matrices.is_exact)


def _together(joint: JointModel, all_conditions: Sequence[Conditions]) -> SampledLoop:
    plant, states = joint.plant, len(joint.plant.states)
    by = names("x", states) + names("u", len(plant.inputs))
    motion = affine(plant.rates, by + names("w", len(plant.disturbances)))
    sensors = [affine(port.measured, by) for port in joint.ports]
    owns = [_matrices(model, None) for model in joint.loops]
    if len({conditions.intervals for conditions in all_conditions}) > 1:
        raise Unprovable("the loops of the shared plant do not sample together")
    feedbacks = []
    for model, port, sensor, own, conditions in zip(
        joint.loops, joint.ports, sensors, owns, all_conditions, strict=True
    ):
        if motion is None or sensor is None or own is None or plant.input_limits is not None:
            raise Unprovable("a shared plant has a proof only if it and all its loops are linear")
        if sensor.slopes[:, states:].any():
            raise Unprovable("no proof covers feedthrough in a shared plant")
        if model.acts_continuously and model.controller_order:
            raise Unprovable(
                "no proof covers a continuous-time controller at the actuator of a shared plant"
            )
        offsets = motion.has_offset or any(plant.u0) or any(m and m.has_offsets for m in owns)
        _refuse_restless(offsets, replace(conditions, point=None))
        feedback = _feedback(model, conditions, sensor.slopes, own.controller)
        feedbacks.append(replace(feedback, drives=port.inputs))
    assert motion is not None
    A, B = motion.slopes[:, :states], motion.slopes[:, states : len(by)]
    return SampledLoop(A, B, tuple(feedbacks), plant.input_delay)


def linearise(model: Model, *conditions: Conditions) -> SampledLoop:
    """The sampled loop. A shared plant takes conditions for each loop. Raises Unprovable."""
    loop = (
        _together(model, conditions)
        if isinstance(model, JointModel)
        else _alone(model, *conditions)
    )
    laws = (one.controller for one in loop.feedbacks if isinstance(one.controller, StateSpace))
    matrices = [
        loop.A,
        loop.B,
        *(one.C for one in loop.feedbacks),
        *(M for law in laws for M in law[:4]),
    ]
    if not all(np.abs(matrix).max(initial=0.0) < 1e100 for matrix in matrices):
        raise Unprovable("the slopes of the equations are too large to work with")
    return loop
