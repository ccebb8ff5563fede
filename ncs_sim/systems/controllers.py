"""Controllers: a typed law, a gain, a state-space system, LQR or PID."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.matrices import Array, Matrix, Vector, shaped, weight
from ncs_sim.core.settings import Settings
from ncs_sim.core.units import NonNegative, Number, Positive, PositiveTime, Time
from ncs_sim.equations.codegen import jacobian, values_at
from ncs_sim.equations.expressions import Expr, combination, minus, names, substitute, variables
from ncs_sim.equations.fields import (
    Equations,
    Names,
    Parameters,
    call_function,
    check_count,
    expect_count,
    make_scope,
    numbered,
    parse_all,
)
from ncs_sim.systems import python_control
from ncs_sim.systems.plant import PlantEquations

Law = Callable[[float, Sequence[float], Sequence[float], Sequence[float]], tuple[float, ...]]
"""(t, controller state, measurement, reference) to the input."""


@dataclass(frozen=True)
class ControlEquations:
    """A controller as trees in t, its state c0..., the measurement y0... and the reference r0..."""

    measures_state: bool
    law: tuple[Expr, ...] = ()
    states: tuple[str, ...] = ()
    rates: tuple[Expr, ...] = ()
    """The state's derivative or, if `discrete`, its next value."""
    x0: tuple[float, ...] = ()
    equilibrium: tuple[float, ...] = ()
    discrete: bool = False
    make_law: Callable[[], Law] | None = None
    """For a law with a memory that no tree describes."""


def _targets(plant: PlantEquations, of_state: bool, references: int) -> list[Expr]:
    """r. A reference gives the first signals, and a stated equilibrium the others."""
    rest: Sequence[float] = plant.equilibrium
    if not of_state:
        point = dict(zip(names("x", len(rest)), rest, strict=True))
        outputs = tuple(plant.outputs.values())
        rest = values_at(outputs, point).tolist() if any(rest) else [0.0] * len(outputs)
    return [f"r{k}" if k < references else value for k, value in enumerate(rest)]


def _errors(plant: PlantEquations, of_state: bool, references: int) -> list[Expr]:
    """y − r."""
    return [minus(f"y{k}", r) for k, r in enumerate(_targets(plant, of_state, references))]


def _feedback(gain: Array, errors: list[Expr]) -> tuple[Expr, ...]:
    return tuple(combination(-row, errors) for row in gain)


def _holding_input(plant: PlantEquations) -> tuple[dict[str, float], Array]:
    """The equilibrium with the input that comes nearest to holding it, and the slopes there."""
    x, u = names("x", len(plant.states)), names("u", len(plant.inputs))
    point = dict(zip(x, plant.equilibrium, strict=True)) | dict.fromkeys(u, 0.0)
    for _ in range(50):
        slopes, drift = jacobian(plant.rates, x + u, point), values_at(plant.rates, point)
        if "t" in variables(*plant.rates) or not np.isfinite(slopes + drift[:, None]).all():
            break
        # Newton's method, damped so that a saturating input cannot throw it off.
        change = np.linalg.lstsq(slopes[:, len(x) :], drift)[0]
        for share in 0.5 ** np.arange(20):
            moves = zip(u, (share * change).tolist(), strict=True)
            tried = point | {name: point[name] - move for name, move in moves}
            if np.linalg.norm(values_at(plant.rates, tried)) < np.linalg.norm(drift):
                point = tried
                break
        else:
            break
    return point, slopes


class Controller(Settings):
    """A controller, given in one of four ways.

    - `law`: one expression an input, or a function (y) or (t, y). A dynamic controller adds
      `states`, `dynamics` and `x0`; its functions take (t, state, y).
    - `K`: u = −K x.
    - Matrices: xc' = A xc + B y, u = C xc + D y.
    - `system`: a python-control system from y to u. No sign is changed.
    """

    kind: Literal["feedback"] = "feedback"
    law: Equations | None = None
    K: Matrix | None = None
    states: Names | None = None
    dynamics: Equations | None = None
    parameters: Parameters = {}
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    system: Any = None
    x0: Vector | None = None
    equilibrium: Vector | None = None
    discrete: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in "ABCD" if getattr(self, key) is not None]
        ways = [key for key in ("law", "K", "system") if getattr(self, key) is not None]
        if len(ways + given[:1]) != 1:
            raise ScenarioError(
                f"the controller has {' and '.join(ways + given) or 'no law'}; "
                "give either law, or K, or the matrices A, B, C and D"
            )
        if given and "".join(given) not in ("D", "ABC", "ABCD"):
            raise ScenarioError(f"only {', '.join(given)} are given; give A, B and C together")
        if self.dynamics is not None and (self.law is None or not self.states):
            raise ScenarioError("dynamics needs states and law beside it; add them", "dynamics")
        if self.states and self.dynamics is None and self.A is None and self.system is None:
            raise ScenarioError("this key is missing; give one expression a state", "dynamics")
        return self

    def _bind(self, plant: PlantEquations, references: tuple[str, ...]) -> ControlEquations:
        if self.system is not None:
            own = {key: value for key, value in self.given().items() if key != "system"}
            keys = python_control.controller_keys(self.system)
            return Controller(**{**keys, **own})._bind(plant, references)
        states = self.states or numbered("xc", len(self.A or ()))
        check_count(len(states), "A")
        x0, equilibrium = (v or (0.0,) * len(states) for v in (self.x0, self.equilibrium))
        expect_count(x0, len(states), "controller state", "x0")
        expect_count(equilibrium, len(states), "controller state", "equilibrium")
        if self.law is None:
            whole, law, rates = self._from_matrices(plant, len(states), len(references))
        else:
            whole, law, rates = self._from_equations(plant, states, references)
        discrete = self.discrete and bool(states)
        return ControlEquations(whole, law, states, rates, x0, equilibrium, discrete)

    def _from_matrices(
        self, plant: PlantEquations, order: int, references: int
    ) -> tuple[bool, tuple[Expr, ...], tuple[Expr, ...]]:
        n, m = len(plant.states), len(plant.inputs)
        p = len(plant.outputs) or n
        if self.K is not None:
            width = p if np.size(self.K) == m * p else n
            if references and p == n and tuple(plant.outputs.values()) not in ((), names("x", n)):
                raise ScenarioError(
                    f"{shown(list(self.K))} fits both the states and the outputs, so the reference "
                    "could be for either; for the outputs give D = −K, or else remove the outputs",
                    "K",
                )
            gain = shaped(self.K, m, width, "K")
            return width == n, _feedback(gain, _errors(plant, width == n, references)), ()
        terms = [*names("c", order), *_errors(plant, not plant.outputs, references)]
        output = np.zeros((m, p)) if self.D is None else shaped(self.D, m, p, "D")
        update = np.zeros((0, p))
        if self.A and self.B and self.C:
            update = np.hstack([shaped(self.A, order, order, "A"), shaped(self.B, order, p, "B")])
            output = np.hstack([shaped(self.C, m, order, "C"), output])
        law, rates = (tuple(combination(row, terms) for row in rows) for rows in (output, update))
        return not plant.outputs, law, rates

    def _from_equations(
        self, plant: PlantEquations, states: tuple[str, ...], references: tuple[str, ...]
    ) -> tuple[bool, tuple[Expr, ...], tuple[Expr, ...]]:
        x, c = names("x", len(plant.states)), names("c", len(states))
        y = names("y", len(plant.outputs) or len(x))
        outputs = dict(zip(plant.outputs, y, strict=False))
        signals = dict(zip(plant.states, x, strict=True)) | outputs
        inherited = dict(zip(references, names("r", len(references)), strict=True))
        scope: dict[str, Expr] = {"t": "t", **plant.parameters, **inherited}
        scope |= make_scope(
            law=list(signals.items()),
            states=list(zip(states, c, strict=True)),
            parameters=list(self.parameters.items()),
        )
        forms: list[dict[str, Any]] = [{"y": list(y)}, {"t": "t", "y": list(y)}]
        if states:
            forms = [{"t": "t", "state": list(c), "y": list(y)}]
        probe = {} if outputs else dict(zip(y, plant.x0, strict=True))
        trees: tuple[Expr, ...] = ()
        for key, count, each in (
            ("law", len(plant.inputs), "input"),
            ("dynamics", len(c), "state"),
        ):
            given = getattr(self, key) or ()
            if callable(given):
                trees += call_function(given, forms, count, probe, key)
            else:
                expect_count(given, count, each, key)
                trees += parse_all(given, scope, key)
        # A law that names a state needs the whole state sent; outputs are then computed from it.
        whole = not outputs or not variables(*trees).isdisjoint(x)
        if whole:
            trees = substitute(trees, dict(zip(y, plant.outputs.values(), strict=False)))
            trees = substitute(trees, dict(zip(x, names("y", len(x)), strict=True)))
        return whole, trees[: len(plant.inputs)], trees[len(plant.inputs) :]


class Lqr(Settings):
    """The continuous-time LQR gain of the plant, linearised at its equilibrium."""

    kind: Literal["lqr"] = "lqr"
    Q: Matrix = (1.0,)
    R: Matrix = (1.0,)

    def _bind(self, plant: PlantEquations, references: tuple[str, ...]) -> ControlEquations:
        from scipy.linalg import solve_continuous_are

        x, u = names("x", len(plant.states)), names("u", len(plant.inputs))
        Q, R = weight(self.Q, len(x), "Q"), weight(self.R, len(u), "R", definite=True)
        point, slopes = _holding_input(plant)
        A, B = slopes[:, : len(x)], slopes[:, len(x) :]
        try:
            gain = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
        except (ValueError, np.linalg.LinAlgError):
            raise ScenarioError(
                f"no LQR gain exists for A = {shown(A.tolist())}, B = {shown(B.tolist())}; "
                "the input must reach, and Q must weigh, every mode that is not stable"
            ) from None
        law = _feedback(gain, _errors(plant, True, len(references)))
        return ControlEquations(True, tuple(map(minus, law, (-point[name] for name in u))))


class Pid(Settings):
    """Discrete PID on the first output: u = K (βr − y + ∫(r − y)/Ti − Td s/(1 + s Td/N) y).

    The step is `period` if that is given, and otherwise the time between the samples.
    """

    kind: Literal["pid"] = "pid"
    K: Number
    Ti: PositiveTime | None = None
    Td: Time = 0.0
    N: Positive = 10.0
    beta: NonNegative = 1.0
    period: PositiveTime | None = None

    def _bind(self, plant: PlantEquations, references: tuple[str, ...]) -> ControlEquations:
        if len(plant.inputs) != 1 or len(plant.outputs or plant.states) != 1:
            raise ScenarioError(
                f"PID needs one input and one output, and the plant has {len(plant.inputs)} and "
                f"{len(plant.outputs or plant.states)}; choose the output with the plant's C or "
                "outputs"
            )
        limits = plant.input_limits[0] if plant.input_limits else (-math.inf, math.inf)
        (rest,) = _targets(plant, not plant.outputs, 0)
        return ControlEquations(not plant.outputs, make_law=partial(_PidLaw, self, limits, rest))


class _PidLaw:
    """Forward Euler for the integral, and backward differences for the filtered derivative."""

    def __init__(self, pid: Pid, limits: tuple[float, float], rest: Any) -> None:
        self.pid, (self.low, self.high), self.rest = pid, limits, rest
        self.integral = self.derivative = self.integrand = 0.0
        self.previous: tuple[float, float] | None = None

    def __call__(
        self, t: float, state: Sequence[float], y: Sequence[float], r: Sequence[float]
    ) -> tuple[float, ...]:
        pid, target = self.pid, r[0] if r else self.rest
        if self.previous is not None:
            step = pid.period or t - self.previous[0]
            self.integral += self.integrand * step
            if pid.Td:
                change = pid.K * pid.N * (y[0] - self.previous[1])
                self.derivative = pid.Td / (pid.Td + pid.N * step) * (self.derivative - change)
        self.previous = t, y[0]
        wanted = pid.K * (pid.beta * target - y[0]) + self.integral + self.derivative
        u = min(max(wanted, self.low), self.high)
        self.integrand = pid.K / pid.Ti * (target - y[0]) if pid.Ti else 0.0
        if (wanted - u) * self.integrand > 0:  # integrating would only wind up
            self.integrand = 0.0
        return (u,)


CONTROLLERS = (Controller, Lqr, Pid)


def control_equations(
    controller: Controller | Lqr | Pid, plant: PlantEquations, references: tuple[str, ...]
) -> ControlEquations:
    return controller._bind(plant, references)
