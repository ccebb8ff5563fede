"""Load against the number of loops: robot arms on a CAN bus, under three triggers."""

import argparse

import ncs_sim

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short version")
parser.add_argument("--out", default="load-against-count-output", metavar="DIR")
args = parser.parse_args()

# The bus runs at 125 kbit/s, and background traffic takes about a fifth of it.
scenario = ncs_sim.load("contention", {"duration": "2 s"} if args.quick else {})
trigger, count = "loops.arm.trigger.kind", "loops.arm.count"
grid = {
    # With no period of its own, "periodic" takes the certified fall-back interval.
    trigger: ["periodic", "stc-fir", "etc-relative"],
    count: [1, 10] if args.quick else [1, 10, 20, 30, 40, 60, 80],
}
rows = ncs_sim.sweep(scenario, grid, out=args.out).rows

points = rows.groupby([trigger, count], sort=False)
table = points[["utilization", "peak_utilization", "delay_max", "cost"]].agg(
    lambda values: values.mean(skipna=False)  # a loop that stopped has no cost
)
table["guarantee"] = points["guarantee"].max()  # in alphabetical order, the weakest is last
print(table.round(3).to_string())
print(f"The report is {args.out}/report.html")
