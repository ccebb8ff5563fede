"""Agents on a graph: each broadcasts its samples, and answers its own and those that it hears."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ncs_sim.core.clock import to_seconds
from ncs_sim.engine.controller import RunningController
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.messages import Command, Sample
from ncs_sim.engine.processor import RunningTask
from ncs_sim.equations.codegen import MATH_ERRORS
from ncs_sim.network.channel import Channel
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.systems.laws import RunningLaw
from ncs_sim.systems.neighbours import Heard
from ncs_sim.systems.ode import State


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

    __slots__ = ("_heard", "_latest")

    def __init__(self, loop: RunningLoop, law: RunningLaw, task: RunningTask | None) -> None:
        super().__init__(loop, law, task)
        self._heard: dict[str, Heard] = {}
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
            self._heard[sender] = Heard(sample.weight, sample.values, taken, sender)
        else:
            self._heard.pop(sender, None)
        model = self._loop.model
        if model.control.own is not None:  # a user's object keeps its own books
            return sample.values
        if "" not in self._latest:  # the agent has not begun
            return None
        try:
            y = model.gather(self.measurement, list(self._heard.values()))
        except MATH_ERRORS:
            y = (math.nan,)
        return self._defined(y)
