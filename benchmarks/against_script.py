"""100 robot arms on one channel, against the plain script and against bare SimPy events."""

import tomllib
import warnings
from collections.abc import Generator
from functools import partial
from typing import Any
from unittest import mock

import plain_script
import simpy
from measure import on_path, paths, race

import ncs_sim
from ncs_sim.core.examples import example_path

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


def arms(count: int, separate: bool) -> ncs_sim.Scenario:
    """Copies of one entry, or as many entries."""
    keys = tomllib.loads(example_path("robot-arm").read_text())
    # The script knows only the paper's trigger, which ignores delays.
    arm, step = keys["loops"][0] | {"certificate": {"max_delay": 0}}, plain_script.OFFSET_STEP
    loops = [arm | {"count": count, "offset_step": step}]
    if separate:
        loops = [arm | {"name": f"arm-{k + 1}", "offset": k * step} for k in range(count)]
    network = {"kind": "fifo", "bit_rate": BIT_RATE}
    return ncs_sim.Scenario(duration=keys["duration"], network=network, loops=loops)


def loops_of(scenario: ncs_sim.Scenario) -> Any:
    return ncs_sim.simulate(scenario).summary()["loops"]


def main(quick: bool) -> None:
    count = 3 if quick else 100
    scenarios = {"copies": arms(count, False), "separate entries": arms(count, True)}
    with warnings.catch_warnings(action="ignore"):
        proof = ncs_sim.certify(scenarios["copies"]).certificates["arm-1"]
        script = partial(
            plain_script.simulate, proof, count, BIT_RATE, scenarios["copies"].duration
        )
        exact, events = script("DOP853", 1e-12), events_in(scenarios["copies"])
        runners = {f"the script, {name}": partial(script, name) for name in ("RK45", "DOP853")}
        for form, scenario in scenarios.items():
            for path, setting in paths(quick).items():
                runners[f"{form}, {path}"] = on_path(setting, partial(loops_of, scenario))
        bare = partial(bare_events, count, events)
        *timed, (idle, _) = race(*runners.values(), bare, turns=1 if quick else 5)
    samples = sum(loop["samples"] for loop in exact)
    print(f"{count} arms on one fifo, {samples} samples")
    for name, (seconds, loops) in zip(runners, timed, strict=True):
        pairs = list(zip(loops, exact, strict=True))
        assert all(mine["samples"] == true["samples"] for mine, true in pairs), name
        error = max(abs(mine["cost"] / true["cost"] - 1) for mine, true in pairs)
        print(
            f"  {name:28}{1e6 * seconds / samples:7.1f} µs a sample, {timed[0][0] / seconds:4.1f} "
            f"times as fast as the first; error of the cost {error:.0e}"
        )
    print(f"  {events / samples:.1f} bare SimPy events a sample take {1e6 * idle / samples:.1f} µs")
