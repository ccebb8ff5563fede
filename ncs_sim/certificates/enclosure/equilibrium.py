"""The first premise: where the loop comes to rest, and a proof that it rests there."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ncs_sim.certificates.enclosure.balance import Balance, balance_of
from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.ranges import Box, ranges, slope_ranges
from ncs_sim.certificates.family import Unprovable
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees, values_at
from ncs_sim.equations.expressions import Expr, names
from ncs_sim.systems.model import Model

_ROUNDING = 1e-14
# An equilibrium such as π is no float. The true one must be proved to lie this close: a share of
# each coordinate, plus a share of the largest one or of 1.
_CLOSE, _CLOSE_TO_ZERO = 1e-9, 1e-12
_MOST_STEPS = 1500


@dataclass(frozen=True)
class Rest:
    """A proved equilibrium of the closed loop."""

    plant: tuple[float, ...]
    controller: tuple[float, ...]
    """The states of a continuous or discrete controller. A PID's integral follows from `inputs`."""
    inputs: tuple[float, ...]
    measured: tuple[float, ...]
    reference: tuple[float, ...]
    """The value at which the reference ends, or the middle of its swing."""
    attracts: bool
    """Whether it seems stable under continuous feedback. No proof rests on this."""


def rest_of(model: Model, period: float | None = None, disturbance: Sequence[float] = ()) -> Rest:
    """The equilibrium at which the loop settles from its x0, or else one near the stated one.

    `period` is the seconds between two steps of a discrete controller, and `disturbance` a
    constant value of w. Raises Unprovable.
    """
    balance = balance_of(model, period, disturbance)
    if (point := _resting_point(balance)) is not None:
        return _rest(balance, tuple(point.tolist()))
    raise Unprovable(
        "no equilibrium was found, neither where the loop goes from x0 nor near "
        f"{_called(model.plant.equilibrium)}; check that the input can hold the plant at its set "
        "point, or give plant.equilibrium"
    )


@lru_cache(maxsize=256)
def stated_rest(model: Model, period: float | None = None) -> Rest | None:
    """The equilibrium that the scenario states, or else the origin; None if that is not one.

    Raises Unprovable for a loop that is not made of equations.
    """
    balance = replace(balance_of(model, period, ()), start=())  # x0 would only split the cache
    point = _stated_point(balance)
    return None if point is None else _rest(balance, point)


def check_equilibrium(model: LoopEquations, state_names: Sequence[str]) -> None:
    """Raise Unprovable unless the loop is proved to rest at `model.equilibrium`."""
    rates, point = _continuous_rates(model), np.array(model.equilibrium)
    if _is_root(rates, point):
        return
    where, values = _called(model.equilibrium), _values(rates, point)
    if not np.isfinite(values).all():
        raise Unprovable(f"the equations are undefined at {where}; state the loop's equilibrium")
    root = _root_near(rates, point)
    if not values.any() or (root is not None and np.array_equal(root, point)):
        raise Unprovable(f"rounding hides whether {where} is an equilibrium; rescale the states")
    worst = int(np.abs(values).argmax())
    hint = "" if root is None else f" (the loop rests at {root.tolist()})"
    raise Unprovable(
        f"{where} is no equilibrium: the rate of {state_names[worst]} is {values[worst]:.3g} "
        f"there; state the equilibrium{hint}, or change the control law"
    )


def _called(point: Sequence[float]) -> str:
    return f"the stated equilibrium {list(point)}" if any(point) else "the origin"


def _continuous_rates(model: LoopEquations) -> tuple[Expr, ...]:
    """F(x, x, 0) as trees."""
    trees: list[Expr] = []
    for node in model.nodes:
        if isinstance(node, tuple):
            trees.append((node[0], *(trees[place] for place in node[1:])))
        elif isinstance(node, str):
            trees.append(f"x{node[1:]}" if node[0] in "xh" else 0.0)
        else:
            trees.append(node)
    return tuple(trees[place] for place in model.rates)


@lru_cache(maxsize=256)
def _stated_point(balance: Balance) -> tuple[float, ...] | None:
    """Nobody states the helpers, such as a PID's integral, so they are solved for."""
    point, known = np.array(balance.stated), balance.plant_states + balance.controller_states
    if len(point) > known and (root := _root_near(balance.rates, point)) is not None:
        point[known:] = root[known:]
    return tuple(point.tolist()) if _is_root(balance.rates, point) else None


@lru_cache(maxsize=256)
def _rest(balance: Balance, root: tuple[float, ...]) -> Rest:
    point, plant, states = np.array(root), balance.plant_states, balance.controller_states
    return Rest(
        plant=root[:plant],
        controller=root[plant : plant + states],
        inputs=tuple(_values(balance.inputs, point).tolist()),
        measured=tuple(_values(balance.measured, point).tolist()),
        reference=balance.reference,
        attracts=_attracts(balance.rates, point),
    )


@lru_cache(maxsize=256)
def _resting_point(balance: Balance) -> Array | None:
    return next(_candidates(balance), None)


def _candidates(balance: Balance) -> Iterator[Array]:
    """Proved equilibria, the most fitting first."""
    rates, start, point = balance.rates, np.array(balance.start), _stated_point(balance)
    stated, is_stated = np.array(point or balance.stated), point is not None
    if not _is_affine(rates):
        settled = _root_near(rates, _follow(rates, start))
        if settled is not None and _attracts(rates, settled):
            yield stated if is_stated and _is_close(stated, settled - stated) else settled
    if is_stated:
        yield stated
    # A stated zero is only the default, and says less than x0 does.
    guesses = (stated, start) if stated.any() else (start, stated)
    yield from (root for guess in guesses if (root := _root_near(rates, guess)) is not None)


def _values(trees: Sequence[Expr], point: Array) -> Array:
    return values_at(trees, dict(zip(names("x", len(point)), point.tolist(), strict=True)))


def _slopes(rates: Sequence[Expr], box: Box) -> tuple[Array, Array]:
    """The centre and the radius of the Jacobian's range."""
    x = names("x", len(rates))
    low, high = slope_ranges(rates, x, box.named(x))
    return (low + high) / 2, (high - low) / 2


@np.errstate(all="ignore")
def _is_affine(rates: Sequence[Expr]) -> bool:
    far = np.full(len(rates), 1e30)
    centre, radius = _slopes(rates, Box(-far, far))
    return bool((radius <= 1e-9 * np.abs(centre).max() + 1e-200).all())


def _attracts(rates: Sequence[Expr], point: Array) -> bool:
    slopes, _ = _slopes(rates, Box.at(point))
    return bool(np.isfinite(slopes).all() and np.linalg.eigvals(slopes).real.max() < 0)


def _is_close(point: Array, distance: Array) -> bool:
    size = np.abs(point)
    return bool((np.abs(distance) <= _CLOSE * size + _CLOSE_TO_ZERO * max(size.max(), 1)).all())


@np.errstate(all="ignore")
def _is_root(rates: Sequence[Expr], point: Array) -> bool:
    """Whether the rates are proved to vanish at `point`, or within rounding of it."""
    x = names("x", len(point))
    low, high = ranges(rates, Box.at(point).named(x))
    if not (low.any() or high.any()):
        return True
    blur = _ROUNDING * np.abs(point)
    least, most = ranges(rates, Box(point - blur, point + blur).named(x))
    if not ((least <= 0) & (most >= 0)).all():
        return False
    # Small rates may still lead far. Krawczyk's test: if a step of Newton's method, with its
    # matrix frozen, maps a box into itself, then the box holds a root.
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(_slopes(rates, Box.at(point))[0])
        step = np.abs(inverse) @ np.maximum(-low, high)
        reach = 2 * step + _ROUNDING * step.max()
        for _ in range(4):
            centre, radius = _slopes(rates, Box(point - reach - blur, point + reach + blur))
            spread = np.abs(inverse) @ (radius + _ROUNDING * np.abs(centre))
            image = step + (np.abs(np.eye(len(point)) - inverse @ centre) + spread) @ reach
            if (image * 1.001 < reach).all():
                return _is_close(point, image)
            reach = 4 * np.maximum(image, reach)
    return False


@np.errstate(all="ignore")
def _root_near(rates: Sequence[Expr], point: Array) -> Array | None:
    """A proved root by Newton's method, in round numbers if those are one."""
    with suppress(np.linalg.LinAlgError):
        for _ in range(40):
            values, slopes = _values(rates, point), _slopes(rates, Box.at(point))[0]
            if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
                return None
            step = _newton_step(slopes, values)
            # Steps are halved until they stay in the equations' domain and come nearer.
            for share in 0.5 ** np.arange(12):
                moved = point - share * step
                left = _values(rates, moved)
                if np.linalg.norm(_newton_step(slopes, left)) < np.linalg.norm(step):
                    break
            else:
                break
            point = moved
    plain = np.where(np.abs(point) < 1e-13 * max(np.abs(point).max(), 1), 0.0, point)
    rounded = np.array([float(f"{value:.10g}") for value in plain])
    return next((guess for guess in (rounded, plain, point) if _is_root(rates, guess)), None)


def _newton_step(slopes: Array, values: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(slopes, values), dtype=float)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(slopes) @ values


@np.errstate(all="ignore")
def _follow(rates: Sequence[Expr], start: Array) -> Array:
    """Roughly where the loop ends up under continuous feedback."""
    from scipy.integrate import BDF

    function = compile_trees(rates, names("x", len(start)))

    def flow(_: float, state: Array) -> Sequence[float]:
        try:
            return function(state.tolist())
        except MATH_ERRORS:
            return [math.nan] * len(start)

    end, scale = start, np.abs(start).max() or 1.0
    with suppress(ValueError, ArithmeticError):
        solver = BDF(flow, 0.0, start, 1e9, rtol=1e-3, atol=1e-6 * scale)
        for _ in range(_MOST_STEPS):
            if solver.status != "running" or not np.abs(solver.y).max() < 1e9 * (1 + scale):
                break
            solver.step()
            end = solver.y
    return end
