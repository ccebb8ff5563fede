"""The central scheduler's process, and that of the sensors which it polls."""

import math
import numbers
from collections.abc import Callable, Sequence

import numpy as np

from ncs_sim.core.clock import SAMPLE, Clock, Process, to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.matrices import Array
from ncs_sim.core.streams import Streams
from ncs_sim.engine.controller import RunningController
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.engine.mailbox import Mailbox
from ncs_sim.integrators.trajectory import Stop
from ncs_sim.network.channel import Channel
from ncs_sim.network.packets import Flow, Packet
from ncs_sim.systems.own import blamed, own_copy
from ncs_sim.triggers.periodic import Metronome
from ncs_sim.triggers.polling import POLICIES, CentralScheduler


class PolledLoop:
    """A loop that samples when it is polled. It is the `LoopStatus` that policies see."""

    def __init__(self, loop: RunningLoop, controller: RunningController) -> None:
        self.name, self._loop, self._controller = loop.name, loop, controller
        self._polls: Mailbox[None] = Mailbox(loop.clock)
        self._send: Callable[[None], None] = self._polls.put
        self._polled = -1

    def process(self) -> Process:
        loop = self._loop
        while True:
            yield self._polls.get()
            yield loop.clock.at(loop.clock.now, SAMPLE)
            loop.to_controller(loop.take(loop.clock.now, loop.sensor.read()))

    def attach(self, flow: Flow, channel: Channel) -> None:
        flow.on_delivery, flow.on_loss = self._polls.deliver, self._lost
        self._send = channel.sender(flow)

    def _lost(self, _: Packet) -> None:
        self._loop.record.lost += 1

    def poll(self) -> None:
        self._polled = self._loop.clock.now
        self._send(None)

    def is_running(self, now: int) -> bool:
        return self._loop.offset <= now and not self._loop.plant.stop

    def _since(self, tick: int) -> float:
        return math.inf if tick < 0 else to_seconds(self._loop.clock.now - tick)

    @property
    def age(self) -> float:
        return self._since(self._loop.record.age.newest)

    @property
    def since_poll(self) -> float:
        return self._since(self._polled)

    def _true_signals(self) -> Sequence[float]:
        try:
            return self._loop.sensor.read(noisy=False)
        except Stop as stop:
            self._loop.plant.halt(stop)
            return self._controller.measurement

    @property
    def state(self) -> Array:
        self._true_signals()  # brings the plant to the present
        return np.array(self._loop.plant.trajectory.x[: len(self._loop.model.plant.states)])

    @property
    def signals(self) -> Array:
        return np.array(self._true_signals())

    @property
    def last_sample(self) -> Array:
        return np.array(self._controller.measurement)

    @property
    def error(self) -> float:
        return math.dist(self._true_signals(), self._controller.measurement)

    def __repr__(self) -> str:
        return f"<loop {self.name!r}>"


class Poller:
    """The central scheduler. Its policy chooses among the loops that have begun and not stopped."""

    def __init__(self, settings: CentralScheduler, clock: Clock, streams: Streams) -> None:
        self._settings, self._clock = settings, clock
        if isinstance(settings.policy, str):
            self._policy = POLICIES[settings.policy]
        else:
            random = streams.arrays("scheduler")
            self._policy = own_copy(settings.policy, settings.station, random, "scheduler.policy")
        self.loops: list[PolledLoop] = []
        self._polls = 0

    def process(self) -> Process:
        clock, metronome = self._clock, Metronome(self._settings.period)
        yield clock.at(to_ticks(self._settings.offset), SAMPLE)
        while True:
            now = clock.now
            running = [loop for loop in self.loops if loop.is_running(now)]
            if running and (chosen := self._choose(running)) is not None:
                chosen.poll()
                self._polls += 1
            period = metronome.next_interval(to_seconds(now), ())
            yield clock.at(now + (to_ticks(period) or 1), SAMPLE)

    def _choose(self, loops: list[PolledLoop]) -> PolledLoop | None:
        time = to_seconds(self._clock.now)
        with blamed(self._policy, "choose", "scheduler.policy", f" at t = {time:g} s"):
            choice = self._policy.choose(time, tuple(loops))
        if choice is None or isinstance(choice, PolledLoop):
            return choice
        keys: dict[object, PolledLoop] = {loop.name: loop for loop in loops}
        keys |= dict(enumerate(loops))
        if isinstance(choice, str | numbers.Integral) and choice in keys:
            return keys[choice]
        raise ScenarioError(
            f"{type(self._policy).__name__}.choose returned {shown(choice)} at t = {time:g} s; "
            f"return one of its {len(loops)} loops, that loop's name or position, or None",
            "scheduler.policy",
        )

    def summary(self) -> dict[str, object]:
        policy = self._settings.policy
        name = policy if isinstance(policy, str) else type(policy).__name__
        return {"policy": name, "polls": self._polls}
