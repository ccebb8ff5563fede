"""The sensor: what it reads, which of its nodes sends, and what it believes has arrived."""

import math
from collections.abc import Sequence

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.streams import Streams
from ncs_sim.engine.messages import Sample
from ncs_sim.engine.plant import RunningPlant
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees
from ncs_sim.integrators.motion import UNDEFINED, Stop
from ncs_sim.integrators.program import Program
from ncs_sim.scenario.loop import Loop, sends_estimate, sensed
from ncs_sim.systems.ode import State


def merged(held: State, reading: State, node: Sequence[int]) -> State:
    """`held`, with one node's signals taken from `reading`."""
    return tuple(reading[k] if k in node else value for k, value in enumerate(held))


class RunningSensor:
    """`sent` is what the sensor believes that the controller holds."""

    __slots__ = (
        *("_plant", "_measure", "_size", "_deviations", "sent", "nodes"),
        *("awaits_acknowledgement", "_at_rest", "_largest_first", "_turn", "_random", "_unrefuted"),
    )

    def __init__(
        self, loop: Loop, plant: RunningPlant, program: Program, streams: Streams, name: str
    ) -> None:
        model, settings = program.model, loop.sensor
        self._plant = plant
        self._measure = None if model.control.measures_state else program.measure
        if sends_estimate(loop):
            self._measure = compile_trees(tuple(sensed(loop).values()), "t", model.states)
        self._size = len(sensed(loop))
        self.nodes = settings.groups(list(model.measured))
        self.sent = self._at_rest = model.measured_at_equilibrium
        self._largest_first = settings.protocol == "try-once-discard"
        self._turn = -1
        self._deviations = settings.noise if any(settings.noise or ()) else None
        if self._deviations:
            self._random = streams.arrays("measurement noise", name)
        self.awaits_acknowledgement = settings.knows == "acknowledged"
        self._unrefuted: list[Sample] = []

    def read(self) -> State:
        """The measured signals now, with their noise. Raises Stop."""
        reading = self.true_signals()
        if self._deviations:
            noise = self._random.standard_normal(self._size) * self._deviations
            reading = tuple((noise + reading).tolist())
        return reading

    def true_signals(self) -> State:
        self._plant.advance()
        trajectory = self._plant.trajectory
        if self._measure is None:
            return trajectory.x[: self._size]
        try:
            signals: State = self._measure(to_seconds(trajectory.now), trajectory.x)
        except MATH_ERRORS:
            raise Stop("diverged", UNDEFINED) from None
        if not math.isfinite(sum(signals)):
            raise Stop("diverged", UNDEFINED)
        return signals

    def take(self, now: int, number: int, reading: State) -> Sample:
        if len(self.nodes) == 1:
            self.sent, node = reading, 0
        else:
            node = self._turn = self._next_node(reading)
            self.sent = merged(self.sent, reading, self.nodes[node])
        sample = Sample(now, number, reading, node)
        if self.awaits_acknowledgement:
            self._unrefuted.append(sample)
        return sample

    def _next_node(self, reading: State) -> int:
        if not self._largest_first:
            return (self._turn + 1) % len(self.nodes)
        errors = [math.hypot(*(reading[k] - self.sent[k] for k in node)) for node in self.nodes]
        return errors.index(max(errors))

    def acknowledge(self, taken: int) -> None:
        """That sample has acted, so its node's older ones no longer matter."""
        node = next((sample.node for sample in self._unrefuted if sample.taken == taken), None)
        self._unrefuted = [s for s in self._unrefuted if s.node != node or s.taken >= taken]

    def refute(self, taken: int) -> None:
        """That sample was lost, so the one before it counts again."""
        self._unrefuted = [sample for sample in self._unrefuted if sample.taken != taken]
        self.sent = self._at_rest
        for sample in self._unrefuted:
            self.sent = merged(self.sent, sample.values, self.nodes[sample.node])
