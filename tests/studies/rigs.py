"""Small scenarios for the studies. Most are periodic, which needs no solver."""

import ncs_sim
from ncs_sim.core import progress


def integrator(**changes):
    """x' = u with u = −x. Sampled every h without delay, it is stable exactly for h < 2."""
    return {
        "name": "tank",
        "plant": {"A": 0, "B": 1, "x0": 1},
        "controller": {"K": 1},
        "trigger": {"kind": "periodic", "period": 0.1},
        **changes,
    }


def scenario(*loops, **changes):
    return ncs_sim.Scenario(**{"duration": 4, "loops": list(loops) or [integrator()], **changes})


def lossy(*loops, **changes):
    network = {"kind": "fifo", "bit_rate": 20_000, "loss": 0.1}
    return scenario(*loops, **{"network": network, "seed": 7, **changes})


def with_log(folder, gap=0.01):
    """A CAN bus that replays a candump file."""
    lines = [f"({k * gap:.6f}) can0 123#1122334455667788\n" for k in range(100)]
    (folder / "bus.log").write_text("".join(lines))
    traffic = {"kind": "log", "name": "car", "file": folder / "bus.log", "repeat": True}
    network = {"kind": "can", "bit_rate": 125_000, "loss": 0.1}
    return scenario(network=network, traffic=[traffic])


class Slowing:
    """A user's trigger with a memory."""

    def __init__(self, first=0.05):
        self.interval = first

    def next_interval(self, time, state):
        self.interval *= 1.1
        return self.interval


def after_each_run(action):
    """Inside the block, `action(done)` is called before a sweep's first run and after each."""
    return progress.listening(lambda task, done, total: task == "sweeping" and action(done))
