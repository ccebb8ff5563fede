"""A model's equations, cut into pieces of time within which they are smooth."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncs_sim.equations.expressions import JUMPING, Expr, uses
from ncs_sim.equations.jumps import TimeParts, jump_ticks, longest_safe_step, over_time
from ncs_sim.systems.ode import State, System


class Piece(NamedTuple):
    """A time, up to the tick `end`, in which every signal is smooth."""

    end: int
    mode: int
    levels: State
    """The values of the parts of the signals that are constant between jumps."""


class Piecewise:
    """From a system for each mode, and the ticks [on, off) in which each flag of a mode is set.

    In its own `systems`, the levels have joined the `held` values, between the commands and the
    `noise`.
    """

    def __init__(
        self,
        systems: Mapping[int, System],
        windows: Mapping[int, tuple[int, int]],
        noise: Sequence[str],
        end: int,
    ) -> None:
        parts = TimeParts()
        frozen = {mode: _frozen(system, parts) for mode, system in systems.items()}
        self.held = (*systems[0].held, *parts.stepwise.values(), *noise)
        self.systems = {mode: replace(system, held=self.held) for mode, system in frozen.items()}
        self.switches = any(uses(JUMPING, *system.rates) for system in frozen.values())
        """Whether an equation jumps with the state, which no piece can foresee."""
        self._smooth, self._end, stepwise = tuple(parts.smooth), end, list(parts.stepwise)
        edges = {0, *itertools.chain(*windows.values()), *jump_ticks(stepwise, end).tolist()}
        self._starts = starts = tuple(sorted(edge for edge in edges if edge < end))
        ends = (*starts[1:], end + 1)
        levels: list[list[float]] = [[]] * len(starts)
        if stepwise:
            levels = over_time(stepwise)(np.add(starts, ends) // 2).T.tolist()
        self.pieces = [
            Piece(stop, sum(f for f, (on, off) in windows.items() if on <= start < off), tuple(row))
            for start, stop, row in zip(starts, ends, levels, strict=True)
        ]

    @cached_property
    def max_step(self) -> float:
        """In seconds. A longer step could miss a smooth pulse."""
        return longest_safe_step(self._smooth, self._starts, self._end)


def _frozen(system: System, parts: TimeParts) -> System:
    def frozen(trees: Sequence[Expr]) -> tuple[Expr, ...]:
        return tuple(map(parts.freeze, trees))

    return replace(
        system,
        rates=frozen(system.rates),
        errors=frozen(system.errors),
        inputs=frozen(system.inputs),
        disturbances=frozen(system.disturbances),
        more_costs=tuple(cost._replace(errors=frozen(cost.errors)) for cost in system.more_costs),
    )
