"""How many robot arms fit on a CAN bus under plain arbitration, and with reserved slots."""

import argparse

import ncs_sim

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short version")
parser.add_argument("--out", default="arbitration-against-reservation-output", metavar="DIR")
args = parser.parse_args()

# 125 kbit/s, an 8-byte and a 4-byte frame for each sample, and no other traffic.
scenario = ncs_sim.load("reservation", {"duration": "1 s"} if args.quick else {})

for name, reserved in (("arbitration", False), ("reservation", True)):
    found = ncs_sim.capacity(
        scenario.with_settings({"network.reservation": reserved}),
        max_count=4 if args.quick else 1000,
        out=f"{args.out}/{name}",
    )
    summary = found.summary()
    print(f"{name}: {found.certified} arms are certified, and {found.simulated} run well")
    print("  the next proof:", summary["certified_reason"] or "not tried")
    print("  the next run:", summary["simulated_reason"] or "not tried")

# What the reservation costs in load, and what it saves in delay.
counts = [2, 4] if args.quick else [20, 40, 60, 100, 140]
grid = {"network.reservation": [False, True], "loops.arm.count": counts}
rows = ncs_sim.sweep(scenario, grid, out=f"{args.out}/counts").rows
columns = [*grid, "utilization", "delay_max", "missed_deadlines", "cost_max", "guarantee"]
print(rows[columns].round(4).to_string(index=False))
print(f"The reports are in {args.out}")
