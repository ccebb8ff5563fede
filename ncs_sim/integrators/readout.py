"""Signals of a plant, such as those that a sensor measures."""

import math
from collections.abc import Sequence

from ncs_sim.core.clock import to_seconds
from ncs_sim.equations.codegen import MATH_ERRORS, Function, compile_trees
from ncs_sim.equations.expressions import Expr
from ncs_sim.integrators.program import Program
from ncs_sim.integrators.trajectory import UNDEFINED, Stop, Trajectory
from ncs_sim.systems.ode import State


class Readout:
    """For trees in t, the states and the inputs u0, u1, ..."""

    def __init__(self, program: Program, trees: Sequence[Expr]) -> None:
        self._program, self._trees = program, trees
        self._by_mode: dict[int, Function] = {}

    def at(self, trajectory: Trajectory) -> State:
        """Their values where the trajectory is now. Raises Stop if one is undefined."""
        if (signals := self._by_mode.get(trajectory.mode)) is None:
            program, mode = self._program, trajectory.mode
            trees = program.with_inputs(self._trees, mode)
            signals = compile_trees(trees, "t", program.model.states, program.held)
            self._by_mode[mode] = signals
        try:
            values = signals(to_seconds(trajectory.now), trajectory.x, trajectory.held)
        except MATH_ERRORS:
            raise Stop("diverged", UNDEFINED) from None
        if not math.isfinite(sum(values)):
            raise Stop("diverged", UNDEFINED)
        return values
