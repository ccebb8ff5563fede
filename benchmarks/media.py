"""The media: what a sample costs on each, and long runs against reference values."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from measure import race

import ncs_sim

CAN = {"kind": "can", "name": "bus"}

# Delivery, and mean delay in ms, of ns-3 3.37 for 2, 5, 10 and 20 senders and one sink.
NS3 = {
    "Poisson": [(1.0, 2.77), (0.9999, 3.02), (0.9991, 3.58), (0.9903, 5.49)],
    "in phase": [(1.0, 4.32), (0.9946, 8.65), (0.8893, 14.07), (0.6084, 21.30)],
    "Poisson, hidden": [(1.0, 2.76), (0.9999, 3.01), (0.9943, 3.55)],
    "in phase, no capture": [(0.9993, 4.88), (0.9836, 10.07), (0.7992, 17.09), (0.4632, 26.15)],
}
# Bianchi's model as ns-3 solves it: Mbit/s of 5, 10, 20 and 50 stations, by the bit rate.
BIANCHI = {54: (29.83, 28.15, 26.29, 23.56), 6: (4.709, 4.345, 3.990, 3.507)}


def arms(samples: int, **keys: Any) -> ncs_sim.Scenario:
    """Twenty periodic arms, whose samples are spread evenly."""
    settings = {
        "duration": 0.01 * samples,
        "loops.arm.count": 20,
        "loops.arm.offset_step": 0.01,
        "loops.arm.trigger": {"kind": "periodic", "period": 0.2},
    }
    return ncs_sim.load("robot-arm", settings | keys)


def runner(scenario: ncs_sim.Scenario) -> Callable[[], object]:
    return partial(ncs_sim.simulate, scenario)


def costs(samples: int, trace: Path) -> None:
    print("The cost of a sample with 20 periodic arms, against can")
    networks: dict[str, dict[str, Any]] = {
        "can": {"network": "can"},
        "csma-cd": {"network": "csma-cd"},
        "flexray, static": {"network": "flexray"},
        "flexray, dynamic": {"network": {"kind": "flexray", "schedule": []}},
        "tsch": {"network": "tsch"},
        "trace": {"network": {"kind": "trace", "file": trace}},
        "can, a gateway, can": {
            "network": None,
            "networks": [CAN, {**CAN, "name": "other"}],
            "loops.arm.via": ["bus", "other"],
        },
    }
    times = race(*(runner(arms(samples, **keys)) for keys in networks.values()))
    for name, (seconds, _) in zip(networks, times, strict=True):
        print(f"  {name:22}× {seconds / times[0][0]:.2f}", flush=True)


def growth_in_space(packets: int, counts: list[int]) -> None:
    print("The cost of a packet on radios in space, against can, by the number of stations")
    for count in counts:
        senders = count // 2
        positions = {
            f"node-{k + 1}{end}": [k % 40, k // 40, height]
            for k in range(senders)
            for height, end in enumerate(("", "/receiver"))
        }
        radios = [
            {"kind": kind, "positions": positions, "capture": True}
            for kind in ("ieee802154", "tsch")
        ]
        traffic = {"name": "node", "kind": "poisson", "count": senders, "rate": 50 / senders}
        scenarios = [
            ncs_sim.Scenario(duration=packets / 50, network=network, traffic=traffic)
            for network in ("can", *radios)
        ]
        can, csma, tsch = (seconds for seconds, _ in race(*map(runner, scenarios), turns=2))
        print(f"  {count:6,}  ieee802154 × {csma / can:.1f}  tsch × {tsch / can:.1f}", flush=True)


def against_ns3(packets: int) -> None:
    print("ieee802154: delivery and mean delay in ms, with those of ns-3 in brackets")
    for row, references in NS3.items():
        network: dict[str, Any] = {"kind": "ieee802154", "capture": "no capture" not in row}
        if "hidden" in row:
            network["path_losses"] = [["node", "node", 200]]
        timing = {"kind": "poisson", "rate": 10} if "Poisson" in row else {"period": 0.1}
        cells = []
        for senders, (delivery, delay) in zip((2, 5, 10, 20), references, strict=False):
            traffic = {"name": "node", "count": senders, "bytes": 20, "receiver": "sink", **timing}
            duration = packets / (10 * senders)
            scenario = ncs_sim.Scenario(duration=duration, seed=1, network=network, traffic=traffic)
            ended = ncs_sim.simulate(scenario).packets.query("fate != 'pending'")
            arrived = ended[ended.fate == "delivered"]
            share, mean = len(arrived) / len(ended), 1e3 * (arrived.ended - arrived.queued).mean()
            cells.append(f"{share:.3f} ({delivery:.3f}) {mean:5.2f} ({delay:5.2f})")
        print(f"  {row:22}" + " | ".join(cells), flush=True)


def against_bianchi(packets: int) -> None:
    print("wifi: Mbit/s of saturated stations, with those of Bianchi's model in brackets")
    for megabits, references in BIANCHI.items():
        network = {"kind": "wifi", "bit_rate": megabits * 1e6, "retry_limit": 10**6}
        cells = []
        for count, reference in zip((5, 10, 20, 50), references, strict=True):
            traffic = {"kind": "saturated", "bytes": 1500, "count": count}
            duration = packets * 12_000 / (reference * 1e6)
            scenario = ncs_sim.Scenario(duration=duration, seed=1, network=network, traffic=traffic)
            throughput = ncs_sim.simulate(scenario).summary()["network"]["throughput"]
            cells.append(f"{throughput / 1e6:#.4g} ({reference:#.4g})")
        print(f"  11a at {megabits:2} Mbit/s  " + " | ".join(cells), flush=True)


def main(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        trace = Path(folder, "trace.csv")
        trace.write_text("delay\n0.001\n0.004\n\n0.002\n")
        costs(40 if quick else 6000, trace)
        growth_in_space(40 if quick else 8000, [4] if quick else [30, 300, 3000])
        against_ns3(20 if quick else 10_000)
        against_bianchi(20 if quick else 40_000)
