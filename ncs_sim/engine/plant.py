"""The plant's process. It sleeps until an input arrives, so an idle plant costs nothing."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import simpy

from ncs_sim.core.clock import Clock, Process
from ncs_sim.engine.mailbox import Mailbox
from ncs_sim.engine.messages import Command
from ncs_sim.integrators.trajectory import Stop, Trajectory
from ncs_sim.results.record import LoopRecord
from ncs_sim.systems.ode import State


class Driver(Protocol):
    """What turns one loop's commands into the plant's inputs."""

    def accepts(self, command: Command) -> bool: ...
    def apply(self, command: Command) -> None: ...


class RunningPlant:
    """A plant during a run. Each loop on it adds its actuator and its record."""

    __slots__ = (
        "_all_slots",
        "actuators",
        "clock",
        "commands",
        "records",
        "stop",
        "trajectory",
        "watchers",
    )

    def __init__(self, clock: Clock, trajectory: Trajectory) -> None:
        self.clock, self.trajectory = clock, trajectory
        self.commands: Mailbox[Command] = Mailbox(clock)
        self.actuators: list[Driver] = []
        self.records: list[LoopRecord] = []
        self.watchers: list[Callable[[], None]] = []
        """Event triggers, which look ahead and must be told when the future changes."""
        self.stop: Stop | None = None
        self._all_slots = tuple(range(len(trajectory.commands)))

    def process(self) -> Process:
        while True:
            command = yield self.commands.get()
            actuator = self.actuators[command.actuator]
            if actuator.accepts(command):
                self.advance()
                actuator.apply(command)

    def advance(self) -> None:
        """Integrate up to the present, under the held inputs. Raises Stop if the plant cannot."""
        if self.stop is not None:
            raise self.stop
        self.trajectory.advance(self.clock.now)

    def hold(self, slots: Sequence[int], values: State) -> None:
        """Change some of the held values from now on. The plant must be at the present."""
        if slots != self._all_slots:
            held = list(self.trajectory.commands)
            for place, slot in enumerate(slots):
                held[slot] = values[place]
            values = tuple(held)
        self.trajectory.hold(values)
        for wake in self.watchers:
            wake()

    def reset(self, states: range, values: State) -> None:
        """Restart a model that is integrated along with the plant."""
        x = self.trajectory.x
        self.trajectory.jump(x[: states.start] + values + x[states.stop :])

    def start(self, process: Process) -> simpy.Process:
        """Run a process that belongs to this plant. A Stop in it ends the plant and its loops."""
        return self.clock.process(self._until_stopped(process))

    def _until_stopped(self, process: Process) -> Process:
        try:
            yield from process
        except Stop as stop:
            self.halt(stop)

    def halt(self, stop: Stop) -> None:
        self.stop = self.stop or stop
        self.stop.with_traceback(None)  # it would keep every frame of the integrator alive
        for record in self.records:
            record.stop = self.stop

    def finish(self) -> None:
        """Bring the plant to the end of the run, unless it stops before."""
        try:
            self.advance()
        except Stop as stop:
            self.halt(stop)
        if not math.isfinite(sum(self.trajectory.costs)):
            reason = "the cost overflowed; choose larger units, or smaller weights"
            self.halt(Stop("diverged", reason))
