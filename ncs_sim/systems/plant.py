"""Plants as users give them: x' = f(t, x, u, w), with optional outputs y = h(t, x, u)."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.matrices import Array, Matrix, shaped
from ncs_sim.core.settings import File, Settings
from ncs_sim.equations.callables import Signature, call_function
from ncs_sim.equations.draws import COPY, Draws, Range, VariedTime
from ncs_sim.equations.expressions import Expr, combination, names, variables
from ncs_sim.equations.fields import (
    Equations,
    Names,
    Parameters,
    Point,
    TextsOrFunction,
    check_count,
    expect_count,
    make_scope,
    numbered,
    parse_all,
    parse_equations,
    parse_names,
    parse_texts,
    point_of,
)
from ncs_sim.systems import python_control
from ncs_sim.systems.fmu import read_fmu
from ncs_sim.systems.plant_equations import PlantEquations

_NO_MEMORY = "make what it remembers one of the plant's states"


def _parse_outputs(value: object) -> TextsOrFunction | dict[str, str]:
    if isinstance(value, Mapping):
        return dict(zip(parse_names(list(value)), parse_texts(list(value.values())), strict=True))
    return parse_equations(value)


def _one_delay(value: object) -> object:
    if not isinstance(value, list | tuple):
        return value
    if not value or any(entry != value[0] for entry in value):
        raise ScenarioError(f"{shown(value)} does not fit; give one time, which delays every input")
    return value[0]


class _Signals(NamedTuple):
    """The user's names of a plant's signals."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]

    def variables(self) -> list[tuple[str, ...]]:
        """Our names of the same: x0, x1, ...; u0, ...; w0, ..."""
        return [names(letter, len(labels)) for letter, labels in zip("xuw", self, strict=True)]


class Plant(Settings):
    """A continuous-time plant with n states x, m inputs u, d disturbances w and p outputs y.

    Give it in one of these ways:

    - by equations: `states`, `inputs` and `dynamics`;
    - by matrices: x' = A x + B u + E w and y = C x + D u;
    - as a python-control `system`;
    - as an `fmu`, which a modelling tool has exported.

    Time is in seconds. Every other quantity has the unit that your equations give it.

    Example:
        >>> from ncs_sim import Plant
        >>> pendulum = Plant(
        ...     states=["q", "v"],
        ...     parameters={"g": 9.81, "length": 0.5},
        ...     dynamics=["v", "g/length*sin(q) + u"],
        ...     x0=[0.3, 0],
        ... )
        >>> oven = Plant(A=-0.25, B=0.75, input_delay="700 ms")
    """

    states: Names | None = None
    """The n states' names. With matrices they are x1, x2, ... unless given."""
    inputs: Names | None = None
    """The m inputs' names: u, or with matrices u1, u2, ..., unless given."""
    disturbances: Names | None = None
    """The d disturbances' names. With matrices there is one for each column of E."""
    parameters: Parameters = {}
    """Numbers by name, or expressions of earlier ones, of `copy` and of draws."""
    dynamics: Equations | None = None
    """Each state's derivative, per second: n expressions, or a function (t, x, u[, w])."""
    outputs: Annotated[TextsOrFunction | dict[str, str], PlainValidator(_parse_outputs)] | None = (
        None
    )
    """p expressions of the states and inputs, as a list or by name; or a function (t, x[, u])."""
    A: Matrix | None = None
    """The state matrix, n × n, in 1/s."""
    B: Matrix | None = None
    """The input matrix, n × m."""
    E: Matrix | None = None
    """The disturbance matrix, n × d."""
    C: Matrix | None = None
    """The output matrix, p × n."""
    D: Matrix | None = None
    """The direct feedthrough, p × m. A sample sees the input that is held when it is taken."""
    system: object = None
    """A continuous-time python-control system, whose last inputs are the `disturbances`."""
    fmu: File | None = None
    """An FMU for Model Exchange. A scenario file may name one only with `allow_fmu`."""
    x0: Point | None = None
    """The initial state: n numbers or expressions, such as "uniform(-1, 1)". Zero unless given."""
    u0: Point | None = None
    """The m inputs until the first command acts. Zero unless given."""
    equilibrium: Point | None = None
    """The n states at which the loop should rest. Costs and triggers measure from there."""
    input_limits: Matrix | None = None
    """What commands are clipped to: one number for ±, [low, high], or a pair for each input."""
    input_delay: Annotated[VariedTime, BeforeValidator(_one_delay)] = 0.0
    """The dead time between the actuator and the plant, in seconds."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = [key for key in ("dynamics", "A", "system", "fmu") if getattr(self, key) is not None]
        if len(ways) != 1:
            raise ScenarioError(
                f"the plant has {' and '.join(ways) or 'no equations'}; "
                "give either states, inputs and dynamics, or the matrices A and B"
            )
        for key in ("B", "E"):
            if self.A is None and getattr(self, key) is not None:
                raise ScenarioError(f"{key} goes with A, which is absent; remove it", key)
        if self.C is not None and self.outputs is not None:
            raise ScenarioError("both C and outputs are given; remove one", "C")
        if self.C is None and self.D is not None and np.any(self.D):
            raise ScenarioError("D goes with C, which is absent; add C, or remove D", "D")
        self._constant_equations  # noqa: B018 (building them is the check)
        return self

    @cached_property
    def _constant_equations(self) -> PlantEquations | None:
        """The equations, unless they differ between copies."""
        equations = self._equations(draws := Draws())
        return None if draws.values else equations

    def _equations(self, draws: Draws, output_names: tuple[str, ...] = ()) -> PlantEquations:
        constants = draws.table(self.parameters, "plant.parameters")
        values = draws.numbers({name: constants[name] for name in self.parameters})
        if self.system is not None:
            keys = python_control.plant_keys(self.system, len(self.disturbances or ()), values)
            return self._over(keys)._equations(draws)
        if self.fmu is not None:
            keys, labels = read_fmu(self.fmu, self.inputs, self.disturbances or (), values)
            return self._over(keys)._equations(draws, () if self.outputs or self.C else labels)
        signals = self._signals()
        x, u, w = signals.variables()
        x0 = point_of(self.x0, signals.states, "state", constants, draws, "plant.x0")
        u0 = point_of(self.u0, signals.inputs, "input", constants, draws, "plant.u0")
        rest = point_of(
            self.equilibrium, signals.states, "state", constants, draws, "plant.equilibrium"
        )
        scope = {"t": "t", COPY: COPY} | make_scope(
            states=list(zip(signals.states, x, strict=True)),
            inputs=list(zip(signals.inputs, u, strict=True)),
            disturbances=list(zip(signals.disturbances, w, strict=True)),
            parameters=[(name, constants[name]) for name in self.parameters],
        )
        start = dict(zip(x, x0, strict=True))
        rates = self._rates(signals, scope, start)
        outputs = self._outputs(signals, scope, start, output_names)
        return PlantEquations(
            states=signals.states,
            inputs=signals.inputs,
            disturbances=signals.disturbances,
            rates=draws.settle(rates),
            outputs=dict(zip(outputs, draws.settle(outputs.values()), strict=True)),
            parameters=values,
            scope=constants,
            x0=x0,
            u0=u0,
            equilibrium=rest,
            input_limits=self._limits(u0),
            input_delay=draws.time(self.input_delay, "plant.input_delay", constants),
        )

    def _over(self, keys: dict[str, object]) -> "Plant":
        """The same plant, with matrices or functions in place of its `system` or `fmu`."""
        wanted = Plant.model_fields.keys() - {"system", "fmu"}  # a shared plant has more
        own = {key: getattr(self, key) for key in self.given() if key in wanted}
        if "outputs" in own or "C" in own:
            keys = {key: value for key, value in keys.items() if key not in ("C", "D", "outputs")}
        return Plant(**{**keys, **own})

    def _matrices(self) -> list[Array]:
        """A, B and E."""
        assert self.A is not None
        n = len(self.A) if np.ndim(self.A) == 2 else max(1, round(len(self.A) ** 0.5))
        if self.B is None:
            raise ScenarioError("this key is missing; A needs B beside it", "B")
        A, B = shaped(self.A, n, n, "A"), shaped(self.B, n, None, "B")
        return [A, B, np.zeros((n, 0)) if self.E is None else shaped(self.E, n, None, "E")]

    def _signals(self) -> _Signals:
        if self.A is None:
            if not self.states:
                raise ScenarioError('this key is missing; name them, like ["q", "v"]', "states")
            return _Signals(self.states, self.inputs or ("u",), self.disturbances or ())
        found = []
        for key, letter, matrix in zip(_Signals._fields, "xuw", self._matrices(), strict=True):
            check_count(matrix.shape[1], key)
            found.append(getattr(self, key) or numbered(letter, matrix.shape[1]))
            expect_count(found[-1], matrix.shape[1], "column of its matrix", key)
        return _Signals(*found)

    def _rates(
        self, signals: _Signals, scope: dict[str, Expr], start: dict[str, float]
    ) -> tuple[Expr, ...]:
        x, u, w = signals.variables()
        if self.dynamics is None:
            return tuple(combination(row, x + u + w) for row in np.hstack(self._matrices()))
        if callable(self.dynamics):
            short: Signature = {"t": "t", "x": [*x], "u": [*u]}
            full: Signature = {**short, "w": [*w]}
            forms = [full] if w else [short, full]
            return call_function(self.dynamics, forms, len(x), start, "plant.dynamics", _NO_MEMORY)
        expect_count(self.dynamics, len(x), "state", "dynamics")
        return parse_all(self.dynamics, scope, "dynamics")

    def _outputs(
        self,
        signals: _Signals,
        scope: dict[str, Expr],
        start: dict[str, float],
        known_as: tuple[str, ...],
    ) -> dict[str, Expr]:
        x, u, w = signals.variables()
        given = self.outputs
        if self.C is not None:
            C = shaped(self.C, None, len(x), "C")
            direct = self.D is not None and np.any(self.D)
            D = shaped(self.D or (), len(C), len(u), "D") if direct else np.zeros((len(C), len(u)))
            trees = tuple(combination(row, x + u) for row in np.hstack([C, D]))
        elif given is None:
            return {}
        elif callable(given):
            short: Signature = {"t": "t", "x": [*x]}
            forms: list[Signature] = [short, {**short, "u": [*u]}]
            trees = call_function(given, forms, None, start, "plant.outputs", _NO_MEMORY)
        else:
            trees = parse_all(
                [*given.values()] if isinstance(given, dict) else given, scope, "outputs"
            )
        if not variables(*trees).isdisjoint(w):
            raise ScenarioError(
                "an output cannot depend on a disturbance directly; filter the disturbance "
                "through a state, or give the sensor noise",
                "outputs",
            )
        if known_as:  # by an FMU, in which a state may itself be an output
            states = dict(zip(signals.states, x, strict=True))
            return {
                name: states.get(name, tree) for name, tree in zip(known_as, trees, strict=True)
            }
        labels = given if isinstance(given, dict) else numbered("y", len(trees))
        outputs = dict(zip(labels, trees, strict=True))
        for name, tree in outputs.items():
            if scope.get(name, tree) not in (tree, COPY, *u, *w):
                raise ScenarioError(
                    f"the output name {name!r} is taken; name the outputs in a table, "
                    'like { angle = "x1" }',
                    "outputs",
                )
        return outputs

    def _limits(self, u0: tuple[float, ...]) -> tuple[Range, ...] | None:
        if self.input_limits is None:
            return None
        pairs = np.array(self.input_limits)
        if pairs.shape == (1,):
            pairs = np.array([-pairs[0], pairs[0]])
        if pairs.shape not in ((2,), (len(u0), 2)) or np.any(pairs[..., 0] >= pairs[..., 1]):
            raise ScenarioError(
                f"{shown(list(self.input_limits))} does not fit; give one positive number, "
                f"[low, high] with low < high, or such a pair for each of the {len(u0)} input(s)",
                "input_limits",
            )
        limits = tuple(Range(*pair) for pair in np.broadcast_to(pairs, (len(u0), 2)).tolist())
        if self.u0 and any(not a <= u <= b for u, (a, b) in zip(u0, limits, strict=True)):
            raise ScenarioError(f"{list(u0)} lies outside input_limits; keep it within", "u0")
        return limits


def plant_equations(plant: Plant, draws: Draws | None = None) -> PlantEquations:
    """The plant with one copy's numbers, or else with its nominal ones."""
    return plant._constant_equations or plant._equations(draws or Draws())
