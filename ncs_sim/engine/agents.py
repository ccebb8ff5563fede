"""Agents on a graph: each broadcasts its samples, and answers its own and those that it hears."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ncs_sim.core.clock import to_seconds
from ncs_sim.engine.budget import Budget
from ncs_sim.engine.controller import RunningController
from ncs_sim.engine.detector import EventDetector
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Command, Sample
from ncs_sim.engine.processor import RunningTask
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.integrators.trajectory import Stop
from ncs_sim.network.channel import Channel
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.systems.laws import RunningLaw
from ncs_sim.systems.neighbours import Heard
from ncs_sim.systems.ode import State
from ncs_sim.triggers.agent_rule import AgentRule


class Listener(NamedTuple):
    loop: RunningLoop
    weight: float


class Broadcast:
    """Takes one agent's samples to its own controller at once, and in one packet to the others."""

    __slots__ = ("_channel", "_flow", "_listeners", "_speaker")

    def __init__(
        self,
        speaker: RunningLoop,
        listeners: Sequence[Listener],
        flow: Flow | None,
        channel: Channel,
    ) -> None:
        self._speaker, self._listeners = speaker, listeners
        self._flow, self._channel = flow, channel
        for listener in listeners:
            listener.loop.record.listen_to(speaker.name)
        if flow is not None:
            flow.on_delivery, flow.on_loss = self._deliver, self._lose

    def send(self, sample: Sample) -> None:
        self._speaker.samples.put(sample)
        if self._flow is not None:
            self._channel.send(self._flow, sample)

    def _deliver(self, packet: Packet) -> None:
        (loop, weight), sample = self._listeners[packet.receiver], packet.payload
        if not loop.plant.stop:
            name = self._speaker.name
            loop.record.heard(name, sample.taken, loop.clock.now)
            loop.samples.put(Sample(sample.taken, sample.number, sample.values, 0, name, weight))

    def _lose(self, packet: Packet) -> None:
        loop, sample = self._listeners[packet.receiver].loop, packet.payload
        loop.record.lost += 1
        if loop.settings.on_loss == "zero" and packet.fate != "replaced":
            loop.samples.put(Sample(sample.taken, sample.number, (), 0, self._speaker.name))


class AgentController(RunningController):
    """Answers the agent's own samples, and those that it hears."""

    __slots__ = ("_latest", "heard", "on_news")

    def __init__(self, loop: RunningLoop, law: RunningLaw, task: RunningTask | None) -> None:
        super().__init__(loop, law, task)
        self.heard: dict[str, Heard] = {}
        self.on_news: Callable[[], None] | None = None
        """Tells a trigger that uses what was heard."""
        self._latest: dict[str, int] = {}
        """When the newest sample from each sender was taken. The agent itself is ""."""

    def answer(self, sample: Sample, arrived: int) -> Command | None:
        command = super().answer(sample, arrived)
        if command is not None:
            command.taken = self._latest.get("", -1)  # the record is of the agent's own samples
        return command

    def _learn(self, sample: Sample) -> State | None:
        sender = sample.sender
        if sample.taken < self._latest.get(sender, -1):
            return None
        self._latest[sender] = sample.taken
        if not sender:
            self.measurement = sample.values
        elif sample.values:
            taken = to_seconds(sample.taken)
            self.heard[sender] = Heard(sample.weight, sample.values, taken, sender)
        else:
            self.heard.pop(sender, None)
        if sender and self.on_news is not None:
            self.on_news()
        model = self._loop.model
        if model.control.own is not None:  # a user's object keeps its own books
            return sample.values
        if "" not in self._latest:  # the agent has not begun
            return None
        try:
            y = model.gather(self.measurement, list(self.heard.values()))
        except MATH_ERRORS:
            y = (math.nan,)
        return self._defined(y)


class AgentDetector(EventDetector):
    """For a rule that sums over the neighbours. Its signals are padded to the length of `_sent`."""

    def __init__(
        self, loop: RunningLoop, rule: AgentRule, budget: Budget, controller: AgentController
    ) -> None:
        super().__init__(loop, rule.rule, budget)
        self._gather, self._heard, self._size = rule.gather, controller.heard, len(self._measured)
        self._padding = (0.0,) * (rule.rule.signals - self._size)
        self._measured += self._padding
        controller.on_news = self._wake_early

    def _read(self) -> State:
        return super()._read() + self._padding

    def _send(self, now: int, reading: State) -> None:
        super()._send(now, reading[: self._size])

    def _sent(self) -> State:
        try:
            return self._gather(super()._sent(), list(self._heard.values()))
        except MATH_ERRORS:
            raise Stop("diverged", "a sum in the trigger's rule became undefined") from None
