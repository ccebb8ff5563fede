"""A loop whose actuator runs a model of the plant between samples.

The law then reads the model's state in place of the last sample, so the model is the state of a
controller that acts continuously. A sensor that watches for events runs a second copy.
"""

from dataclasses import dataclass, replace

from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.equations.draws import Draws
from ncs_sim.equations.expressions import Expr, bound, names, substitute
from ncs_sim.systems.model import Model, Recipe
from ncs_sim.systems.plant import Plant, plant_equations


def actuator_states(model: Model) -> range:
    """The places in x of the actuator's model."""
    size = len(model.plant.states)
    return range(size, 2 * size)


def sensor_states(model: Model) -> range:
    """The places of the sensor's copy of it."""
    size = len(model.plant.states)
    return range(2 * size, 3 * size)


@dataclass(frozen=True)
class ModelBased:
    """Builds such a loop from the plain one. `belief` is the model, unless that is exact."""

    plain: Recipe
    belief: Plant | None
    at_sensor_too: bool

    def __call__(self, draws: Draws, plant_draws: Draws | None = None) -> Model:
        model = self.plain(draws, plant_draws)
        plant, control = model.plant, model.control
        if model.is_sampled_data or control.states or not control.measures_state:
            raise ScenarioError(
                "'model' needs a law of the whole state that has no memory; give the controller "
                "a K, or a law in the plant's states",
                "actuator.kind",
            )
        with under("actuator.model"):
            belief = plant if self.belief is None else plant_equations(self.belief)
        if (len(belief.states), len(belief.inputs)) != (len(plant.states), len(plant.inputs)):
            raise ScenarioError("it must have the plant's states and inputs", "actuator.model")
        size, places = len(plant.states), ("model", "sensor")[: 1 + self.at_sensor_too]
        c = names("c", size * len(places))
        rates: tuple[Expr, ...] = ()
        for first in range(0, len(c), size):
            state = c[first : first + size]
            u = substitute(model.law, bound("y", state))
            calm = bound("w", (0.0,) * len(belief.disturbances))
            rates += substitute(belief.rates, bound("x", state) | bound("u", u) | calm)
        control = replace(
            control,
            law=substitute(control.law, bound("y", c[:size])),
            states=tuple(f"{name} ({place})" for place in places for name in plant.states),
            rates=rates,
            x0=plant.equilibrium * len(places),
            equilibrium=plant.equilibrium * len(places),
        )
        return replace(model, control=control, recipe=self)
