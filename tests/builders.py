"""Loops that many tests start from."""

import numpy as np
from scipy.linalg import expm

import ncs_sim

ARM = {
    "name": "arm",
    "plant": {
        "states": ["q", "v"],
        "inputs": ["u"],
        "disturbances": ["w"],
        "parameters": {"a": 4.905, "b": 2},
        "dynamics": ["v + w", "-a*sin(q) + b*u"],
        "x0": [0.5, 0.5],
    },
    "controller": {"law": ["(a*sin(q) - q - v)/b"]},
}
TABUADA_A, TABUADA_B, TABUADA_K = np.array([[0, 1], [-2, 3]]), np.array([[0], [1]]), [[-1, 4]]
TABUADA = {
    "plant": {"A": TABUADA_A, "B": TABUADA_B, "x0": [1, 0]},
    "controller": {"K": TABUADA_K},
}
INTEGRATOR = {"plant": {"A": 0, "B": 1, "E": 1, "x0": 1}, "controller": {"K": 1}}


def every(period):
    return {"kind": "periodic", "period": period}


def with_plant(loop, **keys):
    return {**loop, "plant": {**loop["plant"], **keys}}


def scenario(loop, duration, *, network="ideal", traffic=(), seed=0, top=None, **keys):
    return ncs_sim.Scenario(
        duration=duration,
        seed=seed,
        network=network,
        traffic=list(traffic),
        loops=[{**loop, **keys}],
        **(top or {}),
    )


def run(loop, duration, **keys):
    """The first loop's result."""
    return next(iter(ncs_sim.simulate(scenario(loop, duration, **keys)).loops.values()))


def held_step(A, B, h):
    """x(h) = Φx + Γu for a held u, from SciPy's matrix exponential."""
    n, m = np.shape(B)
    both = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * h)
    return both[:n, :n], both[:n, n:]
