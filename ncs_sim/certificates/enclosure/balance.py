"""A loop under continuous feedback, whatever its controller. It has the loop's equilibria."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ncs_sim.certificates.enclosure.ranges import ranges
from ncs_sim.equations.expressions import Expr, minus, names, substitute, total, variables
from ncs_sim.systems.model import Model

_FAR_FUTURE = 1e9  # seconds


@dataclass(frozen=True)
class Balance:
    """Trees in x0, x1, ...: the plant's states, the controller's, and then any helpers."""

    rates: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    measured: tuple[Expr, ...]
    start: tuple[float, ...]
    stated: tuple[float, ...]


@dataclass(frozen=True)
class _Feedback:
    """A controller as trees in c0..., y0... and r0..., with a rate for each state."""

    law: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    start: tuple[float, ...]
    stated: tuple[float, ...]


def bind(prefix: str, trees: Sequence[Expr]) -> dict[str, Expr]:
    """Values for the variables prefix0, prefix1, ..."""
    return dict(zip(names(prefix, len(trees)), trees, strict=True))


def final_reference(model: Model) -> tuple[float, ...]:
    """The constant at which the reference ends; zero for a signal that never stops moving."""
    trees = model.reference_trees
    if model.reference.stop is not None:
        return (0.0,) * len(trees)
    low, high = ranges(trees, {"t": (np.float64(_FAR_FUTURE), np.float64(math.inf))})
    with np.errstate(all="ignore"):
        ends = np.where(high - low <= 1e-12 * np.minimum(abs(low), abs(high)), (low + high) / 2, 0)
    # Rounding gives back the number that was typed, such as the 10 of 10*step(t - 1).
    return tuple(
        tree if isinstance(tree, float) else float(f"{end:.13g}")
        for tree, end in zip(trees, ends, strict=True)
    )


def balance_of(model: Model, period: float | None) -> Balance:
    """Without the disturbance, and with the final reference."""
    plant, feedback = model.plant, _feedback(model, period or 1.0)
    size, order = len(plant.states), len(feedback.rates)
    x = names("x", size + order + len(plant.inputs))
    constants = {"t": 0.0, **bind("w", [0.0] * len(plant.disturbances))}
    context = constants | bind("c", x[size : size + order]) | bind("r", final_reference(model))
    # Where a sample sees the input, the input becomes a state that follows the law.
    held = x[size + order :] if "u" in {v[0] for v in variables(*model.measured.values())} else ()
    measured = substitute(model.measured.values(), constants | bind("u", held))
    law = substitute(feedback.law, context | bind("y", measured))
    rates = substitute(plant.rates, constants | bind("u", held or law))
    rates += substitute(feedback.rates, context | bind("y", measured))
    rates += tuple(("/", minus(u, own), period or 1e-3) for own, u in zip(held, law, strict=False))
    first = plant.u0[: len(held)]
    return Balance(
        rates,
        law,
        measured,
        start=plant.x0 + feedback.start + first,
        stated=plant.equilibrium + feedback.stated + first,
    )


def _feedback(model: Model, period: float) -> _Feedback:
    control = model.control
    if control.make_law is not None:
        return _pid(model)
    rates = control.rates
    if control.discrete:
        steps = map(minus, rates, names("c", len(rates)))
        rates = tuple(("/", step, period) for step in steps)
    return _Feedback(model.law, rates, control.x0, control.equilibrium)


def _pid(model: Model) -> _Feedback:
    pid, _, rest = model.control.make_law.args  # type: ignore[union-attr]
    bias = 0.0
    target = "r0" if model.reference_trees else rest
    terms: list[Expr] = [("*", pid.K, minus(("*", pid.beta, target), "y0"))]
    rates: list[Expr] = []
    if pid.Ti:
        rates.append(("*", pid.K / pid.Ti, minus(target, "y0")))
    terms.append("c0" if pid.Ti else bias)
    if pid.Td:
        lead = minus("y0", f"c{len(rates)}")
        rates.append(("*", pid.N / pid.Td, lead))
        terms.append(("*", -pid.K * pid.N, lead))
    law = total(terms)
    if limits := model.plant.input_limits:
        law = ("clip", law, *limits[0])
    start = (bias,) * bool(pid.Ti) + model.measured_at_equilibrium[: bool(pid.Td)]
    return _Feedback((law,), tuple(rates), start, start)
