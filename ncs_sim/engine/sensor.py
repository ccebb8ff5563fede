"""The sensor: what it reads, which of its nodes sends, and what it believes has arrived."""

import math
from collections.abc import Sequence

from ncs_sim.core.streams import Streams
from ncs_sim.engine.messages import Sample
from ncs_sim.engine.plant import RunningPlant
from ncs_sim.integrators.readout import Readout
from ncs_sim.scenario.loop import Loop, sends_estimate
from ncs_sim.systems.model import Model
from ncs_sim.systems.ode import State
from ncs_sim.systems.shared import Terminals


def merged(held: State, reading: State, node: Sequence[int]) -> State:
    """`held`, with one node's signals taken from `reading`."""
    return tuple(reading[k] if k in node else value for k, value in enumerate(held))


class RunningSensor:
    """`sent` is what the sensor believes that the controller holds."""

    __slots__ = (
        *("_plant", "_readout", "_size", "_deviations", "sent", "nodes"),
        *("awaits_acknowledgement", "_at_rest", "_largest_first", "_turn", "_random", "_unrefuted"),
    )

    def __init__(
        self,
        loop: Loop,
        name: str,
        model: Model,
        plant: RunningPlant,
        terminals: Terminals,
        streams: Streams,
    ) -> None:
        settings, program, self._plant = loop.sensor, plant.trajectory.program, plant
        trees = tuple(model.plant.outputs.values()) if sends_estimate(loop) else terminals.measured
        self._size, self._readout = len(trees), None
        if trees != program.model.states[: self._size]:
            self._readout = program.once((Readout, trees), lambda: Readout(program, trees))
        self.nodes = settings.groups(list(model.measured))
        self.sent = self._at_rest = model.measured_at_equilibrium
        self._largest_first = settings.protocol == "try-once-discard"
        self._turn = -1
        self._deviations = settings.noise if any(settings.noise or ()) else None
        if self._deviations:
            self._random = streams.arrays("measurement noise", name)
        self.awaits_acknowledgement = settings.knows == "acknowledged"
        self._unrefuted: list[Sample] = []

    def read(self, noisy: bool = True) -> State:
        """The measured signals now. Raises Stop."""
        self._plant.advance()
        trajectory = self._plant.trajectory
        if self._readout is None:
            reading = trajectory.x[: self._size]
        else:
            reading = self._readout.at(trajectory)
        if self._deviations and noisy:
            noise = self._random.standard_normal(self._size) * self._deviations
            reading = tuple((noise + reading).tolist())
        return reading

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
