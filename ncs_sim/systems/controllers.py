"""Controllers as users give them: a typed law, a gain, a state-space system, LQR or PID."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, SkipValidation, model_validator

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.matrices import Array, Matrix, shaped, weight
from ncs_sim.core.settings import Settings, by_kind
from ncs_sim.core.units import NonNegative, Number, Positive, PositiveTime, Time
from ncs_sim.equations.callables import Signature, call_function, functions_in
from ncs_sim.equations.draws import COPY
from ncs_sim.equations.expressions import (
    Expr,
    bound,
    combination,
    minus,
    names,
    substitute,
    variables,
)
from ncs_sim.equations.fields import (
    Equations,
    Names,
    Parameters,
    Point,
    check_count,
    expect_count,
    make_scope,
    numbered,
    parse_all,
    point_of,
)
from ncs_sim.equations.parser import NEIGHBOURS
from ncs_sim.systems import python_control
from ncs_sim.systems.control_equations import (
    ControlEquations,
    ControllerSettings,
    PidEquations,
    Surroundings,
)
from ncs_sim.systems.neighbours import STAMP
from ncs_sim.systems.own import OwnController

_NO_MEMORY = "make what it remembers one of the controller's states"


def _feedback(gain: Array, errors: list[Expr]) -> tuple[Expr, ...]:
    return tuple(combination(-row, errors) for row in gain)


class Controller(Settings):
    """A controller from the p signals y that the sensor sends to the plant's m inputs u.

    Give it in one of these ways, where r is the reference, or else y at the equilibrium:

    - as a `law`, to which a dynamic controller adds q `states`, their `dynamics` and `x0`;
    - as a gain: u = −K (y − r);
    - by matrices: xc' = A xc + B (y − r) and u = C xc + D (y − r), with no sign added;
    - as a python-control `system` from y − r to u, again with no sign added.

    A loop's `controller` may also be a function, or an object with the method `update(sample)`.

    Example:
        >>> from ncs_sim import Controller
        >>> gain = Controller(K=[4, 2])
        >>> pi = Controller(states=["z"], dynamics=["r - h"], law=["1.5*(r - h) + 0.05*z"])
    """

    kind: Literal["feedback"] = "feedback"
    """The kind of controller. The others are "lqr" and "pid"."""
    law: Equations | None = None
    """The m inputs: expressions, or a function (y) or (t, y); with `states`, (t, state, y)."""
    K: Matrix | None = None
    """The gain, m × p. It acts on the state if it has a column for each, and else on outputs."""
    states: Names | None = None
    """The names of the controller's q states."""
    dynamics: Equations | None = None
    """Their derivatives, per second: q expressions, or a function (t, state, y)."""
    parameters: Parameters = {}
    """Numbers by name, or expressions of earlier ones. They hide the plant's of the same name."""
    A: Matrix | None = None
    """The state matrix, q × q; in 1/s unless the controller is `discrete`."""
    B: Matrix | None = None
    """The input matrix, q × p."""
    C: Matrix | None = None
    """The output matrix, m × q."""
    D: Matrix | None = None
    """The direct gain, m × p."""
    system: object = None
    """A python-control system. If it has a `dt`, that is the loop's period."""
    x0: Point | None = None
    """The initial state: q numbers or expressions. Zero unless given."""
    equilibrium: Point | None = None
    """The q states at which the controller should rest. Zero unless given."""
    discrete: bool = False
    """Whether `dynamics`, or A and B, give the next state, once for each sample that arrives."""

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

    def _bind(self, loop: Surroundings, on_errors: bool = False) -> ControlEquations:
        own = loop.draws.table(self.parameters, "controller.parameters")
        own = {name: own[name] for name in self.parameters}
        if self.system is not None:
            equations = self._spelled_out(loop, own)._bind(loop, on_errors=True)
            return replace(equations, period=python_control.period_of(self.system))
        states = self.states or numbered("xc", len(self.A or ()))
        check_count(len(states), "A")
        known, each = loop.plant.scope | own, "controller state"
        x0 = point_of(self.x0, states, each, known, loop.draws, "controller.x0")
        rest = point_of(self.equilibrium, states, each, known, loop.draws, "controller.equilibrium")
        if self.K is not None:
            equations = self._from_gain(self.K, loop)
        elif self.law is None:
            equations = self._from_matrices(loop, len(states))
        else:
            equations = self._from_equations(loop, states, own, on_errors)
        discrete = self.discrete and bool(states)
        return replace(equations, states=states, x0=x0, equilibrium=rest, discrete=discrete)

    def _spelled_out(self, loop: Surroundings, parameters: dict[str, Expr]) -> "Controller":
        """The same controller, with matrices or functions in place of its `system`."""
        measured = len(loop.plant.outputs or loop.plant.states)
        keys = python_control.controller_keys(self.system, loop.draws.numbers(parameters), measured)
        own = {key: getattr(self, key) for key in self.given() if key != "system"}
        stated = getattr(self.system, "dt", None) is not None and "discrete" in keys
        if stated and own.get("discrete", keys["discrete"]) != keys["discrete"]:
            raise ScenarioError("this contradicts the system's dt; remove it", "discrete")
        return Controller(**{**keys, **own})

    def _from_gain(self, K: Matrix, loop: Surroundings) -> ControlEquations:
        plant = loop.plant
        n, m = len(plant.states), len(plant.inputs)
        p = len(plant.outputs) or n
        if plant.outputs_only:
            return ControlEquations(False, _feedback(shaped(K, m, p, "K"), loop.errors(False)))
        width = p if np.size(K) == m * p else n
        if loop.references and p == n and tuple(plant.outputs.values()) not in ((), names("x", n)):
            raise ScenarioError(
                f"{shown(list(K))} fits both the states and the outputs, so the reference "
                "could be for either; for the outputs give D = −K, or else remove the outputs",
                "K",
            )
        law = _feedback(shaped(K, m, width, "K"), loop.errors(width == n))
        return ControlEquations(width == n, law)

    def _from_matrices(self, loop: Surroundings, order: int) -> ControlEquations:
        plant = loop.plant
        m, p = len(plant.inputs), len(plant.outputs or plant.states)
        terms = [*names("c", order), *loop.errors(not plant.outputs)]
        output = np.zeros((m, p)) if self.D is None else shaped(self.D, m, p, "D")
        update = np.zeros((0, p))
        if self.A and self.B and self.C:
            update = np.hstack([shaped(self.A, order, order, "A"), shaped(self.B, order, p, "B")])
            output = np.hstack([shaped(self.C, m, order, "C"), output])
        law, rates = (tuple(combination(row, terms) for row in rows) for rows in (output, update))
        return ControlEquations(not plant.outputs, law, rates=rates)

    def _from_equations(
        self, loop: Surroundings, states: tuple[str, ...], own: dict[str, Expr], on_errors: bool
    ) -> ControlEquations:
        plant, c = loop.plant, names("c", len(states))
        y = names("y", len(plant.outputs or plant.states))
        scope = _scope(loop, dict(zip(states, c, strict=True)), own)
        argument: list[Expr] = loop.errors(not plant.outputs) if on_errors else [*y]
        forms: list[Signature] = [{"y": argument}, {"t": "t", "y": argument}]
        if states:
            forms = [{"t": "t", "state": [*c], "y": argument}]
        start = {} if plant.outputs else dict(zip(y, plant.x0, strict=True))
        m = len(plant.inputs)
        trees: tuple[Expr, ...] = ()
        for key, count, each in (("law", m, "input"), ("dynamics", len(c), "state")):
            given = getattr(self, key) or ()
            if callable(given):
                sampled = key == "law" or self.discrete
                path = f"controller.{key}"
                trees += call_function(given, forms, count, start, path, _NO_MEMORY, sampled)
            else:
                expect_count(given, count, each, key)
                trees += parse_all(given, scope, key, [NEIGHBOURS] if loop.on_graph else [])
        whole, trees = _as_sent(loop, loop.draws.settle(trees))
        remembers = any(function.remembers for function in functions_in(*trees))
        return ControlEquations(whole, trees[:m], rates=trees[m:], remembers=remembers)


def _scope(loop: Surroundings, states: dict[str, Expr], own: dict[str, Expr]) -> dict[str, Expr]:
    """The names that a typed law may use. A neighbour's state is xj0, ..., its outputs j0, ..."""
    plant = loop.plant
    visible = () if plant.outputs_only else plant.states
    signals: dict[str, Expr] = {name: f"x{k}" for k, name in enumerate(visible)}
    signals |= {name: f"y{k}" for k, name in enumerate(plant.outputs)}
    scope: dict[str, Expr] = {"t": "t", COPY: COPY}
    if loop.on_graph:
        scope |= {"t_j": STAMP} | {f"{name}_j": f"xj{k}" for k, name in enumerate(visible)}
        scope |= {f"{name}_j": f"j{k}" for k, name in enumerate(plant.outputs)}
    scope |= plant.scope | {name: f"r{k}" for k, name in enumerate(loop.references)}
    return scope | make_scope(
        law=list(signals.items()), states=list(states.items()), parameters=list(own.items())
    )


def _as_sent(loop: Surroundings, trees: tuple[Expr, ...]) -> tuple[bool, tuple[Expr, ...]]:
    """Whether the whole state must be sent, and the trees in terms of what is."""
    plant, used = loop.plant, variables(*trees)
    n, outputs = len(plant.states), tuple(plant.outputs.values())
    if outputs and used.isdisjoint(names("x", n) + names("xj", n)):
        return False, trees
    needed = [tree for k, tree in enumerate(outputs) if used & {f"y{k}", f"j{k}"}]
    if plant.feeds_through(*needed):
        raise ScenarioError(
            "it uses both a state and an output that depends on the input; use outputs alone, "
            "and add the state to them",
            "law",
        )
    theirs = substitute(outputs, bound("x", names("xj", n)))
    trees = substitute(trees, bound("y", outputs) | bound("j", theirs))
    return True, substitute(trees, bound("x", names("y", n)) | bound("xj", names("j", n)))


class Lqr(Settings):
    """The continuous-time LQR gain of the plant, linearised at its equilibrium.

    The input that holds the plant there is added.

    Example:
        >>> controller = {"kind": "lqr", "Q": [10, 1], "R": 0.1}
    """

    kind: Literal["lqr"] = "lqr"
    """The kind of controller."""
    Q: Matrix = (1.0,)
    """The weight of the state, n × n. A scalar or a flat list gives the diagonal."""
    R: Matrix = (1.0,)
    """The weight of the input, m × m, likewise."""

    def _bind(self, loop: Surroundings) -> ControlEquations:
        from scipy.linalg import solve_continuous_are

        plant = loop.plant
        if plant.outputs_only:
            raise ScenarioError("LQR needs the whole state; list every state in measures, in order")
        Q = weight(self.Q, len(plant.states), "Q")
        R = weight(self.R, len(plant.inputs), "R", definite=True)
        holding, A, B = plant.operating_point
        try:
            gain = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
        except (ValueError, np.linalg.LinAlgError):
            raise ScenarioError(
                f"no LQR gain exists for A = {shown(A.tolist())}, B = {shown(B.tolist())}; "
                "the input must reach, and Q must weigh, every mode that is not stable"
            ) from None
        law = _feedback(gain, loop.errors(True))
        return ControlEquations(True, tuple(map(minus, law, (-u for u in holding))), designed=True)


class Pid(Settings):
    """Discrete PID on one output: u = K (βr − y + ∫(r − y)/Ti − Td s/(1 + s Td/N) y).

    It starts at the operating point: it gives the plant's u0 while y and r stay there.

    Example:
        >>> controller = {"kind": "pid", "K": 0.5, "Ti": "4 s"}
    """

    kind: Literal["pid"] = "pid"
    """The kind of controller."""
    K: Number
    """The proportional gain, in units of the input for each unit of the output."""
    Ti: PositiveTime | None = None
    """The integral time, in seconds. Without it there is no integral action."""
    Td: Time = 0.0
    """The derivative time, in seconds."""
    N: Positive = 10.0
    """The derivative's greatest gain, as a multiple of K."""
    beta: NonNegative = 1.0
    """The weight of the set point in the proportional term."""
    period: PositiveTime | None = None
    """The step that the algorithm assumes, in seconds; or else the time between the samples."""

    @model_validator(mode="before")
    @classmethod
    def _in_standard_form(cls, keys: object) -> object:
        remedies = {"Kp": "K", "Ki": "Ti = K/Ki", "Kd": "Td = Kd/K"}
        for key in keys if isinstance(keys, dict) else ():
            if remedy := remedies.get(str(key).capitalize()):
                problem = f"unknown key; the PID is in standard form, so give {remedy}"
                raise ScenarioError(problem, key, unknown_key=True)
        return keys

    def _bind(self, loop: Surroundings) -> ControlEquations:
        plant = loop.plant
        if len(plant.inputs) != 1 or len(plant.outputs or plant.states) != 1:
            raise ScenarioError(
                f"PID needs one input and one output, and the plant has {len(plant.inputs)} and "
                f"{len(plant.outputs or plant.states)}; choose the output with the plant's C or "
                "outputs"
            )
        if loop.on_graph:
            raise ScenarioError("PID cannot use the neighbours; type a law with neighbours(...)")
        rest = level = 0.0
        if any(plant.equilibrium):
            (rest,) = (level,) = plant.outputs_at_rest or plant.equilibrium
        elif any(plant.u0):
            (level,) = plant.outputs_at(plant.x0, plant.u0) if plant.outputs else plant.x0
        bias = plant.u0[0] + self.K * (1 - self.beta) * level
        pid = PidEquations(self.K, self.Ti, self.Td, self.N, self.beta, self.period, bias, rest)
        return ControlEquations(not plant.outputs, pid=pid)


CONTROLLERS = (Controller, Lqr, Pid)


def _as_controller(value: object) -> object:
    if python_control.is_system(value):
        return {"system": value}
    return {"law": value} if callable(value) and not isinstance(value, type) else value


AnyController = Annotated[
    ControllerSettings | OwnController,
    SkipValidation,
    by_kind(*CONTROLLERS, default="feedback", methods=("update",)),
    BeforeValidator(_as_controller),
]
"""A field that takes any kind of controller, its keys, a function or a user's own object."""


def control_equations(
    controller: ControllerSettings | OwnController, loop: Surroundings
) -> ControlEquations:
    if isinstance(controller, CONTROLLERS):
        return controller._bind(loop)
    assert isinstance(controller, OwnController)
    return ControlEquations(not loop.plant.outputs, own=controller)
