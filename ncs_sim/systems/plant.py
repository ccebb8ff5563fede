"""Plants: x' = f(t, x, u, w), with optional outputs y = h(t, x)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.matrices import Matrix, shaped
from ncs_sim.core.settings import Settings
from ncs_sim.equations.expressions import Expr, combination, names
from ncs_sim.equations.fields import (
    Equations,
    Names,
    Parameters,
    Point,
    call_function,
    check_count,
    expect_count,
    make_scope,
    numbered,
    parse_all,
    parse_equations,
    parse_names,
    point_of,
)
from ncs_sim.systems import python_control


@dataclass(frozen=True)
class PlantEquations:
    """A plant as trees in t, x0..., u0... and w0..., however it was given."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    rates: tuple[Expr, ...]
    outputs: dict[str, Expr]
    parameters: dict[str, float]
    x0: tuple[float, ...]
    u0: tuple[float, ...]
    equilibrium: tuple[float, ...]
    input_limits: tuple[tuple[float, float], ...] | None


def _parse_outputs(value: Any) -> Any:
    if isinstance(value, Mapping):
        texts = parse_equations(list(value.values()))
        return dict(zip(parse_names(list(value)), texts, strict=True))
    return parse_equations(value)


class Plant(Settings):
    """A plant, given in one of three ways.

    - `states`, `inputs` and `dynamics`: one expression a state, or a function (t, x, u[, w]).
    - Matrices: x' = A x + B u + E w, y = C x.
    - `system`: a python-control system, whose last inputs are the `disturbances`.
    """

    states: Names | None = None
    inputs: Names | None = None
    disturbances: Names | None = None
    parameters: Parameters = {}
    dynamics: Equations | None = None
    outputs: Annotated[Any, BeforeValidator(_parse_outputs)] | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    E: Matrix | None = None
    C: Matrix | None = None
    system: Any = None
    x0: Point | None = None
    u0: Point | None = None
    equilibrium: Point | None = None
    input_limits: Matrix | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = [key for key in ("dynamics", "A", "system") if getattr(self, key) is not None]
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
        self._equations  # noqa: B018 (building them is the check)
        return self

    @cached_property
    def _equations(self) -> PlantEquations:
        if self.system is not None:
            keys = python_control.plant_keys(self.system, len(self.disturbances or ()))
            own = {key: value for key, value in self.given().items() if key != "system"}
            if "outputs" in own:
                keys.pop("C", None)
            return Plant(**{**keys, **own})._equations
        states, inputs, disturbances, matrix = self._shape()
        x, u, w = names("x", len(states)), names("u", len(inputs)), names("w", len(disturbances))
        x0 = point_of(self.x0, len(x), "state", self.parameters, "x0")
        equilibrium = point_of(self.equilibrium, len(x), "state", self.parameters, "equilibrium")
        scope = {"t": "t"} | make_scope(
            states=list(zip(states, x, strict=True)),
            inputs=list(zip(inputs, u, strict=True)),
            disturbances=list(zip(disturbances, w, strict=True)),
            parameters=list(self.parameters.items()),
        )
        probe = dict(zip(x, x0, strict=True))
        if matrix is not None:
            rates = tuple(combination(row, x + u + w) for row in matrix)
        elif callable(self.dynamics):
            short: dict[str, Any] = {"t": "t", "x": list(x), "u": list(u)}
            forms = [{**short, "w": list(w)}] if w else [short, {**short, "w": []}]
            rates = call_function(self.dynamics, forms, len(x), probe, "dynamics")
        else:
            expect_count(self.dynamics or (), len(x), "state", "dynamics")
            rates = parse_all(self.dynamics or (), scope, "dynamics")
        visible = {name: tree for name, tree in scope.items() if tree not in u + w}
        u0, limits = point_of(self.u0, len(u), "input", self.parameters, "u0"), self._limits(len(u))
        if self.u0 and any(not a <= u <= b for u, (a, b) in zip(u0, limits or (), strict=False)):
            raise ScenarioError(f"{list(u0)} lies outside input_limits; keep it within", "u0")
        return PlantEquations(
            *(states, inputs, disturbances, rates),
            outputs=self._outputs(x, visible, probe),
            parameters=self.parameters,
            x0=x0,
            u0=u0,
            equilibrium=equilibrium,
            input_limits=limits,
        )

    def _shape(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...], Any]:
        """The names of the states, inputs and disturbances, and [A B E] if there are matrices."""
        if self.A is None:
            if not self.states:
                raise ScenarioError('this key is missing; name them, like ["q", "v"]', "states")
            return self.states, self.inputs or ("u",), self.disturbances or (), None
        n = len(self.A) if np.ndim(self.A) == 2 else max(1, round(len(self.A) ** 0.5))
        if self.B is None:
            raise ScenarioError("this key is missing; A needs B beside it", "B")
        blocks = [shaped(self.A, n, n, "A"), shaped(self.B, n, None, "B")]
        blocks.append(np.zeros((n, 0)) if self.E is None else shaped(self.E, n, None, "E"))
        found = []
        for key, letter, block in zip(
            ("states", "inputs", "disturbances"), "xuw", blocks, strict=True
        ):
            check_count(block.shape[1], key)
            found.append(getattr(self, key) or numbered(letter, block.shape[1]))
            expect_count(found[-1], block.shape[1], "column of its matrix", key)
        return found[0], found[1], found[2], np.hstack(blocks)

    def _outputs(
        self, x: tuple[str, ...], scope: dict[str, Expr], probe: dict[str, float]
    ) -> dict[str, Expr]:
        if self.C is not None:
            trees = tuple(combination(row, x) for row in shaped(self.C, None, len(x), "C"))
        elif self.outputs is None:
            return {}
        elif callable(self.outputs):
            try:
                count = np.size(self.outputs(0.0, np.array(list(probe.values()))))
            except TypeError as error:
                raise ScenarioError(f"{error}; it must take (t, x)", "outputs") from error
            trees = call_function(self.outputs, [{"t": "t", "x": list(x)}], count, probe, "outputs")
        elif isinstance(self.outputs, dict):
            trees = parse_all(list(self.outputs.values()), scope, "outputs")
        else:
            trees = parse_all(self.outputs, scope, "outputs")
        labels = self.outputs if isinstance(self.outputs, dict) else numbered("y", len(trees))
        outputs = dict(zip(labels, trees, strict=True))
        for name, tree in outputs.items():
            if scope.get(name, tree) != tree:
                raise ScenarioError(
                    f"the output name {name!r} is taken; name the outputs in a table, "
                    'like { angle = "x1" }',
                    "outputs",
                )
        return outputs

    def _limits(self, inputs: int) -> tuple[tuple[float, float], ...] | None:
        if self.input_limits is None:
            return None
        pairs = np.array(self.input_limits)
        if pairs.shape == (1,):
            pairs = np.array([-pairs[0], pairs[0]])
        if pairs.shape not in ((2,), (inputs, 2)) or np.any(pairs[..., 0] >= pairs[..., 1]):
            raise ScenarioError(
                f"{shown(list(self.input_limits))} does not fit; give one positive number, "
                f"[low, high] with low < high, or such a pair for each of the {inputs} input(s)",
                "input_limits",
            )
        return tuple((low, high) for low, high in np.broadcast_to(pairs, (inputs, 2)).tolist())


def plant_equations(plant: Plant) -> PlantEquations:
    return plant._equations
