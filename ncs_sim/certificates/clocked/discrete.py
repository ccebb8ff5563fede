"""A controller that steps once a period, as a continuous one that agrees with it at every sample.

If c⁺ = G(c, y) every h seconds, then c' = (G(ĉ, ŷ) − ĉ)/h on the held sample gives the same c at
each sampling instant. So the loop takes the form x' = F(x, x̂, w), which can be proved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates import wording
from ncs_sim.certificates.clocked.proof import ClockedProof
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.enclosure.equilibrium import stated_rest
from ncs_sim.certificates.enclosure.ranges import Box, ranges
from ncs_sim.certificates.enclosure.reach import flow
from ncs_sim.certificates.enclosure.region import inverse
from ncs_sim.certificates.family import Claim, Data, SetSummary, Unprovable
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.start import escape_problem, start_flaw
from ncs_sim.core.clock import TICK
from ncs_sim.core.units import show_time
from ncs_sim.equations.expressions import Expr, bound, minus, names, substitute, total, uses
from ncs_sim.systems.closed_loop import ClosedLoop
from ncs_sim.systems.control_equations import PidEquations
from ncs_sim.systems.model import Model


class Stepper(NamedTuple):
    """The trees are in the sample of the loop's state: h0, h1, ..., the plant's part first."""

    law: tuple[Expr, ...]
    following: tuple[Expr, ...]
    """The controller's state at the next sample."""
    first: tuple[Expr, ...]
    """Its state at the first sample."""
    equilibrium: tuple[float, ...]


def stepper_of(model: Model, period: float) -> Stepper:
    held = names("h", len(model.plant.states) + len(model.control.states) + 2)
    y = substitute(model.measured.values(), bound("x", held))
    own = held[len(model.plant.states) :]
    if model.control.pid is not None:
        return _pid(model, model.control.pid, y[0], own, period)
    context = bound("y", y) | bound("c", own) | bound("r", (0.0,) * len(model.reference_trees))
    law, following = (substitute(trees, context) for trees in (model.law, model.control.rates))
    return Stepper(law, following, model.control.x0, model.control.equilibrium)


def _pid(model: Model, pid: PidEquations, y: Expr, own: Sequence[str], period: float) -> Stepper:
    """Its states are the integral and the derivative's filter, both in the units of y."""
    # The recheck proves that the rest is the same over the whole range of each open number.
    if (rest := stated_rest(_with_nominal_plant(model), period)) is None:
        raise Unprovable(
            "the loop does not rest at plant.equilibrium; give the point where it does"
        )
    step, free = pid.period or period, iter(own)
    terms = [minus(pid.beta * pid.rest, y), pid.bias / pid.K]
    following: list[Expr] = []
    first: list[Expr] = []
    equilibrium = []
    if pid.Ti:
        terms[1] = integral = next(free)
        following.append(("+", integral, ("*", step / pid.Ti, minus(pid.rest, y))))
        first.append(pid.bias / pid.K)
        equilibrium.append(rest.inputs[0] / pid.K + rest.measured[0] - pid.beta * pid.rest)
    if pid.Td:
        lag = ("*", pid.Td / (pid.Td + pid.N * step), minus(next(free), y))
        terms.append(("*", pid.N, lag))
        following.append(("+", y, lag))
        first.append(y)
        equilibrium.append(rest.measured[0])
    u: Expr = ("*", pid.K, total(terms))
    # At a limit the integral stops, which is a jump. These roots are defined within the limits
    # only, so the enclosure refuses every region that reaches one.
    low, high = model.plant.input_limits[0] if model.plant.input_limits else (-math.inf, math.inf)
    room = [
        gap for gap, edge in ((minus(u, low), low), (minus(high, u), high)) if math.isfinite(edge)
    ]
    law = total([u, *(("*", 0.0, ("sqrt", gap)) for gap in room)])
    return Stepper((law,), tuple(following), tuple(first), tuple(equilibrium))


def _with_nominal_plant(model: Model) -> Model:
    if not model.symbols:
        return model  # whose rest is already cached
    plant = replace(model.plant, rates=substitute(model.plant.rates, model.nominal_numbers))
    return replace(model, plant=plant, symbols=())


def continuous_twin(model: Model, period: float) -> ClosedLoop:
    stepper, plant, loop = stepper_of(model, period), model.plant, model.closed_loop()
    own = names("h", len(plant.states) + len(stepper.following))[len(plant.states) :]
    rates = substitute(plant.rates, bound("u", stepper.law))
    rates += tuple(("/", minus(*pair), period) for pair in zip(stepper.following, own, strict=True))
    start = _first_sample(stepper, Box.at(plant.x0))
    return replace(
        loop,
        rates=None if uses(("call",), *rates) else rates,
        state_names=_with_controller(plant.states, len(own)),
        controller_states=len(own),
        equilibrium=plant.equilibrium + stepper.equilibrium,
        initial_state=tuple(((start.low + start.high) / 2).tolist()),
    )


def _with_controller(plant_names: Sequence[str], count: int) -> tuple[str, ...]:
    return (*plant_names, *(f"controller state {number + 1}" for number in range(count)))


def _first_sample(stepper: Stepper, plant: Box) -> Box:
    return _joined(plant, stepper.first, plant)


@np.errstate(all="ignore")
def _joined(plant: Box, controller: Sequence[Expr], sample: Box) -> Box:
    """The plant's box, followed by the ranges of the controller's trees over a sample."""
    if not controller:
        return plant
    own = ranges(controller, sample.named(names("h", len(sample.low))))
    return Box(np.append(plant.low, own.low), np.append(plant.high, own.high))


@dataclass(frozen=True, eq=False)
class DiscreteProof:
    """The twin's proof, which holds for the loop itself at exactly its period."""

    twin: ClockedProof
    family = "clocked"

    @property
    def sets(self) -> Sequence[SetSummary]:
        return self.twin.sets

    @cached_property
    def claim(self) -> Claim:
        """Its V is the least that the twin's can be, whatever the controller's state."""
        claim, model = self.twin.claim, self.twin.model
        size = model.size - model.controller_states
        P = inverse(inverse(claim.P)[:size, :size])
        return replace(claim, P=(P + P.T) / 2, equilibrium=claim.equilibrium[:size])

    def flaw(self) -> str:
        return self.twin.flaw()

    def start_problem(self, question: Question, idle: float) -> str:
        """The loop is enclosed up to its second sample, from where the proof takes over."""
        model, claim = question.model, self.claim
        if claim.c_max is None:
            return escape_problem(model) if idle or claim.max_delay else ""
        period, plant = claim.fallback_interval, model.plant
        stepper, push = stepper_of(model, period), claim.disturbance_bound or 0.0
        known = dict.fromkeys(names("w", len(plant.disturbances)), (-push, push))
        known |= dict(zip(names("p", len(model.symbols)), self.twin.model.parameters, strict=True))

        def under(u: Box, start: Box, seconds: float) -> tuple[Box, Box]:
            return flow(plant.rates, start, seconds, known | u.named(names("u", len(plant.u0))))

        try:
            sample = _first_sample(stepper, under(Box.at(plant.u0), Box.at(plant.x0), idle)[0])
            sampled = Box(*(corner[: len(plant.x0)] for corner in sample))
            rests = not claim.max_delay or self._idles(stepper, plant.u0)
            if rests and not start_flaw(
                self.twin.entrance, sample, Box.at(self.twin.model.equilibrium)
            ):
                return ""
            with np.errstate(all="ignore"):
                u = ranges(stepper.law, known | sample.named(names("h", len(sample.low))))
            acted = under(u.hull(Box.at(plant.u0)), sampled, claim.max_delay)[1]
            second = under(u, acted, period - claim.max_delay)[1]
        except Unprovable as error:
            return str(error)
        return start_flaw(self.twin.entrance, _joined(second, stepper.following, sample), sample)

    @np.errstate(all="ignore")
    def _idles(self, stepper: Stepper, u0: Sequence[float]) -> bool:
        """Whether u0 is the law's at the equilibrium, to rounding."""
        model = self.twin.model
        known = dict(zip(names("p", len(model.parameters)), model.parameters, strict=True))
        u = ranges(stepper.law, known | Box.at(model.equilibrium).named(names("h", model.size)))
        return bool(
            np.abs(np.subtract(u, u0)).max()
            <= 1e-12 * np.abs([*u0, *model.equilibrium]).max() + 1e-290
        )

    def start_flaw(self, state: Box, held: Box) -> str:
        return "the state of a discrete-time controller is not among those that were enclosed"

    def rule(self, decay: float) -> None:
        return None

    def broken_premise(self, intervals: Range | None, delays: Range | None, lost: int) -> str:
        period, delay = self.claim.fallback_interval, self.claim.max_delay
        if lost:
            return f"{lost} packet(s) were lost"
        if delays and delays.high > delay + TICK:
            return f"a delay of {show_time(delays.high)} passed max_delay = {show_time(delay)}"
        if any(abs(interval - period) > 2 * TICK for interval in intervals or ()):
            return f"the loop did not keep its period of {show_time(period)}"
        return ""

    def explain(self, state_names: Sequence[str]) -> str:
        twin = self.twin
        everything = _with_controller(state_names, twin.model.controller_states)
        period = (
            f"The controller must step exactly every {show_time(self.claim.fallback_interval)}."
        )
        return wording.explain(twin.entrance, everything, twin.sets[0].epsilon, [period])

    def encode(self) -> Data:
        return self.twin.encode()
