"""How far the agents of one graph are apart, and how a disturbance grows along a chain."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.core.plain import finite
from ncs_sim.integrators.steps import Steps
from ncs_sim.integrators.trajectory import Trajectory

INSTANTS = 1001


class DisagreementMeter:
    """The root mean square of the agents' distances from their average, at evenly spaced instants.

    The distances are in the states at the places `rows`. Each agent's are replayed from its
    record, and added by Welford's method, which needs no room for all agents at once.
    """

    def __init__(self, agents: Sequence[Trajectory], rows: Sequence[int], end: int) -> None:
        self._agents, self._rows = agents, list(rows)
        self._times = np.linspace(0.0, to_seconds(end), INSTANTS)
        self._done = [0] * len(agents)
        self._count = np.zeros(INSTANTS)
        self._mean, self._squares = np.zeros((2, len(rows), INSTANTS))

    def catch_up(self) -> None:
        """Take in the instants that each agent has passed, before its record is forgotten."""
        for place, agent in enumerate(self._agents):
            first, last = self._done[place], np.searchsorted(self._times, to_seconds(agent.now))
            if first < last:
                steps, times = Steps(agent.program, agent.rows[:]), self._times[first:last]
                self._add(slice(first, last), steps.states(steps.index_at(times), times))
                self._done[place] = int(last)

    def _add(self, span: slice, states: Array) -> None:
        self._count[span] += 1
        change = states[self._rows] - self._mean[:, span]
        self._mean[:, span] += change / self._count[span]
        self._squares[:, span] += change * (states[self._rows] - self._mean[:, span])

    def close(self) -> Array:
        """Two rows, time and disagreement, for as long as every agent ran."""
        self.catch_up()
        for agent in self._agents:
            if to_seconds(agent.now) == self._times[-1]:
                self._add(slice(-1, None), np.array(agent.x)[:, None])
        spread = np.sqrt(self._squares.sum(axis=0) / len(self._agents))
        return np.array([self._times, spread])[:, self._count == len(self._agents)]

    def summary(self, curve: Array) -> dict[str, object]:
        """What `close` gave, in a few numbers. They are null if an agent stopped."""
        spread, whole = curve[1], curve.shape[1] == INSTANTS
        squares = spread**2
        mean_square = (squares[1:] + squares[:-1]).sum() / (2 * (INSTANTS - 1))
        return {
            "disagreement": {
                "initial": finite(float(spread[0])) if len(spread) else None,
                "final": finite(float(spread[-1])) if whole else None,
                "rms": finite(math.sqrt(mean_square)) if whole else None,
            },
            "average": {
                "initial": self._average(0) if len(spread) else None,
                "final": self._average(-1) if whole else None,
            },
        }

    def _average(self, instant: int) -> list[float | None]:
        return [finite(value) for value in self._mean[:, instant].tolist()]


def amplification(costs: Sequence[float | None]) -> dict[str, object]:
    """From each agent of a chain to the next, the ratio of the norms that their costs define."""
    ratios = [
        finite(math.sqrt(after / before)) if before and after is not None else None
        for before, after in itertools.pairwise(costs)
    ]
    known = [ratio for ratio in ratios if ratio is not None]
    # Without the agents that stopped, the largest ratio would flatter the chain.
    return {"ratios": ratios, "max": max(known) if known and None not in costs else None}
