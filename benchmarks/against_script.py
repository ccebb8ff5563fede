"""100 robot arms on one channel, against the plain script and against bare SimPy events."""

import warnings
from collections.abc import Generator
from functools import partial
from typing import Any
from unittest import mock

import plain_script
import simpy
from measure import race

import ncs_sim

BIT_RATE = 1e6


def bare_events(processes: int, events: int) -> None:
    clock = simpy.Environment()

    def wait(period: int) -> Generator[simpy.Event, None, None]:
        for _ in range(events // processes):
            yield clock.timeout(period)

    for number in range(processes):
        clock.process(wait(1000 + number))
    clock.run()


def events_in(scenario: ncs_sim.Scenario) -> int:
    step = simpy.Environment.step
    with mock.patch.object(simpy.Environment, "step", autospec=True, side_effect=step) as counted:
        ncs_sim.simulate(scenario)
    return counted.call_count


def main(quick: bool) -> None:
    count = 3 if quick else 100
    settings = {
        "network": {"kind": "fifo", "bit_rate": BIT_RATE},
        "loops.arm.count": count,
        "loops.arm.offset_step": plain_script.OFFSET_STEP,
        "loops.arm.certificate.max_delay": 0,  # the script knows only the paper's trigger
    }
    scenario = ncs_sim.load("robot-arm", settings)
    proof = ncs_sim.certify(scenario).certificates["arm-1"]
    script = partial(plain_script.simulate, proof, count, BIT_RATE, scenario.duration)
    exact, events = script("DOP853", 1e-12), events_in(scenario)

    def ours() -> Any:
        return ncs_sim.simulate(scenario).summary()["loops"]

    with warnings.catch_warnings(action="ignore"):
        *timed, (bare, _) = race(
            ours,
            partial(script, "RK45"),
            partial(script, "DOP853"),
            partial(bare_events, count, events),
            turns=1 if quick else 5,
        )
    samples = sum(loop["samples"] for loop in exact)
    print(f"{count} arms on one fifo, {samples} samples")
    for name, (seconds, loops) in zip(("ncs-sim", "RK45", "DOP853"), timed, strict=True):
        pairs = list(zip(loops, exact, strict=True))
        assert all(mine["samples"] == true["samples"] for mine, true in pairs), name
        error = max(abs(mine["cost"] / true["cost"] - 1) for mine, true in pairs)
        print(
            f"  {name:8}{1e6 * seconds / samples:8.1f} µs a sample, {seconds / timed[0][0]:5.1f} "
            f"times ncs-sim; error of the cost {error:.0e}"
        )
    print(
        f"  {events / samples:.1f} bare SimPy events a sample take {1e6 * bare / samples:.1f} µs; "
        f"ncs-sim takes {timed[0][0] / bare:.1f} times that"
    )
