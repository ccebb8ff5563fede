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


def _refuse_restless(matrices: Matrices, conditions: Conditions) -> None:
    point = conditions.point
    needs_input = matrices.has_offsets if point is None else any(point.inputs)
    if conditions.on_loss == "zero" and conditions.loss.happens and needs_input:
        raise Unprovable(
            'with on_loss = "zero" each loss takes away the input that holds the plant, so the '
            'loop has no equilibrium; use "hold"'
        )


def _wired(A: Array, B: Array, feedback: Feedback, law: StateSpace) -> SampledLoop:
    """A controller that is wired to its actuator is part of the plant, whose input is then ŷ."""
    conditions, signals = feedback.conditions, len(feedback.C)
    if conditions.on_loss == "zero" and conditions.loss.happens:
        raise Unprovable(
            'with on_loss = "zero" a loss disconnects the continuous controller at the actuator, '
            "which is not modelled"
        )
    joint = np.block([[A, B @ law.C], [np.zeros((len(law.A), len(A))), law.A]])
    C, D = np.hstack([feedback.C, feedback.D @ law.C]), feedback.D @ law.D
    passing = Feedback(C, D, tuple(range(signals)), StateSpace.static(np.eye(signals)), conditions)
    return SampledLoop(joint, np.vstack([B @ law.D, law.B]), (passing,))


def linearise(models: Sequence[Model], all_conditions: Sequence[Conditions]) -> SampledLoop:
    """The sampled loop of one model, or of several on one plant. Raises Unprovable."""
    feedbacks, found = [], []
    for model, conditions in zip(models, all_conditions, strict=True):
        if (matrices := _matrices(model, conditions.point)) is None:
            raise Unprovable("the loop is not linear, and no equilibrium is known to linearise at")
        if not all(np.abs(part).max(initial=0) < 1e100 for part in matrices[:2]):
            raise Unprovable("the slopes of the equations are too large to work with")
        _refuse_restless(matrices, conditions)
        A, B, C, D = _blocks(matrices.plant, len(model.plant.states))
        order = len(model.control.states)
        law = StateSpace(*_blocks(matrices.controller, order), model.control.discrete)
        drives = tuple(range(B.shape[1]))
        feedbacks.append(Feedback(C, D, drives, _pid_of(model) or law, conditions))
        found.append(matrices)
    if model.acts_continuously and feedbacks[0].is_continuous:
        loop = _wired(A, B, feedbacks[0], law)
    else:
        loop = SampledLoop(A, B, tuple(feedbacks))
    is_exact = all(matrices.is_exact for matrices in found)
    return replace(loop, input_delay=model.plant.input_delay, is_exact=is_exact)
