"""The sensor: what it reads, which of its nodes sends, and what it believes has arrived."""

import math
from collections.abc import Sequence

from ncs_sim.core.streams import Streams
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.motion import UNDEFINED, Motion, Stop
from ncs_sim.scenario.loop import Sensor
from ncs_sim.systems.ode import State

Sample = tuple[int, int, State]
"""The tick at which it was taken, the node that sends it, and the whole reading."""


def merged(held: State, reading: State, node: Sequence[int]) -> State:
    """`held`, with one node's signals taken from `reading`."""
    return tuple(reading[k] if k in node else value for k, value in enumerate(held))


class Sensing:
    """`sent` is what the sensor believes that the controller holds."""

    __slots__ = (
        *("_motion", "_measure", "_size", "_deviations", "sent", "is_plain", "nodes"),
        *("awaits_acknowledgement", "_at_rest", "_largest_first", "_turn", "_random", "_unrefuted"),
    )

    def __init__(self, settings: Sensor, motion: Motion, streams: Streams, name: str) -> None:
        model = motion.program.model
        self._motion = motion
        self._measure = None if model.control.measures_state else motion.program.measure
        self._size = len(model.measured)
        self.nodes = settings.groups(list(model.measured))
        self.sent = self._at_rest = model.measured_at_equilibrium
        self._largest_first = settings.protocol == "try-once-discard"
        self._turn = -1
        self._deviations = settings.noise if any(settings.noise or ()) else None
        if self._deviations:
            self._random = streams.arrays("measurement noise", name)
        self.awaits_acknowledgement = settings.knows == "acknowledged"
        self._unrefuted: list[Sample] = []
        self.is_plain = len(self.nodes) == 1 and not self.awaits_acknowledgement

    def read(self, now: int) -> State:
        motion = self._motion
        motion.advance(now)
        if self._measure is None:
            reading = motion.x[: self._size]
        else:
            try:
                reading = self._measure(now / 1e12, motion.x)
            except MATH_ERRORS:
                raise Stop("diverged", UNDEFINED) from None
            if not math.isfinite(sum(reading)):
                raise Stop("diverged", UNDEFINED)
        if self._deviations:
            noise = self._random.standard_normal(self._size) * self._deviations
            reading = tuple((noise + reading).tolist())
        return reading

    def take(self, now: int, reading: State) -> Sample:
        if len(self.nodes) == 1:
            self.sent, node = reading, 0
        else:
            node = self._turn = self._next_node(reading)
            self.sent = merged(self.sent, reading, self.nodes[node])
        sample = now, node, reading
        if self.awaits_acknowledgement:
            self._unrefuted.append(sample)
        return sample

    def _next_node(self, reading: State) -> int:
        if not self._largest_first:
            return (self._turn + 1) % len(self.nodes)
        errors = [math.hypot(*(reading[k] - self.sent[k] for k in node)) for node in self.nodes]
        return errors.index(max(errors))

    def acknowledge(self, stamp: int) -> None:
        """That sample has acted, so its node's older ones no longer matter."""
        node = next((sample[1] for sample in self._unrefuted if sample[0] == stamp), None)
        self._unrefuted = [s for s in self._unrefuted if s[1] != node or s[0] >= stamp]

    def refute(self, stamp: int) -> None:
        """That sample was lost, so the one before it counts again."""
        self._unrefuted = [sample for sample in self._unrefuted if sample[0] != stamp]
        self.sent = self._at_rest
        for _, node, reading in self._unrefuted:
            self.sent = merged(self.sent, reading, self.nodes[node])
