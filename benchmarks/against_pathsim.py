"""Tabuada's event-triggered loop, against PathSim at its quickest setting that counts right."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from measure import on_path, paths, race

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
    mine = [on_path(setting, ours) for setting in paths(quick).values()]
    for runner in mine:
        runner()  # the cache is warm
    # A run of ours is so short that one turn would seldom find the machine quiet.
    timed = race(*mine * 3, *runners, turns=1 if quick else 3)
    own, theirs = timed[: 3 * len(mine)], timed[3 * len(mine) :]
    assert all(samples == SAMPLES for _, (samples, _) in own)
    best = {path: min(own[k :: len(mine)])[0] for k, path in enumerate(paths(quick))}
    size = own[0][1][1]
    times = ", and ".join(f"{1e3 * seconds:.1f} ms {path}" for path, seconds in best.items())
    print(f"Tabuada's loop: {SAMPLES} samples take ncs-sim {times}")
    right = sorted(
        (taken, *setting, end)
        for (taken, (count, end)), setting in zip(theirs, settings, strict=True)
        if count == SAMPLES
    )
    precise = next(entry for entry in right if entry[2] == 1e-9)
    for taken, solver, tolerance, end in dict.fromkeys([right[0], precise]):
        ratios = " and ".join(f"{taken / seconds:.1f}" for seconds in best.values())
        print(
            f"  PathSim, {solver} at {tolerance:.0e}: {ratios} times that; "
            f"its final |x| differs by {abs(end / size - 1):.0e}"
        )
