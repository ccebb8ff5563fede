"""Runs a channel without the engine: traffic, and loops that only sample and reply."""

import random
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ncs_sim.core.clock import COMPUTE, SAMPLE, Alarm, Clock, to_seconds, to_ticks
from ncs_sim.core.settings import Settings
from ncs_sim.core.streams import Streams
from ncs_sim.network.channel import Channel
from ncs_sim.network.gateway import Gateway
from ncs_sim.network.internetwork import Internetwork
from ncs_sim.network.kinds import Network, Traffic
from ncs_sim.network.packets import Flow

US, MS = 10**6, 10**9


class Tables(Settings):
    network: Network = None
    traffic: tuple[Traffic, ...] = ()


def network_of(table):
    return table if isinstance(table, Internetwork) else Tables(network=table).network


def joined(networks, gateways=()):
    """Several networks, which may stand wherever one table does."""
    return Internetwork([network_of(n) for n in networks], [Gateway(**g) for g in gateways])


def traffic_of(entries):
    named = [{"name": f"t{index}", **entry} for index, entry in enumerate(entries)]
    return Tables(traffic=named).traffic


@dataclass
class Loop:
    """Samples every `gap` ticks, or up to `slack` later, and notes each exchange's delay."""

    name: str
    gap: int
    offset: int = 0
    slack: int = 0
    sizes: tuple = (8, 4)  # no second size: no reply
    turnaround: int = 0
    reserved: bool = False
    priority: int | None = None
    stations: tuple | None = None
    via: tuple = ()
    samples: list = field(default_factory=list)
    delays: list = field(default_factory=list)

    def __post_init__(self):
        roles = ("sensor", "controller", "actuator")
        at = self.stations or [f"{self.name}/{role}" for role in roles]
        same = {"key": f"loops.{self.name}", "reserved": self.reserved, "priority": self.priority}
        sensor = Flow(f"{self.name}/sensor", self.name, at[0], at[1], self.sizes[0], **same)
        sensor.via, self.flows = self.via, [sensor]
        if len(self.sizes) > 1:
            reply = Flow(f"{self.name}/control", self.name, at[1], at[2], self.sizes[1], **same)
            reply.follows, reply.turnaround, reply.via = sensor, self.turnaround, self.via[::-1]
            self.flows.insert(0, reply)

    def start(self, clock, channel):
        last, sensor = self.flows[0], self.flows[-1]
        luck, slots = (
            random.Random(self.name),
            channel.bookings(sensor.via) if self.reserved else None,
        )

        def sample(_):
            self.samples.append(clock.now)
            channel.send(sensor, clock.now)
            due = clock.now + self.gap + luck.choice((0, 0, luck.randint(0, self.slack)))
            Alarm(clock, (slots.book(self.name, due) if slots else due) - clock.now, SAMPLE, sample)

        def reply(packet):
            Alarm(clock, self.turnaround, COMPUTE, lambda _: channel.send(last, packet.payload))

        sensor.on_delivery = reply
        last.on_delivery = lambda packet: self.delays.append(clock.now - packet.payload)
        Alarm(clock, slots.first(self.name, self.offset) if slots else self.offset, SAMPLE, sample)


def flows_of(loops):
    return [flow for loop in loops for flow in loop.flows]


def open_channel(network, traffic=(), duration=1.0, flows=(), seed=1, keep=True):
    clock, ticks = Clock(), to_ticks(duration)
    settings = network_of(network), traffic_of(traffic)
    return clock, Channel(*settings, flows, clock, Streams(seed), ticks, keep)


def records(network, traffic=(), duration=1.0, loops=(), seed=1, keep=True):
    clock, channel = open_channel(network, traffic, duration, flows_of(loops), seed, keep)
    for loop in loops:
        loop.start(clock, channel)
    clock.run(until=to_ticks(duration))
    return channel.records()


def run(*arguments, **keys):
    """The log of the first network."""
    return records(*arguments, **keys).logs[0]


def transmissions(log):
    """A row for each frame, with its times in seconds."""
    rows = log.frame_rows
    names = {"flow": log.flows["name"], "owner": log.flows["owner"]}
    return pd.DataFrame(
        {key: np.array(column, dtype=object)[rows["flow"]] for key, column in names.items()}
        | {key: to_seconds(rows[key]) for key in ("start", "end")}
        | {key: rows[key].copy() for key in ("carrier", "success")}
    )


def starts(log):
    """Each frame's flow, and its start in microseconds."""
    frames = transmissions(log)
    return list(zip(frames.flow, (frames.start * 1e6).round(3), strict=True))


def batch_mean(values, batches=30):
    """The mean of a correlated series, and its standard error from the means of batches."""
    values = np.asarray(values, dtype=float)
    means = [batch.mean() for batch in np.array_split(values, batches)]
    return values.mean(), np.std(means, ddof=1) / np.sqrt(batches)
