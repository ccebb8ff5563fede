"""Small runs for the tests of figures, tables and saved results."""

from functools import cache

import ncs_sim

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x_{", "$a$ $\\b{$", "../a", "_b"]


def loop(name, pole=0.5, period=0.05, **more):
    return {
        "name": name,
        "plant": {"A": [[0, 1], [pole, 0]], "B": [[0], [1]], "x0": [1, 0]},
        "controller": {"K": [[4, 3]]},
        "trigger": {"kind": "periodic", "period": period},
        **more,
    }


def scalar(name, trigger, state="x"):
    return {
        "name": name,
        "plant": {"states": [state], "inputs": ["u"], "dynamics": ["u"], "x0": [1]},
        "controller": {"law": [f"-{state}"]},
        "trigger": trigger,
    }


def run(*loops, duration=0.5, summary_only=False, **more):
    scenario = ncs_sim.Scenario(duration=duration, loops=loops, **more)
    return ncs_sim.simulate(scenario, summary_only=summary_only)


@cache
def mixed():
    """Two plants, a processor, traffic and losses on CAN."""
    return run(
        loop("arm", count=2, compute_time=0.004, task={"processor": "cpu"}),
        scalar("tank", {"kind": "periodic", "period": 0.1}, state="level"),
        network={"kind": "can", "bit_rate": 125e3, "loss": 0.1},
        traffic=[{"name": "engine", "kind": "periodic", "period": 0.02, "bytes": 8}],
        processors=[{"name": "cpu"}],
        seed=3,
    )


@cache
def certified():
    return run(scalar("x", "stc-fir"), duration=5)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
