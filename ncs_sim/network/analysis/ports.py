"""Switched Ethernet: each port is a resource, with strict priority and perhaps gates."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from ncs_sim.network.analysis.bookings import BookedLoad
from ncs_sim.network.analysis.demand import Server, most_waiting
from ncs_sim.network.analysis.gates import analyse_gated
from ncs_sim.network.analysis.priority import PriorityQueue
from ncs_sim.network.analysis.stages import Resource, Span, Stage, Uncontended
from ncs_sim.network.media.fabric import Port
from ncs_sim.network.media.switched import Switched
from ncs_sim.network.packets import Flow


class _PortQueues(NamedTuple):
    stages: list[Stage]
    port: Port
    forwarded: set[Stage]  # those that come from another port, and so need room in the buffer

    def analyse(self) -> None:
        name = f"the link from {self.port.source!r} to {self.port.target!r}"
        ranked = sorted(self.stages, key=lambda stage: stage.rank)
        classes = {rank: list(own) for rank, own in groupby(ranked, lambda stage: stage.rank)}
        if self.port.gates:
            analyse_gated(classes, self.port.gates, name)
        else:
            PriorityQueue(self.stages, Server(), name).analyse()
        if self.port.buffer is None or self.port.loss:
            return
        for own in classes.values():
            waiting = most_waiting(own)
            if waiting is not None and waiting > self.port.buffer:
                for stage in self.forwarded.intersection(own):
                    stage.fault = (
                        f"up to {waiting:,} frames can wait for {name}, whose buffer holds "
                        f"{self.port.buffer:,}, so one can be dropped"
                    )


def switched_queues(network: Switched, flows: list[Flow], _: BookedLoad) -> Iterator[Resource]:
    ports, routes = network.paths(flows)
    queues: dict[int, _PortQueues] = {}
    local = []
    for flow, hops in zip(flows, routes, strict=True):
        stages = [Stage.whole(flow, hop.priority, hop.ticks) for hop in hops]
        for hop, stage in zip(hops, stages, strict=True):
            port = ports[hop.port]
            queue = queues.setdefault(hop.port, _PortQueues([], port, set()))
            queue.stages.append(stage)
            stage.onward = Span(port.delay, port.delay) if hop.receivers else None
            if port.loss:
                stage.fault = f"the link from {port.source!r} to {port.target!r} can lose any frame"
            if hop.parent >= 0:
                delay = ports[hops[hop.parent].port].delay
                stage.leader, stage.pause = stages[hop.parent], Span(delay, delay)
                queue.forwarded.add(stage)
        if sum(len(hop.receivers) for hop in hops) < max(len(flow.destinations), 1):
            local.append(Stage.fixed(flow, Span()))  # a receiver sits at the sender's node
    yield Uncontended(local)
    yield from queues.values()
