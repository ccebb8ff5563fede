"""An event rule along one mode of a plant."""

from collections.abc import Sequence
from functools import cached_property

from ncs_sim.equations.codegen import Function, compile_trees
from ncs_sim.equations.expressions import UNSMOOTH, Expr, names, substitute, uses, variables
from ncs_sim.integrators.events.rule import EventRule
from ncs_sim.integrators.program import Program


class BoundRule:
    """The rule's `margin` and its states' `rates`, as trees in t, offset (the seconds into a
    window), the `states` and the `held` values.

    The rule's own states follow the plant's. The last samples follow the plant's held values,
    and then comes `waited`, the seconds from the last sample to the window's start.
    """

    def __init__(
        self,
        rule: EventRule,
        program: Program,
        mode: int,
        measured: Sequence[Expr],
        expected: Sequence[Expr],
        pace: float,
    ) -> None:
        self.rule, self.system = rule, program.system(mode)
        sent = names("sent", rule.signals)
        self.states = (*self.system.states, *rule.state_names)
        self.held = (*program.held, *sent, "waited")
        signals = names("y", rule.signals)
        values = dict(zip(signals, program.with_inputs(measured, mode), strict=True))
        values |= dict(zip(sent, program.with_inputs(expected, mode), strict=False))
        values["elapsed"] = ("*", pace, ("+", "waited", "offset"))
        self.margin, *self.rates = substitute([rule.margin, *(s.rate for s in rule.states)], values)

    @cached_property
    def smooth(self) -> bool:
        """Whether the margin is known to have no kink or jump along the plant's path."""
        return not uses(UNSMOOTH, self.margin, *self.rates, *self.system.rates)

    @cached_property
    def rates_use_state(self) -> bool:
        return not variables(*self.rates).isdisjoint(self.rule.state_names)

    @cached_property
    def margins_at(self) -> Function:
        """From arrays of (t, offset, states) and the held values to (margins,)."""
        return compile_trees([self.margin], "t", "offset", self.states, self.held, vector=True)

    @cached_property
    def rates_at(self) -> Function:
        """The same for the `rates`."""
        return compile_trees(self.rates, "t", "offset", self.states, self.held, vector=True)
