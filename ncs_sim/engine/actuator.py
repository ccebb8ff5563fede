"""Actuators: which commands count, and what the plant is fed between them."""

from ncs_sim.core.clock import COMPUTE, Process, to_ticks
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Command
from ncs_sim.systems.ode import State


class HoldingActuator:
    """Holds the newest command's input until the next one arrives."""

    __slots__ = ("_continuous", "_dead_time", "_loop", "_number", "_taken")

    def __init__(self, loop: RunningLoop) -> None:
        self._loop, self._continuous = loop, loop.model.acts_continuously
        self._dead_time = to_ticks(loop.plant.trajectory.program.model.plant.input_delay)
        self._taken, self._number = -1, 0

    def accepts(self, command: Command) -> bool:
        """Neither a command nor news of a loss counts once a newer command has acted."""
        if command.values is None:
            return command.taken >= self._taken
        return command.number >= self._number

    def apply(self, command: Command) -> None:
        if command.values is not None:
            self._taken, self._number = command.taken, command.number
            self._loop.acted(command)
        self._act(command.values)

    def _act(self, values: State | None) -> None:
        if self._dead_time:
            self._loop.plant.start(self._feed_late(values))
        else:
            self._feed(values)

    def _feed_late(self, values: State | None) -> Process:
        clock = self._loop.clock
        yield clock.at(clock.now + self._dead_time, COMPUTE)
        self._loop.plant.advance()
        self._feed(values)

    def _feed(self, values: State | None) -> None:
        """Change what the plant feels, now. None switches the input off."""
        plant, terminals = self._loop.plant, self._loop.terminals
        if self._continuous:
            plant.trajectory.connect(values is not None)
        if values is None:
            plant.hold(terminals.inputs, (0.0,) * len(terminals.inputs))
        elif self._continuous:  # the law is then part of the plant's equations, and needs y
            plant.hold(terminals.measurement, values)
        else:
            plant.hold(terminals.inputs, values)


class SequenceActuator(HoldingActuator):
    """Plays the newest command's inputs. The k-th is meant for k steps after its sample."""

    __slots__ = ("_ends_at_zero", "_step")

    def __init__(self, loop: RunningLoop, step: float, ends_at_zero: bool) -> None:
        super().__init__(loop)
        self._step, self._ends_at_zero = step, ends_at_zero

    def apply(self, command: Command) -> None:
        assert command.values is not None
        self._number = command.number
        self._loop.acted(command)
        size = len(self._loop.terminals.inputs)
        values = command.values + (0.0,) * (size * self._ends_at_zero)
        steps = [values[first : first + size] for first in range(0, len(values), size)]
        self._loop.plant.start(self._play(command, steps))

    def _play(self, command: Command, steps: list[State]) -> Process:
        plant, clock = self._loop.plant, self._loop.clock
        starts = [command.taken + to_ticks(k * self._step) for k in range(len(steps))]
        due = sum(start <= clock.now for start in starts)
        self._act(steps[due - 1])  # the delay has used up those before it
        for start, inputs in zip(starts[due:], steps[due:], strict=True):
            yield clock.at(start, COMPUTE)
            if self._number != command.number:
                return
            plant.advance()
            self._act(inputs)


class PredictingActuator(HoldingActuator):
    """Runs the law on a model of the plant, and restarts the model from each sample."""

    __slots__ = ("_model_states",)

    def __init__(self, loop: RunningLoop, model_states: range) -> None:
        super().__init__(loop)
        self._model_states = model_states

    def _feed(self, values: State | None) -> None:
        if values is not None:
            self._loop.plant.reset(self._model_states, values)
        super()._feed(values)
