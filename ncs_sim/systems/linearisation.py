"""A loop's time scales and error gain, from its linearisation. They choose defaults, only."""

from dataclasses import dataclass

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import jacobian
from ncs_sim.equations.expressions import names, substitute
from ncs_sim.systems.model import Model


@dataclass(frozen=True)
class Scales:
    fastest: float
    """The largest rate in 1/s, with the input held or fed back, at the start or at rest."""
    slowest: float
    """The slowest decay rate in 1/s under continuous feedback."""
    error_gain: float | None
    """The peak gain from the sensor's error to its signals; None if the loop is not stable."""


_UNKNOWN = Scales(fastest=10.0, slowest=1.0, error_gain=None)


def _slopes(model: Model, x: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """x' ≈ A x + B ŷ and y ≈ C x near x."""
    n, y = len(model.plant.states), names("y", len(model.measured))
    context = dict(zip(names("c", model.controller_order), model.states[n:], strict=True))
    u = dict(zip(names("u", len(model.law)), substitute(model.law, context), strict=True))
    rates = substitute(model.plant.rates, u) + substitute(model.control.rates, context)
    point = dict(zip(model.states, x, strict=True))
    C = jacobian(tuple(model.measured.values()), model.states, point)
    measurement = model.measured_at_equilibrium + C @ np.subtract(x, model.equilibrium)
    both = jacobian(rates, model.states + y, point | dict(zip(y, measurement, strict=True)))
    return both[:, : len(x)], both[:, len(x) :], C


def scales_of(model: Model) -> Scales:
    if model.is_sampled_data or model.neighbourhood or model.feedthrough:
        return _UNKNOWN
    points = [_slopes(model, x) for x in (model.equilibrium, model.x0)]
    if not all(np.abs(matrix).max() < 1e100 for point in points for matrix in point):
        return _UNKNOWN
    rates = [np.abs(np.linalg.eigvals(M)).max() for A, B, C in points for M in (A, A + B @ C)]
    fastest = float(max(rates)) or 1.0
    A, B, C = points[0]
    poles = np.linalg.eigvals(A + B @ C)
    slowest = float(-poles.real.max())
    if slowest <= 1e-9 * fastest:
        return Scales(fastest, fastest / 10, None)
    frequencies = np.concatenate([[0], poles.imag, np.geomspace(slowest / 10, fastest * 10, 60)])
    responses = C @ np.linalg.inv(1j * frequencies[:, None, None] * np.eye(len(A)) - A - B @ C)
    gain = max(np.linalg.norm(responses @ B, 2, axis=(1, 2)).max() for _, B, _ in points)
    return Scales(fastest, slowest, float(gain))
