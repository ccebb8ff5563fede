"""Static self-triggered control: the interval depends on the present state alone."""

import math
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from ncs_sim.core.clock import floor_to_tick
from ncs_sim.core.errors import ScenarioError, warn
from ncs_sim.core.matrices import Array, Matrix, weight
from ncs_sim.core.units import Positive, PositiveTime
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees
from ncs_sim.equations.expressions import Expr, names, substitute, variables
from ncs_sim.integrators.affine import as_linear
from ncs_sim.integrators.events.crossings import Search
from ncs_sim.integrators.linear import LinearIntegrator
from ncs_sim.integrators.trajectory import Stop
from ncs_sim.systems.model import Model
from ncs_sim.systems.ode import System
from ncs_sim.triggers.base import TriggerSettings
from ncs_sim.triggers.context import LoopContext, Sampler
from ncs_sim.triggers.event import default_delta


def _undisturbed(model: Model, state: dict[str, Expr]) -> tuple[Expr, ...]:
    calm = dict.fromkeys(names("w", len(model.plant.disturbances)), 0.0)
    return substitute(model.sampled_rates or (), {**state, **calm})


class StcLinear(TriggerSettings):
    """Waits as long as the exact linear model keeps V(x(τ)) ≤ e^(−decay·τ)·V(x(0)), V = x'Px.

    It needs a linear loop that measures its whole state, and foresees no delay or disturbance.
    Example: `StcLinear(decay=0.2, max_interval="1 s")`.
    """

    predicts: ClassVar[bool] = True

    kind: Literal["stc-linear"] = "stc-linear"
    decay: Positive | None = None
    """The rate at which V must fall, in 1/s. The default is a quarter of the best that
    continuous feedback allows."""
    P: Matrix | None = None
    """The n × n positive definite matrix of V. By default it solves a Lyapunov equation."""
    max_interval: PositiveTime | None = None
    """The longest time between two samples, in seconds. The default is 2/decay."""

    def start(self, loop: LoopContext) -> Sampler:
        return loop.shared("sampler", lambda: _ExactDecay(self, loop.program.model))


class _ExactDecay(Sampler):
    def __init__(self, settings: StcLinear, model: Model) -> None:
        from scipy.linalg import solve_continuous_lyapunov

        n, held = len(model.states), names("h", len(model.states))
        self.centre = np.array(model.equilibrium)
        shift: dict[str, Expr] = {
            name: ("+", name, value)
            for name, value in zip(model.states + held, model.equilibrium * 2, strict=True)
        }
        rates = _undisturbed(model, shift)
        linear = as_linear(rates, (), model.states, held)
        if linear is None or np.abs(linear.dynamics[:n, 2 * n :]).sum() > 1e-9:
            raise ScenarioError(
                "'stc-linear' needs a linear, time-invariant loop that rests at its equilibrium; "
                "use 'stc-lipschitz' or 'stc-fir'",
                "kind",
            )
        self.exact = LinearIntegrator(
            System(model.states, held, rates, (), np.zeros((0, 0)), (), (), (0.0,) * n), linear
        )
        closed = linear.dynamics[:n, :n] + linear.dynamics[:n, n : 2 * n]
        best = -2 * float(np.linalg.eigvals(closed).real.max())
        if best <= 0:
            raise ScenarioError(
                f"the loop has a pole at {-best / 2:.3g} even under continuous feedback, so no "
                "decay bound exists; use a stabilising controller",
                "kind",
            )
        self.decay = settings.decay or best / 4
        self.P: Array = np.eye(n)
        if settings.P is not None:
            self.P = weight(settings.P, n, "P", definite=True)
            best = -float(
                np.linalg.eigvals(np.linalg.solve(self.P, closed.T @ self.P) + closed).real.max()
            )
        if self.decay >= best:
            raise ScenarioError(
                f"{self.decay:g} is not below {best:.4g}, the rate at which V decays under "
                "continuous feedback; lower it, or change P",
                "decay",
            )
        if settings.P is None:
            shifted = closed + (self.decay + best) / 4 * np.eye(n)
            self.P = solve_continuous_lyapunov(shifted.T, -np.eye(n))
        self.start_slope = closed.T @ self.P + self.P @ closed + self.decay * self.P
        self.longest = settings.max_interval or 2 / self.decay

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        x = np.subtract(state, self.centre)
        if not x.any():
            return self.longest
        x /= np.abs(x).max()
        start, initial = tuple(x.tolist()), x @ self.P @ x
        states = self.exact.interpolant(0.0, start, start, self.longest)
        low, span = 0.0, 1.9 * self.exact.unit

        def excess(offsets: Array) -> Array:
            # Divided by τ, since the bound holds with equality at τ = 0.
            tau = low + offsets
            path = states(tau)
            gap = np.sum(path * (self.P @ path), axis=0) - initial * np.exp(-self.decay * tau)
            return np.where(tau > 0, gap / np.maximum(tau, 1e-300), x @ self.start_slope @ x)

        while low < self.longest:
            search = Search(excess, min(span, self.longest - low), smooth=True)
            if search.gave_up:
                span = min(span, self.longest - low) / 16
            elif search.first is not None:
                return floor_to_tick(low + search.first)
            else:
                low, span = low + span, span * (2 if search.scans == 1 else 1)
        return self.longest


class StcLipschitz(TriggerSettings):
    """Keeps |e| ≤ delta, by Grönwall's inequality.

    With x̂ held, |e|' ≤ L|e| + |F(x̂, x̂, 0)| + G·w̄, where L and G bound ∂F/∂x and ∂F/∂w. So e
    needs at least ln(1 + L·delta / (|F| + G·w̄)) / L to reach delta.
    Example: `StcLipschitz(delta=0.05)`.
    """

    predicts: ClassVar[bool] = True

    kind: Literal["stc-lipschitz"] = "stc-lipschitz"
    delta: Positive | None = None
    """The error that is allowed, in the units of the state. The default is that of `etc-delta`."""
    lipschitz: Positive | None = None
    """L, in 1/s. By default it is bounded from the equations, on a ball that holds the state."""
    max_interval: PositiveTime | None = None
    """The longest time between two samples, in seconds. The default is the loop's slowest time
    constant."""

    def start(self, loop: LoopContext) -> Sampler:
        return loop.shared("sampler", lambda: _Gronwall(self, loop))


class _Gronwall(Sampler):
    def __init__(self, settings: StcLipschitz, loop: LoopContext) -> None:
        model = loop.program.model
        self.closed, self.given = model.closed_loop(), settings.lipschitz
        if self.closed.rates is None and self.given is None:
            raise ScenarioError(
                "the Lipschitz constant of a Python function is unknown; give it", "lipschitz"
            )
        sampled = dict(zip(names("h", len(model.states)), model.states, strict=True))
        self.rates = compile_trees(_undisturbed(model, {**sampled}), "t", model.states)
        self.delta = settings.delta or default_delta(loop)
        self.longest = settings.max_interval or 1 / loop.scales.slowest
        self.known: dict[int, tuple[float, float]] = {}
        unbounded = model.disturbance.signal and model.disturbance.bound is None
        for present, what in (
            (unbounded, "a disturbance with no disturbance.bound"),
            (model.noise is not None, "white noise"),
            (model.reference_trees, "a reference"),
            ("t" in variables(*model.sampled_rates or ()) and self.closed.rates, "a term in t"),
        ):
            if present:
                warn(f"'stc-lipschitz' does not foresee {what}, so the error can pass delta")
        if not math.isfinite(sum(self._constants(model.x0))):
            raise ScenarioError(
                "the equations have no finite Lipschitz constant around x0; give one", "lipschitz"
            )

    def _constants(self, state: Sequence[float]) -> tuple[float, float]:
        """L and G on a ball around the equilibrium that the state cannot leave in one interval."""
        if self.given is not None:
            return self.given, 1.0
        from ncs_sim.certificates.enclosure.lipschitz import lipschitz_constants

        size = math.ceil(2 * math.log2(math.dist(state, self.closed.equilibrium) + self.delta))
        if size not in self.known:
            self.known[size] = lipschitz_constants(self.closed, 2 ** (size / 2))
        return self.known[size]

    def next_interval(self, time: float, state: Sequence[float]) -> float:
        lipschitz, gain = self._constants(state)
        bound = self.closed.disturbance_bound
        try:
            speed = math.hypot(*self.rates(time, state)) + (gain * bound if bound else 0.0)
        except MATH_ERRORS:
            speed = math.nan
        if not math.isfinite(speed + lipschitz):
            raise Stop("diverged", "the state reached a place with no finite Lipschitz constant")
        if not speed:
            return self.longest
        interval = self.delta / speed
        if lipschitz:
            interval = math.log1p(lipschitz * interval) / lipschitz
        return floor_to_tick(min(interval, self.longest))
