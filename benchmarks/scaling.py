"""How the cost of a sample grows with the number of loops, and with the duration.

The plants slow down as they grow in number, so every medium keeps the same load.
"""

import gc
import time
import warnings
from typing import Any

import ncs_sim

SLOW_BUS = {"bit_rate": "20 kbit/s"}
MEDIA: dict[str, dict[str, Any]] = {
    "ideal": {},
    "link": {"delay": "5 ms"},
    "fifo": SLOW_BUS,
    "can": {"bit_rate": "50 kbit/s"},
    "can with reservation": {"bit_rate": "50 kbit/s", "reservation": True},
    "tdma": {"bit_rate": "50 kbit/s"},
    "token": SLOW_BUS,
    "fdma": {"bit_rate": "100 kbit/s"},
    "aloha": {"bit_rate": "250 kbit/s"},
    "ieee802154": {},
    "wifi": {},
    "switched": {},
}


def arms(medium: str, count: int, seconds: float) -> ncs_sim.Scenario:
    slowdown = count / 10
    settings = {
        "duration": seconds * slowdown,
        "network": {"kind": medium.split()[0], **MEDIA[medium]},
        "loops.arm.count": count,
        "loops.arm.offset_step": 0.2 * slowdown / count,
        "loops.arm.plant.dynamics": [f"(v + w)/{slowdown}", f"(-a*sin(q) + b*u)/{slowdown}"],
        "loops.arm.disturbance": {"signal": f"sin(t/{slowdown})"},
        "loops.arm.trigger.decay": 0.2 / slowdown,
    }
    return ncs_sim.load("robot-arm", settings)


def microseconds(*scenarios: ncs_sim.Scenario) -> float:
    """Of one sample. It is a mean, because a long run cannot dodge a busy machine either."""
    start, samples = time.process_time(), 0
    for scenario in scenarios:
        loops = ncs_sim.simulate(scenario).summary()["loops"]
        assert all(loop["status"] == "ok" for loop in loops)
        samples += sum(loop["samples"] for loop in loops)
    return 1e6 * (time.process_time() - start) / samples


def main(quick: bool) -> None:
    few, many = (2, 4) if quick else (100, 10_000)
    print(f"µs a sample with {few} loops; growth to {many} loops, and to ten times the duration")
    for medium in list(MEDIA)[: 1 if quick else None]:
        small, large, lasting = arms(medium, few, 8), arms(medium, many, 8), arms(medium, few, 80)
        with warnings.catch_warnings(action="ignore"):
            microseconds(small)
            ncs_sim.certify(large)
            before = microseconds(*[small] * 8)
            wide = microseconds(large)
            gc.collect()
            base, long = (before + microseconds(*[small] * 8)) / 2, microseconds(lasting)
        print(f"  {medium:22}{base:6.1f}   × {wide / base:.2f}   × {long / base:.2f}", flush=True)
