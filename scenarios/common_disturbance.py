"""A disturbance that hits all loops at once, against one that hits them in turn."""

import argparse

import ncs_sim

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short version")
parser.add_argument("--out", default="common-disturbance-output", metavar="DIR")
args = parser.parse_args()

count, duration = (3, "4 s") if args.quick else (30, "45 s")
bus = ncs_sim.load("certified-20", {"duration": duration, "loops.arm.plant.x0": [0, 0]})
(arm,) = bus.loops


def pushed_arm(number: int, start: float) -> ncs_sim.Loop:
    """An arm at rest that is pushed for one second."""
    return ncs_sim.Loop(
        name=f"arm {number}",
        offset=0.01 * number,
        sensor_bytes=8,
        control_bytes=4,
        plant=arm.plant,
        controller=arm.controller,
        trigger=arm.trigger,
        disturbance={"signal": "1", "start": start, "stop": start + 1},
    )


triggers = ["periodic", "stc-fir", {"kind": "etc-delta", "delta": 0.02}]
columns = ["trigger", "utilization", "peak_utilization", "delay_max", "cost", "guarantee"]
# A sender normally queues every sample. In the last case a new one replaces the one that waits.
newest_only = {"network.queue_limit": 1, "network.queue_policy": "replace-stale"}
for name, gap, queues in (("in-turn", 1, {}), ("at-once", 0, {}), ("newest-only", 0, newest_only)):
    arms = [pushed_arm(number, 2 + gap * number) for number in range(count)]
    scenario = bus.with_settings({"loops": arms, **queues})
    # Nothing here is random, so one seed says it all.
    study = ncs_sim.compare(scenario, triggers, seeds=1, out=f"{args.out}/{name}")
    print(f"\n{args.out}/{name}/report.html")
    print(study.rows[columns].round(4).to_string(index=False))
