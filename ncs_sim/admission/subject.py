"""A loop as the proofs see it: about the equilibrium at which it really comes to rest."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ncs_sim.certificates.conditions import OperatingPoint
from ncs_sim.certificates.enclosure.balance import final_range, final_value, open_numbers
from ncs_sim.certificates.enclosure.equilibrium import Rest, rest_of, stated_rest
from ncs_sim.certificates.enclosure.ranges import Box, largest_norm
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.certificates.wording import rounded
from ncs_sim.core.streams import Streams
from ncs_sim.equations.draws import Draws
from ncs_sim.equations.expressions import bound, substitute, variables
from ncs_sim.scenario.loop import Loop, model_of
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.systems.model import Model
from ncs_sim.triggers.periodic import Periodic

_MOST_NAMES = 8


def listed(names: Sequence[str], values: Sequence[float]) -> str:
    pairs = [f"{name} = {value + 0.0:.6g}" for name, value in zip(names, values, strict=False)]
    return ", ".join(pairs[:_MOST_NAMES]) + (", ..." if len(pairs) > _MOST_NAMES else "")


class Subject:
    """`model` is the loop as it runs, and `x0` holds the initial state of each of its copies."""

    def __init__(
        self, scenario: Scenario, loop: Loop, model: Model, x0: Box, limitation: str = ""
    ) -> None:
        self.scenario, self.loop, self.model, self.x0 = scenario, loop, model, x0
        self.limitation = limitation
        """Why a proof of this model does not certify the copy for all seeds."""
        self.settings = loop.certificate or CertificateSettings()
        trigger = loop.trigger
        self._period = trigger.stated_period(model) if isinstance(trigger, Periodic) else None
        self._states_equilibrium = getattr(loop.plant, "equilibrium", None) is not None
        # The families check for themselves that no open parameter moves the equilibrium.
        self._nominal = model_of(loop) if model.symbols else model

    @cached_property
    def _rest(self) -> Rest | str:
        # A given region is about the stated point, and a trigger that predicts measures from it.
        about_it = self._states_equilibrium or self.settings.c_max or self.settings.file
        try:
            stated = stated_rest(self._nominal, self._period)
            if stated is not None and (about_it or (stated.attracts and self._period is None)):
                return stated
            return rest_of(self._nominal, self._period)
        except Unprovable as error:
            return str(error)

    @property
    def rest(self) -> Rest | None:
        """The equilibrium without the disturbance, if one was proved."""
        return None if isinstance(self._rest, str) else self._rest

    @cached_property
    def has_set_point(self) -> bool:
        """Whether it has a reference that is one constant from the start."""
        signal, trees = self.model.reference, self.model.reference_trees
        return bool(trees) and not (signal.start or signal.stop or variables(*trees))

    @cached_property
    def reference_swings(self) -> bool:
        low, high = final_range(self.model.reference, self.model.reference_trees)
        return not np.allclose(low, high, rtol=1e-12, atol=1e-200)

    @cached_property
    def centred(self) -> Model:
        """The model about `rest`, with a set point as a part of its law."""
        model, rest = self.model, self.rest
        if rest is None or (model.reference_trees and not self.has_set_point):
            return model
        control, point = model.control, bound("r", rest.reference)
        stated = model.plant.equilibrium, control.equilibrium
        if not point and (rest.plant, rest.controller) == stated:
            return model
        law, rates = substitute(control.law, point), substitute(control.rates, point)
        pid = control.pid and replace(control.pid, rest=(*rest.reference, control.pid.rest)[0])
        return replace(
            model,
            plant=replace(model.plant, equilibrium=rest.plant),
            control=replace(control, law=law, rates=rates, equilibrium=rest.controller, pid=pid),
            reference_trees=(),
        )

    def operating_point(self) -> OperatingPoint:
        """Where it ends up under its final reference and disturbance. Raises Unprovable."""
        load = final_value(self._nominal.disturbance, self._nominal.disturbance_trees)
        rest = rest_of(self._nominal, self._period, load) if any(load) else self._rest
        if isinstance(rest, str):
            raise Unprovable(rest)
        return OperatingPoint(rest.plant, rest.inputs, rest.controller, rest.reference, load)

    def disturbance_peak(self, enough: float = 0.0) -> tuple[float, float]:
        """Bounds on the largest |w| of the scenario's signal; NaN where there is none."""
        signal = self.model.disturbance
        start, stop = signal.start, min(self.scenario.duration, signal.stop or math.inf)
        if any(key.startswith("disturbance.") for key in self.model.formulas):
            start, stop = 0.0, self.scenario.duration
            other = model_of(self.loop).for_copy(Draws(Streams(0), copy=2))
            if other.disturbance_trees != model_of(self.loop).disturbance_trees:
                return 0.0, math.nan  # its shape follows a drawn time, which is not enclosed
        if signal.signal is None or start >= stop:
            return 0.0, 0.0
        trees, given = self.model.disturbance_trees, open_numbers(self.model)
        seen, most = largest_norm(trees, start, stop, enough, given)
        return float(seen), float(most)

    @cached_property
    def bounded(self) -> Model:
        """`centred` with a bound on its disturbance, as a region needs. Raises Unprovable."""
        model = self.centred
        if not model.plant.disturbances or model.disturbance.bound is not None:
            return model
        if not (peak := self.disturbance_peak()[1]) < math.inf:
            raise Unprovable("a region needs a bound on the disturbance; give disturbance.bound")
        disturbance = replace(model.disturbance, bound=rounded(peak * 1.001, 3, math.ceil))
        return replace(model, disturbance=disturbance)

    def equilibrium_note(self, plant: Sequence[float]) -> str:
        """What to tell of a proof about this state of the plant; "" if it is the stated one."""
        stated, names = self.model.plant.equilibrium, self.model.plant.states
        if tuple(plant) == stated:
            return ""
        note = f"The answer is about the equilibrium {listed(names, plant)}, proved to be one"
        if self.model.reference_trees:
            middle = "in the middle of its swing" if self.reference_swings else "at its final value"
            return f"{note} with the reference {middle}."
        return f"{note}, and not about {listed(names, stated) if any(stated) else 'the origin'}."

    def surprise(self) -> str:
        """A warning if the loop rests elsewhere than its user will think."""
        rest, plant = self.rest, self.model.plant
        if rest is None or self.model.reference_trees:
            return ""
        if np.allclose(rest.plant, plant.equilibrium, rtol=1e-6, atol=0):
            return ""
        if not (self._states_equilibrium or stated_rest(self._nominal, self._period)):
            return ""
        stated = "plant.equilibrium" if self._states_equilibrium else "the origin"
        return (
            f"it comes to rest at {listed(plant.states, rest.plant)}, and not at {stated}; the "
            "answer is about the point at which it rests"
        )
