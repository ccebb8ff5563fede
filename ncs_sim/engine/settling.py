"""Notices a loop that comes to rest somewhere else than at its stated equilibrium."""

import math
from collections.abc import Sequence

from ncs_sim.core.clock import END, Clock, to_ticks
from ncs_sim.core.errors import warn
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.systems.ode import State

_GLANCES = (0.77, 0.89, 0.96)  # shares of the run; uneven, so that no oscillation passes for rest
_STILL = 0.01  # of the way that it has come, and of the way that is left
_AWAY = 0.05  # of its first distance from the equilibrium


def _should_rest(loop: RunningLoop, since: int) -> bool:
    """Whether nothing from outside gives the loop a reason to be elsewhere."""
    whole = loop.plant.trajectory.program.model
    disturbance = whole.disturbance
    ended = disturbance.stop is not None and to_ticks(disturbance.stop) < since
    disturbed = (disturbance.signal is not None or whole.noise is not None) and not ended
    followed = any(other.reference_trees for other in getattr(whole, "loops", (whole,)))
    return not (disturbed or followed or loop.settings.graph)


class SettlingCheck:
    """Glances at the states late in the run. It never advances a plant, and so changes nothing."""

    def __init__(self, clock: Clock, end: int, loops: Sequence[RunningLoop]) -> None:
        ticks = [int(share * end) for share in _GLANCES]
        self._seen: dict[RunningLoop, list[State]] = {
            loop: [] for loop in loops if _should_rest(loop, ticks[0])
        }
        for tick in ticks:
            clock.at(tick, END).callbacks.append(self._glance)

    def _glance(self, _: object) -> None:
        for loop, states in self._seen.items():
            states.append(loop.plant.trajectory.x)

    def report(self) -> None:
        """Warn once for each entry. The plants must have finished."""
        reported = set()
        for loop, states in self._seen.items():
            entry, plant = loop.settings.name, loop.model.plant
            if entry in reported or loop.plant.stop or not loop.record.delays.count:
                continue
            size, rest = len(plant.states), plant.equilibrium
            first, last = loop.plant.trajectory.x0[:size], loop.plant.trajectory.x[:size]
            distance = math.dist(last, rest)
            least = max(_AWAY * math.dist(first, rest), 1e-6 * max(1.0, math.hypot(*rest)))
            moved = max(math.dist(state[:size], last) for state in states)
            # A run that is too short for anything to move has not settled.
            if distance > least and moved < _STILL * min(distance, math.dist(first, last)):
                reported.add(entry)
                k = max(range(size), key=lambda k: abs(last[k] - rest[k]))
                warn(
                    f"loops.{entry}: {loop.name!r} settles at {plant.states[k]} = {last[k]:.6g}, "
                    f"away from the {rest[k]:.6g} of plant.equilibrium, from which the cost and "
                    "the triggers measure; check that key and the control law"
                )
