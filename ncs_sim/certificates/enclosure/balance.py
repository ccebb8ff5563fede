"""A loop under continuous feedback, whatever its controller. It has the loop's equilibria."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ncs_sim.certificates.enclosure.intervals import Interval
from ncs_sim.certificates.enclosure.ranges import Box, ranges
from ncs_sim.certificates.family import Unprovable
from ncs_sim.equations.expressions import Expr, bound, minus, names, substitute, total, uses
from ncs_sim.systems.control_equations import PidEquations
from ncs_sim.systems.model import Model
from ncs_sim.systems.signals import SignalEquations

_FAR_FUTURE = 1e9  # seconds


@dataclass(frozen=True)
class Balance:
    """Trees in x0, x1, ...: the plant's states, the controller's, and then any helpers."""

    rates: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    measured: tuple[Expr, ...]
    start: tuple[float, ...]
    stated: tuple[float, ...]
    reference: tuple[float, ...]
    plant_states: int
    controller_states: int


@dataclass(frozen=True)
class _Feedback:
    """A controller as trees in c0..., y0... and r0..., with a rate for each state."""

    law: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    start: tuple[float, ...]
    stated: tuple[float, ...]


def open_numbers(model: Model) -> dict[str, Interval]:
    """The ranges of p0, p1, ..., in a model that stands for many loops."""
    return {f"p{k}": symbol.range for k, symbol in enumerate(model.symbols)}


def final_range(signal: SignalEquations, trees: Sequence[Expr]) -> Box:
    """Between which values a signal ends up."""
    if signal.stop is not None or not trees:
        return Box.at([0.0] * len(trees))
    return ranges(trees, {"t": (np.float64(_FAR_FUTURE), np.float64(math.inf))})


@np.errstate(all="ignore")
def final_value(signal: SignalEquations, trees: Sequence[Expr]) -> tuple[float, ...]:
    """The constant at which it ends, or the middle of its swing; zero if that has no bound."""
    if not trees:
        return ()
    low, high = final_range(signal, trees)
    middles = np.where(np.abs(low + high) > 1e-12 * (high - low) + 1e-200, (low + high) / 2, 0)
    # Rounding gives back the number that was typed, such as the 10 of 10*step(t - 1).
    return tuple(
        float(middle if isinstance(tree, float) else f"{middle:.13g}")
        for tree, middle in zip(trees, middles, strict=True)
    )


def final_reference(model: Model) -> tuple[float, ...]:
    return final_value(model.reference, model.reference_trees)


def balance_of(model: Model, period: float | None, disturbance: Sequence[float]) -> Balance:
    """Under the final reference and a constant disturbance, which may be () for none.

    Raises Unprovable for a loop that is not made of equations.
    """
    plant, feedback = model.plant, _feedback(model, period or 1.0)
    reference = final_reference(model)
    size, order = len(plant.states), len(feedback.rates)
    x = names("x", size + order + len(plant.inputs))
    constants = {"t": 0.0, **bound("w", disturbance or [0.0] * len(plant.disturbances))}
    context = constants | bound("c", x[size : size + order]) | bound("r", reference)
    # Where a sample sees the input, the input becomes a state that follows the law.
    held = x[size + order :] if model.feedthrough else ()
    measured = substitute(model.measured.values(), constants | bound("u", held))
    law = substitute(feedback.law, context | bound("y", measured))
    rates = substitute(plant.rates, constants | bound("u", held or law))
    rates += substitute(feedback.rates, context | bound("y", measured))
    rates += tuple(("/", minus(u, own), period or 1e-3) for own, u in zip(held, law, strict=False))
    if uses(["call"], *rates):
        raise Unprovable("a Python callable cannot be differentiated; type the equations")
    first = plant.u0[: len(held)]
    return Balance(
        rates,
        law,
        measured,
        start=plant.x0 + feedback.start + first,
        stated=plant.equilibrium + feedback.stated + first,
        reference=reference,
        plant_states=size,
        controller_states=len(model.control.states),
    )


def _feedback(model: Model, period: float) -> _Feedback:
    control = model.control
    if control.is_opaque:
        raise Unprovable("no proof looks inside a Python object; type the controller's equations")
    if control.pid is not None:
        return _pid(model, control.pid)
    rates = control.rates
    if control.discrete:
        steps = map(minus, rates, names("c", len(rates)))
        rates = tuple(("/", step, period) for step in steps)
    return _Feedback(model.law, rates, control.x0, control.equilibrium)


def _pid(model: Model, pid: PidEquations) -> _Feedback:
    target = "r0" if model.reference_trees else pid.rest
    terms: list[Expr] = [("*", pid.K, minus(("*", pid.beta, target), "y0"))]
    rates: list[Expr] = []
    if pid.Ti:
        rates.append(("*", pid.K / pid.Ti, minus(target, "y0")))
    terms.append("c0" if pid.Ti else pid.bias)
    if pid.Td:
        lead = minus("y0", f"c{len(rates)}")
        rates.append(("*", pid.N / pid.Td, lead))
        terms.append(("*", -pid.K * pid.N, lead))
    law = total(terms)
    if limits := model.plant.input_limits:
        law = ("clip", law, *limits[0])
    start = (pid.bias,) * bool(pid.Ti) + model.measured_at_equilibrium[: bool(pid.Td)]
    return _Feedback((law,), tuple(rates), start, start)
