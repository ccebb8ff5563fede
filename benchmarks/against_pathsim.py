"""Tabuada's event-triggered loop, against PathSim at its quickest setting that counts right."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from measure import race

import ncs_sim

SAMPLES = 220


def with_pathsim(solver: str, tolerance: float) -> tuple[int, float]:
    import pathsim
    from pathsim import blocks, events, solvers

    A, B, K = np.array([[0, 1], [-2, 3]]), np.array([0, 1]), np.array([-1, 4])
    held, count = np.array([1.0, 0.0]), 1
    plant = blocks.ODE(lambda x, u, t: A @ x - B * (K @ held), held.copy())

    def margin(t: float) -> Any:
        x = plant.engine.state
        # Relative, so that PathSim's absolute event tolerance suits a shrinking state.
        return np.linalg.norm(held - x) / np.linalg.norm(x) - 0.05

    def sample(t: float) -> None:
        nonlocal count
        held[:], count = plant.engine.state, count + 1

    pathsim.Simulation(
        [plant],
        events=[events.ZeroCrossingUp(margin, sample, tolerance)],
        Solver=getattr(solvers, solver),
        dt_max=0.05,
        tolerance_lte_rel=tolerance,
        tolerance_lte_abs=tolerance * 1e-3,
        log=False,
    ).run(10)
    return count, float(np.linalg.norm(plant.engine.state))


def main(quick: bool) -> None:
    scenario = ncs_sim.load("tabuada")

    def ours() -> tuple[int, float]:
        loop = ncs_sim.simulate(scenario).summary()["loops"][0]
        return loop["samples"], float(np.linalg.norm(loop["final_state"]))

    solvers = ["RKDP54"] if quick else ["RKBS32", "RKCK54", "RKDP54", "RKDP87"]
    settings = list(itertools.product(solvers, [1e-9] if quick else [1e-3, 1e-4, 1e-5, 1e-6, 1e-9]))
    runners = [partial(with_pathsim, *setting) for setting in settings]
    (seconds, (samples, size)), *theirs = race(ours, *runners, turns=2 if quick else 5)
    assert samples == SAMPLES
    print(f"Tabuada's loop: ncs-sim takes {1e3 * seconds:.1f} ms for {samples} samples")
    right = sorted(
        (taken, *setting, end)
        for (taken, (count, end)), setting in zip(theirs, settings, strict=True)
        if count == SAMPLES
    )
    precise = next(entry for entry in right if entry[2] == 1e-9)
    for taken, solver, tolerance, end in dict.fromkeys([right[0], precise]):
        print(
            f"  PathSim, {solver} at {tolerance:.0e}: {taken / seconds:.1f} times that; "
            f"its final |x| differs by {abs(end / size - 1):.0e}"
        )
