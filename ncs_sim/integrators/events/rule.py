"""An event trigger, as expression trees."""

import math
from dataclasses import dataclass
from functools import cached_property

from ncs_sim.equations.codegen import MATH_ERRORS, Function, compile_trees
from ncs_sim.equations.expressions import Expr, names
from ncs_sim.integrators.trajectory import Stop
from ncs_sim.systems.ode import State


@dataclass(frozen=True)
class RuleState:
    """A continuous state of a trigger: η' = rate − decay·η. At each sample it becomes `reset`."""

    initial: float
    rate: Expr
    decay: float = 0.0
    reset: Expr | None = None


@dataclass(frozen=True, eq=False)
class EventRule:
    """An event-triggered mechanism, which samples when its margin turns positive.

    Its trees are in t, elapsed (the seconds since the last sample), the `signals` y0, y1, ...,
    their last samples sent0, sent1, ..., and its own `states` eta0, eta1, ...
    """

    margin: Expr
    signals: int
    states: tuple[RuleState, ...] = ()
    check_period: float | None = None
    min_interval: float = 0.0
    max_interval: float | None = None
    quadratic: bool = False
    """Whether the margin is made of squares of the signals, so that its rounding is known."""

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return names("eta", len(self.states))

    @cached_property
    def initial(self) -> State:
        return tuple(state.initial for state in self.states)

    def _at_a_point(self, trees: list[Expr]) -> Function:
        signals = names("y", self.signals), names("sent", self.signals)
        function = compile_trees(trees, "t", "elapsed", *signals, self.state_names)

        def values(t: float, elapsed: float, now: State, sent: State, eta: State) -> State:
            try:
                found = function(t, elapsed, now, sent, eta)
            except MATH_ERRORS:
                found = (math.nan,)
            if math.isnan(sum(found)):
                raise Stop(
                    "diverged", "the trigger's rule became undefined; keep it within its domain"
                )
            return found

        return values

    @cached_property
    def margin_at(self) -> Function:
        """From (t, elapsed, the signals, their last samples, η) to (margin,). Raises Stop."""
        return self._at_a_point([self.margin])

    @cached_property
    def rates_at(self) -> Function:
        """The same for each state's `rate`."""
        return self._at_a_point([state.rate for state in self.states])

    @cached_property
    def reset_at(self) -> Function:
        """The same for η just after a sample."""
        pairs = zip(self.states, self.state_names, strict=True)
        return self._at_a_point([name if s.reset is None else s.reset for s, name in pairs])
