"""One copy of a loop while it runs: its parts, and the paths between them."""

from collections.abc import Callable

from ncs_sim.admission.flows import Legs
from ncs_sim.core import limits
from ncs_sim.core.clock import to_ticks
from ncs_sim.core.streams import Streams
from ncs_sim.engine.mailbox import Mailbox
from ncs_sim.engine.messages import Command, Sample, WakeUp
from ncs_sim.engine.plant import RunningPlant
from ncs_sim.engine.sensor import RunningSensor
from ncs_sim.network.channel import Channel
from ncs_sim.network.packets import Packet
from ncs_sim.results.record import LoopRecord
from ncs_sim.scenario.loop import Loop
from ncs_sim.systems.model import Model
from ncs_sim.systems.ode import State
from ncs_sim.systems.shared import Terminals

_NEVER = 2.0 * limits.SECONDS


class RunningLoop:
    """A sample goes `to_controller`, and the command that answers it `to_actuator`."""

    __slots__ = (
        *("clock", "plant", "record", "sensor", "samples", "to_controller", "to_actuator"),
        *("settings", "name", "model", "terminals", "offset", "pace", "actuator"),
        *("on_wake_up", "_answered_from"),
    )

    def __init__(
        self,
        settings: Loop,
        name: str,
        model: Model,
        plant: RunningPlant,
        terminals: Terminals,
        offset: int,
        streams: Streams,
        keep: bool,
    ) -> None:
        self.settings, self.name, self.model, self.offset = settings, name, model, offset
        self.plant, self.terminals, self.clock = plant, terminals, plant.clock
        self.pace = 1 + settings.sensor.drift
        """How fast the sensor's clock runs."""
        self.actuator = len(plant.records)
        """Its place among the plant's."""
        states = (*range(len(model.plant.states)), *terminals.states)
        self.record = LoopRecord(name, plant.trajectory, keep, self.actuator, states)
        if settings.graph is not None:
            self.record.neighbours = {}
        plant.records.append(self.record)
        self.sensor = RunningSensor(settings, name, model, plant, terminals, streams)
        self.samples: Mailbox[Sample] = Mailbox(self.clock)
        self.to_controller: Callable[[Sample], None] = self.samples.put
        self.to_actuator: Callable[[Command], None] = plant.commands.put
        self.on_wake_up: Callable[[int, WakeUp], None] | None = None
        """Told of a wake-up that a command brings, and of when that command's sample was taken."""
        own_state = model.equilibrium[len(model.plant.states) :]
        self._answered_from = () if model.acts_continuously else own_state

    def attach(self, legs: Legs, channel: Channel) -> None:
        """Send over the network on these legs. The others stay local, and take no time."""
        if legs.sensor is not None:
            legs.sensor.on_delivery, legs.sensor.on_loss = self.samples.deliver, self._lost
            self.to_controller = channel.sender(legs.sensor)
        if legs.control is not None:
            legs.control.on_delivery, legs.control.on_loss = self.plant.commands.deliver, self._lost
            self.to_actuator = channel.sender(legs.control)

    def take(self, now: int, reading: State) -> Sample:
        """Make a sample of what the sensor has just read."""
        sample = self.sensor.take(now, self.record.samples, reading)
        self.record.sampled(now)
        return sample

    def known_state(self, reading: State) -> State:
        """What a self-trigger is given: with the whole state comes a dynamic controller's."""
        if self.terminals.states and self.model.control.measures_state:
            return reading + self.controller_state()
        return reading

    def controller_state(self) -> State:
        x = self.plant.trajectory.x
        return tuple([x[place] for place in self.terminals.states])

    def true_state(self) -> State:
        """What the audit is given: the state, and the controller's behind the held input."""
        return self.plant.trajectory.x + self._answered_from

    def counted(self, interval: float) -> int:
        """The ticks, at least one, in which the sensor's own clock counts off so many seconds."""
        return to_ticks(interval / self.pace if interval < _NEVER else _NEVER) or 1

    def acted(self, command: Command) -> None:
        self.record.acted(command.taken, self.plant.trajectory.now)
        self._answered_from = command.controller_state
        if command.wake_up is not None and self.on_wake_up is not None:
            self.on_wake_up(command.taken, command.wake_up)
        if self.sensor.awaits_acknowledgement:
            self.sensor.acknowledge(command.taken)

    def _lost(self, packet: Packet) -> None:
        message: Sample | Command = packet.payload
        self.record.lost += 1
        if self.sensor.awaits_acknowledgement:
            self.sensor.refute(message.taken)
            for wake in self.plant.watchers:
                wake()
        # A replaced sample gave its place to a newer one, which is as good as arriving.
        if self.settings.on_loss == "zero" and packet.fate != "replaced":
            self.plant.commands.put(Command(self.actuator, message.taken, 0, None))
