"""The actuator: which commands count, and what the plant is fed between them."""

from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Command


class HoldingActuator:
    """Holds the newest command's input until the next one arrives."""

    __slots__ = ("_continuous", "_loop", "_number", "_taken")

    def __init__(self, loop: RunningLoop) -> None:
        self._loop, self._continuous = loop, loop.model.acts_continuously
        self._taken, self._number = -1, 0

    def accepts(self, command: Command) -> bool:
        """Neither a command nor news of a loss counts once a newer command has acted."""
        if command.values is None:
            return command.taken >= self._taken
        return command.number >= self._number

    def apply(self, command: Command) -> None:
        loop, plant = self._loop, self._loop.plant
        if self._continuous:
            plant.trajectory.connect(command.values is not None)
        if command.values is None:
            plant.hold(loop.input_slots, (0.0,) * len(loop.input_slots))
            return
        self._taken, self._number = command.taken, command.number
        loop.acted(command)
        # A controller that acts continuously is part of the plant's equations. It needs the sample.
        plant.hold(loop.measurement_slots if self._continuous else loop.input_slots, command.values)
