"""Joins the tables of a loop into its model. Errors name their key from the loop's table."""

import json
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ncs_sim.core.errors import ScenarioError, suggest, under
from ncs_sim.core.matrices import Array, weight
from ncs_sim.core.settings import Settings
from ncs_sim.equations.draws import Draws
from ncs_sim.equations.expressions import Expr, bound, names, substitute
from ncs_sim.equations.fields import numbered
from ncs_sim.systems.control_equations import ControllerSettings, Surroundings
from ncs_sim.systems.controllers import control_equations
from ncs_sim.systems.model import Model
from ncs_sim.systems.neighbours import expand
from ncs_sim.systems.own import OwnController
from ncs_sim.systems.plant import Plant, plant_equations
from ncs_sim.systems.plant_equations import PlantEquations
from ncs_sim.systems.signals import Cost, Disturbance, Reference, SignalEquations

Agent = Literal["sample", "continuous"]
"""How an agent knows its own signals: from its last sample, or at every instant."""


class Wiring(NamedTuple):
    """The signals of a shared plant that one loop reads and sets. None stands for all."""

    measures: tuple[str, ...] | None
    drives: tuple[str, ...] | None


class DisturbanceEquations(NamedTuple):
    window: SignalEquations
    trees: tuple[Expr, ...]
    noise: Array | None


def disturbance_equations(
    given: Disturbance | None, plant: PlantEquations, draws: Draws
) -> DisturbanceEquations:
    given, count = given or Disturbance(), len(plant.disturbances)
    with under("disturbance"):
        if not count and (given.signal is not None or given.file or given.noise):
            raise ScenarioError(
                "the plant has no disturbance input; give it E, or name its disturbances"
            )
        window = given.equations("disturbance", count, plant.scope, draws)
        noise = weight(given.noise or (), count, "noise") if given.is_noisy else None
    window = replace(window, bound=given.bound, noise=noise, noise_step=given.noise_step)
    return DisturbanceEquations(window, window.signal or (0.0,) * count, noise)


def signals_of(plant: PlantEquations) -> dict[str, Expr]:
    """All that can be measured, by name."""
    return dict(zip(plant.states, names("x", len(plant.states)), strict=True)) | plant.outputs


def _seen_through(plant: PlantEquations, wiring: Wiring) -> PlantEquations:
    """The plant as if the loop were alone, and the other inputs stayed at u0."""
    signals, drives = signals_of(plant), wiring.drives or plant.inputs
    for key, chosen, known in (
        ("measures", wiring.measures, signals),
        ("drives", drives, plant.inputs),
    ):
        for name in chosen or ():
            if name not in known:
                raise ScenarioError(f"the plant has no such {name!r}; {suggest(name, known)}", key)
            if (chosen or ()).count(name) > 1:
                raise ScenarioError(f"{name!r} is listed twice; remove one", key)
    pairs = zip(plant.inputs, plant.u0, strict=True)
    u = bound("u", [f"u{drives.index(name)}" if name in drives else u0 for name, u0 in pairs])
    outputs, restricted = plant.outputs, wiring.measures not in (None, plant.states)
    if wiring.measures is not None:
        outputs = {name: signals[name] for name in wiring.measures} if restricted else {}
    driven = [plant.inputs.index(name) for name in drives]
    return replace(
        plant,
        inputs=drives,
        rates=substitute(plant.rates, u),
        outputs=dict(zip(outputs, substitute(outputs.values(), u), strict=True)),
        u0=tuple(plant.u0[k] for k in driven),
        input_limits=plant.input_limits and tuple(plant.input_limits[k] for k in driven),
        outputs_only=restricted,
    )


_models: WeakValueDictionary[str, Model] = WeakValueDictionary()


def _given(table: object) -> object:
    if not isinstance(table, Settings):
        raise TypeError
    return type(table).__name__, table.given()


@dataclass(frozen=True)
class LoopTables:
    """A loop's tables. Calling it builds the model of one copy."""

    plant: Plant
    controller: ControllerSettings | OwnController
    disturbance: Disturbance | None
    reference: Reference | None
    cost: Cost
    at_actuator: bool
    agent: Agent | None = None
    most_neighbours: int = 0
    wiring: Wiring | None = None

    def nominal(self) -> Model:
        """Tables of equal plain data give one model, so that what is derived from it is shared."""
        model = self(Draws())  # built in any case, for its warnings
        try:
            key = json.dumps(list(vars(self).values()), default=_given)
        except TypeError:  # a function or a file, which may change while the tables stay equal
            return model
        return _models.setdefault(key, model)

    def __call__(self, draws: Draws, plant_draws: Draws | None = None) -> Model:
        with under("plant"):
            plant = plant_equations(self.plant, plant_draws or draws)
        if plant_draws is not None:
            draws.inherit(plant_draws)
        if self.wiring is not None:
            plant = _seen_through(plant, self.wiring)
        disturbance = disturbance_equations(self.disturbance, plant, draws)
        reference = SignalEquations()
        if self.reference is not None:
            with under("reference"):
                reference = self.reference.equations("reference", None, plant.scope, draws)
        r = reference.signal or ()
        with under("controller"):
            loop = Surroundings(plant, numbered("r", len(r)), draws, self.agent is not None)
            control = control_equations(self.controller, loop)
        tracks_outputs = (r or plant.outputs_only) and not control.measures_state
        model = Model(
            plant=plant,
            control=control,
            disturbance=disturbance.window,
            reference=reference,
            disturbance_trees=disturbance.trees,
            reference_trees=r,
            noise=disturbance.noise,
            weights=self._weights(len(plant.outputs if tracks_outputs else plant.states), plant, r),
            at_actuator=self.at_actuator or self.agent is not None,
            formulas=dict(draws.formulas),
            recipe=self,
        )
        return model if self.agent is None else self._as_agent(model)

    def _weights(self, tracked: int, plant: PlantEquations, r: tuple[Expr, ...]) -> Array:
        if len(r) > tracked:
            raise ScenarioError(
                f"there are {len(r)} references for {tracked} measured signals; give no more "
                "than that",
                "reference.signal",
            )
        weights = np.zeros((tracked + len(plant.inputs),) * 2)
        weights[:tracked, :tracked] = weight(self.cost.Q, tracked, "cost.Q")
        weights[tracked:, tracked:] = weight(self.cost.R, len(plant.inputs), "cost.R")
        return weights

    def _as_agent(self, model: Model) -> Model:
        control, reads_own = model.control, self.agent == "continuous"
        for present, cause in (
            (model.is_sampled_data, "a controller that acts once for each sample"),
            (model.plant.input_delay, "an input_delay"),
            (model.feedthrough, "an output that depends on the input directly"),
        ):
            if reads_own and present:
                raise ScenarioError(
                    f'"continuous" cannot go with {cause}; let the agent use its own "sample"',
                    "graph.own",
                )
        with under("controller"):
            trees, neighbourhood = expand(
                control.law + control.rates, len(model.measured), reads_own, self.most_neighbours
            )
        m = len(control.law)
        control = replace(control, law=trees[:m], rates=trees[m:])
        return replace(model, control=control, neighbourhood=neighbourhood, reads_own=reads_own)
