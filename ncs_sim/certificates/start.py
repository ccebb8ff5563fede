"""From the initial state to the first sample that acts, for proofs that rest on a polytope."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.enclosure.model import LoopEquations, flatten, model_of
from ncs_sim.certificates.enclosure.polytope import relative_eigenvalues, whitener
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import polytopes
from ncs_sim.certificates.family import Claim, Unprovable
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import names, substitute, uses
from ncs_sim.systems.closed_loop import ClosedLoop
from ncs_sim.systems.model import Model

_RESTLESS_CONTROLLER = (
    "the proof does not cover a controller that waits for its first sample away from its own "
    "equilibrium; start it there, or give the loop no offset"
)


@dataclass(frozen=True, eq=False)
class Entrance:
    """Where a proof takes over: at a sample at which some level holds Ṽ and the held sample."""

    claim: Claim
    equations: LoopEquations
    levels: Sequence[float]
    weights: Array
    """On level k, Ṽ = V + e'·weights[k]·e, where e is the error of the held sample."""

    @property
    def forms(self) -> Array:
        """Ṽ on each level, while the held sample is the equilibrium."""
        return self.claim.P + self.weights


class _IdleRates(NamedTuple):
    """Up to r = √V = edge, r' ≤ growth·r + gain and |x'| ≤ speed·r + gain, in the norm of P."""

    edge: float
    growth: float
    speed: float
    gain: float


def start_problem(entrance: Entrance, model: Model, idle: float) -> str:
    """Why a proof may not hold from x0, after up to `idle` seconds of the input u0; or ""."""
    if entrance.claim.c_max is not None:
        if entrance.claim.max_delay and _controller_runs_ahead(model):
            return _RESTLESS_CONTROLLER
        return local_start_problem(entrance, model.closed_loop(), idle)
    return escape_problem(model) if idle or entrance.claim.max_delay else ""


def start_flaw(entrance: Entrance, state: Box, held: Box) -> str:
    """Why a proof may not take over from anywhere in these boxes; or ""."""
    claim = entrance.claim
    if claim.c_max is None:
        return ""
    centre = np.array(claim.equilibrium)
    value = _largest(claim.P, state.low - centre, state.high - centre)
    if claim.max_delay:
        errors = _largest(entrance.weights, held.low - state.high, held.high - state.low)
        value = np.maximum(value + errors, _largest(claim.P, held.low - centre, held.high - centre))
    if (value <= entrance.levels).any():
        return ""
    return (
        f"when the proof takes over, V can only be bounded by {np.ravel(value)[-1]:.4g}, above "
        f"c_max = {claim.c_max:g}; start closer to the equilibrium, or shorten the wait"
    )


def _largest(forms: Array, low: Array, high: Array) -> Array:
    """A bound on x'Mx over a box, for a semidefinite M or a stack of them."""
    middle, half = (low + high) / 2, (high - low) / 2
    at_middle, around = forms @ middle @ middle, np.abs(forms) @ half @ half
    return at_middle + 2 * np.abs(forms @ middle) @ half + around


def starts_at_rest(model: Model, claim: Claim) -> bool:
    """Whether the input before the first command stands for a held sample of the equilibrium."""
    if claim.equilibrium != model.equilibrium or _controller_runs_ahead(model):
        return False
    return model.closed_loop().idle_at_equilibrium


def _controller_runs_ahead(model: Model) -> bool:
    """Whether the law moves with the controller's states while the plant still gets u0."""
    own = slice(len(model.plant.states), None)
    return model.acts_continuously and model.x0[own] != model.equilibrium[own]


def escape_problem(model: Model) -> str:
    """A global proof holds from any state, so the wait for the first command need only end in one.

    It does if the plant has bounded slopes under u0, since it then grows exponentially at most.
    """
    loop, plant = model.closed_loop(), model.plant
    if loop.idle_at_equilibrium and not (loop.controller_states or model.is_sampled_data):
        return ""  # the wait is a held sample of the equilibrium, whose slopes were bounded
    inputs = dict(zip(names("u", len(plant.u0)), plant.u0, strict=True))
    rates = substitute(plant.rates, inputs)
    if not uses(("call",), *rates):
        waiting = LoopEquations(
            plant.equilibrium, 0, loop.disturbances, *flatten(rates), (), model_of(loop).parameters
        )
        if _has_bounded_slopes(waiting):
            return ""
    return (
        f"under the input u0 = {list(plant.u0)} the state may escape before the first sample "
        f"acts; set plant.u0 = {list(loop.input_at_equilibrium)}, the law's at the equilibrium"
    )


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def _has_bounded_slopes(equations: LoopEquations) -> bool:
    try:
        polytopes(equations, Region())
    except Unprovable:
        return False
    return True


@np.errstate(all="ignore")
def local_start_problem(entrance: Entrance, loop: ClosedLoop, idle: float) -> str:
    claim = entrance.claim
    if not loop.idle_at_equilibrium and (claim.max_delay or idle):
        return (
            "the input before the first sample acts is not what the law gives at the equilibrium, "
            "so the proof does not cover that wait; "
            f"set plant.u0 = {list(loop.input_at_equilibrium)}"
        )
    state = np.subtract(loop.initial_state, claim.equilibrium)
    value, c_max = float(state @ claim.P @ state), entrance.levels[-1]
    if not value <= c_max:
        return (
            f"the initial state has V = {value:.6g}, outside the region V ≤ c_max = {c_max:g}; "
            "start closer to the equilibrium, or raise c_max if a larger region can be proved"
        )
    if idle and state[len(state) - loop.controller_states :].any():
        return _RESTLESS_CONTROLLER
    worst = entrance.forms @ state @ state
    if idle:
        if not (entrance.equations.rates or entrance.equations.vertices):
            return "nothing bounds the drift before the first sample; give a polytope, or no offset"
        try:
            radius, travelled = _drift(entrance, math.sqrt(value), idle)
        except Unprovable as error:
            return str(error)
        if not claim.max_delay:
            return ""
        stretch = np.sqrt(relative_eigenvalues(entrance.forms, claim.P)[:, -1])
        worst = np.minimum(stretch * radius, np.sqrt(worst) + stretch * travelled) ** 2
    if (worst <= entrance.levels).any():
        return ""
    return (
        f"while the first sample is on its way, V can only be bounded by {worst[-1]:.4g}, above "
        f"c_max = {c_max:g}; shorten the delay, or start closer to the equilibrium"
    )


@lru_cache(maxsize=256)
def _idle_rates(entrance: Entrance) -> list[_IdleRates]:
    """Each level's rates while x̂ is the equilibrium, so that e = −x."""
    claim = entrance.claim
    region = Region(claim.P, entrance.levels, claim.disturbance_bound or 0.0)
    whiten = whitener(claim.P)
    unwhiten = whiten.T @ claim.P
    rates = []
    for c, polytope in zip(region.levels, polytopes(entrance.equations, region), strict=True):
        size, rows = polytope.size, polytope.rows
        matrices = unwhiten @ (polytope.A - polytope.B) @ whiten
        growth = np.linalg.eigvalsh(matrices + matrices.mT).max() / 2
        speed = np.linalg.norm(matrices, 2, axis=(1, 2)).max()
        gain = np.linalg.norm(unwhiten @ polytope.E, axis=(1, 2)).max()
        for number, length in enumerate(np.linalg.norm(unwhiten @ polytope.U, axis=0)):
            own = rows[polytope.owners == number]
            extra = length * np.linalg.norm((own[:, :size] - own[:, -size:]) @ whiten)
            growth, speed = growth + extra, speed + extra
            gain += length * np.linalg.norm(own[:, size:-size])
        push = float(gain) * region.disturbance
        rates.append(_IdleRates(math.sqrt(c), float(growth), float(speed), push))
    return rates


def _drift(entrance: Entrance, radius: float, idle: float) -> tuple[float, float]:
    """Bounds on √V, and on the distance travelled, within `idle` seconds."""
    left, travelled = idle, 0.0
    for edge, growth, speed, gain in _idle_rates(entrance):
        if radius > edge:
            continue
        slope = growth * radius + gain
        # r(t) = radius + slope·(e^(growth·t) − 1)/growth solves r' = growth·r + gain.
        reach = (edge - radius) / slope if slope > 0 else math.inf
        if growth * reach <= -1 or math.isinf(reach):
            time = left
        else:
            time = min(left, math.log1p(growth * reach) / growth if growth else reach)
        if time < left:
            radius = edge
        elif slope > 0:
            radius += slope * (math.expm1(growth * time) / growth if growth else time)
        travelled += (speed * radius + gain) * time
        left -= time
        if left <= 0:
            return radius, travelled
    raise Unprovable(
        f"the state may leave the region {idle - left:.3g} s into the {idle:.3g} s before its "
        "first sample; sample earlier, raise c_max, or start closer to the equilibrium"
    )
