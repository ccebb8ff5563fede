"""How the cost of a sample grows with the number of agents on a ring.

The network speeds up as the agents grow in number, so that it keeps the same load.
"""

import time
from typing import Any

import ncs_sim

CASES: dict[str, dict[str, Any]] = {
    "periodic on ideal": {"network": "ideal", "trigger": {"kind": "periodic", "period": 0.1}},
    "periodic on fifo": {"network": "fifo", "trigger": {"kind": "periodic", "period": 0.1}},
    "send-on-delta on fifo": {"network": "fifo", "trigger": {"kind": "etc-delta", "delta": 0.2}},
}


def ring(count: int, network: str, trigger: dict[str, Any]) -> ncs_sim.Scenario:
    rate = {"bit_rate": 5000 * count} if network == "fifo" else {}
    settings = {
        "duration": 4,
        "network": {"kind": network, **rate},
        "loops.agent.count": count,
        "loops.agent.trigger": trigger,
    }
    return ncs_sim.load("consensus", settings)


def microseconds(scenario: ncs_sim.Scenario, seeds: int) -> float:
    """Of one sample, with the run's preparation and its summary shared out among them."""
    start, samples = time.process_time(), 0
    for seed in range(seeds):
        samples += sum(
            loop["samples"] for loop in ncs_sim.simulate(scenario, seed).summary()["loops"]
        )
    return 1e6 * (time.process_time() - start) / samples


def main(quick: bool) -> None:
    few, many = (3, 6) if quick else (100, 1000)
    print(f"µs a sample with {few} agents on a ring; growth to {many} agents")
    for name, case in list(CASES.items())[: 1 if quick else None]:
        small, large = ring(few, **case), ring(many, **case)
        microseconds(small, 1)
        before, wide, after = microseconds(small, 3), microseconds(large, 1), microseconds(small, 3)
        base = (before + after) / 2
        print(f"  {name:24}{base:6.1f}   × {wide / base:.2f}", flush=True)
