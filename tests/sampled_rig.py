"""Random linear loops, and a network that plays a given list of delays and losses."""

from itertools import cycle

import numpy as np
from scipy.linalg import solve_continuous_are

import ncs_sim
from ncs_sim.admission.conditions import conditions_of
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.sampled.linearisation import linearise
from ncs_sim.core.clock import to_ticks
from ncs_sim.network.medium import Medium
from ncs_sim.scenario.loop import model_of


class Scripted(Medium):
    """Each flow's packets take these (seconds, is lost) in turn."""

    samples: tuple = ((0.0, False),)
    commands: tuple = ((0.0, False),)

    def open(self, wire):
        return Playing(wire, {"sensor": cycle(self.samples), "control": cycle(self.commands)})


class Playing:
    def __init__(self, wire, scripts):
        self.wire, self.scripts = wire, scripts

    def submit(self, packet):
        seconds, lost = next(self.scripts[packet.flow.name.rpartition("/")[2]])
        if lost:
            self.wire.drop(packet, "lost", to_ticks(seconds))
        else:
            self.wire.deliver(packet, to_ticks(seconds))


class Intervals:
    def __init__(self, intervals):
        self.intervals, self.count = list(intervals), -1

    def next_interval(self, time, state):
        self.count += 1
        return self.intervals[self.count % len(self.intervals)]


def timed(loop, intervals, delays=0.0, arrivals=None, point=None, **network):
    """The model and the conditions of a loop's table. A number stands for a range of one."""
    settings = ncs_sim.Loop(**{"trigger": {"kind": "periodic", "period": 1}, **loop})
    if arrivals is None:
        arrivals = 0.0 if settings.route == "actuator" else delays
    ranges = (
        Range(*np.broadcast_to(t, 2).astype(float).tolist()) for t in (intervals, delays, arrivals)
    )
    return model_of(settings), conditions_of(settings, Medium(**network), *ranges, point)


def sampled_loop(*arguments, **keys):
    return linearise(*timed(*arguments, **keys))


def under_lqr(random, states, inputs=1):
    """A random plant, often unstable, under state feedback."""
    A, B = random.normal(size=(states, states)), random.normal(size=(states, inputs))
    K = B.T @ solve_continuous_are(A, B, np.eye(states), np.eye(inputs))
    return {"plant": {"A": A, "B": B, "x0": random.normal(size=states)}, "controller": {"K": K}}


def forged(certificate, *path, to):
    """The certificate with one stored value replaced, or changed by a function."""
    data = entry = certificate.to_data()
    for key in path[:-1]:
        entry = entry[key]
    entry[path[-1]] = np.asarray(to(np.array(entry[path[-1]]))).tolist() if callable(to) else to
    return ncs_sim.Certificate.from_data(data)
