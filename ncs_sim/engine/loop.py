"""One copy of a loop while it runs: its parts, and the paths between them."""

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import simpy

from ncs_sim.admission.flows import Legs
from ncs_sim.admission.plan import Group
from ncs_sim.core.clock import Clock, to_ticks
from ncs_sim.core.streams import Streams
from ncs_sim.engine.mailbox import Mailbox
from ncs_sim.engine.sensor import Sensing
from ncs_sim.integrators.motion import Stop
from ncs_sim.integrators.noise import make_motion
from ncs_sim.network.channel import Channel
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.results.record import LoopRecord
from ncs_sim.systems.ode import State

Process = Generator[simpy.Event, Any, None]


class RunningLoop:
    """A sample goes `to_controller`, and the command that answers it `to_plant`.

    Every message is a tuple that begins with the stamp of its sample.
    """

    __slots__ = (
        *("clock", "motion", "record", "sensor", "to_controller", "to_plant", "on_change"),
        *("settings", "name", "program", "offset", "samples", "commands"),
    )

    def __init__(
        self, group: Group, index: int, clock: Clock, streams: Streams, keep: bool
    ) -> None:
        self.settings = loop = group.loop
        self.name, self.clock, self.program = group.names[index], clock, group.context.program
        self.offset = to_ticks(loop.offset) + index * to_ticks(loop.offset_step)
        self.motion = make_motion(self.program, loop.divergence_limit, streams, self.name)
        self.record = LoopRecord(self.name, self.motion, keep)
        self.sensor = Sensing(loop.sensor, self.motion, streams, self.name)
        self.samples, self.commands = Mailbox(clock), Mailbox(clock)
        self.to_controller: Callable[[Any], None] = self.samples.put
        self.to_plant: Callable[[Any], None] = self.commands.put
        self.on_change: Callable[[], None] | None = None
        """Called when what an event trigger has foreseen no longer holds."""

    def attach(self, legs: Legs, channel: Channel) -> None:
        if legs.sensor is not None:
            self.to_controller = self._over(legs.sensor, channel, self.samples)
        if legs.control is not None:
            self.to_plant = self._over(legs.control, channel, self.commands)

    def _over(self, flow: Flow, channel: Channel, mailbox: Mailbox) -> Callable[[Any], None]:
        flow.on_delivery, flow.on_loss = mailbox.deliver, self._lose
        return partial(channel.send, flow)

    def _lose(self, packet: Packet) -> None:
        self.record.lost += 1
        stamp = packet.payload[0]
        if self.sensor.awaits_acknowledgement:
            self.sensor.refute(stamp)
            if self.on_change:
                self.on_change()
        # A replaced sample gave its place to a newer one, which is as good as arriving.
        if self.settings.on_loss == "zero" and packet.fate != "replaced":
            self.commands.put((stamp, 0, None))

    def sample(self, now: int, reading: State) -> None:
        self.record.sampled(now)
        if self.sensor.is_plain:
            self.sensor.sent = reading
            self.to_controller((now, 0, reading))
        else:
            self.to_controller(self.sensor.take(now, reading))

    def halt(self, stop: Stop) -> None:
        # The traceback would keep every frame of the integrator alive.
        self.record.stop = self.record.stop or stop.with_traceback(None)

    def finish_at(self, tick: int, stop: Stop | None = None) -> None:
        """Bring the plant to the end of its run, unless it stops before."""
        if self.record.stop is None:
            try:
                self.motion.advance(tick)
            except Stop as earlier:
                stop = earlier
            if stop is None and not math.isfinite(self.motion.cost):
                stop = Stop(
                    "diverged", "the cost overflowed; choose larger units, or smaller weights"
                )
            if stop is not None:
                self.halt(stop)
