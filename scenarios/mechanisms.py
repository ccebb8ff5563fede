"""Every mechanism on CAN, on IEEE 802.15.4 and on ALOHA, each against periodic sampling."""

import argparse

import ncs_sim

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short version")
parser.add_argument("--out", default="mechanisms-output", metavar="DIR")
args = parser.parse_args()

# Tabuada's plant is linear, so every mechanism applies, and unstable, so neglect has a price.
plants = ncs_sim.Loop(
    name="plant",
    count=2 if args.quick else 10,
    offset_step="10 ms",  # copies that start together would collide at every sample
    plant={"A": "[0 1; -2 3]", "B": [0, 1], "E": [0, 1], "x0": [1, 0]},
    controller={"K": [-1, 4]},
    disturbance={"signal": "sin(2*t)", "start": 10, "stop": 13},
    divergence_limit=20,
    # Every event trigger keeps these, so that it neither floods the channel nor overlooks a loss.
    trigger={"kind": "etc-relative", "min_interval": "10 ms"},
    sensor={"knows": "acknowledged"},
)
others = {"kind": "poisson", "name": "others", "rate": "20 Hz", "id": 0x7DF}
networks = [
    {"kind": "can", "bit_rate": "250 kbit/s"},
    {"kind": "ieee802154"},  # 250 kbit/s too, with three retries
    {"kind": "aloha", "bit_rate": "250 kbit/s", "retry_limit": 3, "overhead_bytes": 17},
]
triggers = [
    *("periodic", "stc-fallback", "stc-fir", "stc-iir", "stc-reference", "stc-linear"),
    *("stc-lipschitz", "etc-relative", "etc-delta", "etc-dynamic"),
]

for network in networks:
    scenario = ncs_sim.Scenario(
        duration=1 if args.quick else 20, seed=1, network=network, loops=plants, traffic=others
    )
    folder = f"{args.out}/{network['kind']}"
    options = {"seeds": 1, "figures": None} if args.quick else {"seeds": 5}
    study = ncs_sim.compare(scenario, triggers, out=folder, **options)

    print(f"\n{folder}/report.html")
    print(f"{'':38}{'load':>6}{'loss':>8}{'cost':>16}{'cost / baseline':>18}  guarantee")
    for each in study.summary()["triggers"]:
        load, loss = each["utilization"]["mean"], each["loss"]["mean"]
        cost, ratio = (
            "" if value["mean"] is None else f"{value['mean']:.2f} ± {value['ci'] or 0:.2f}"
            for value in (each["cost"], each["cost_ratio"])
        )
        cost = cost or f"{each['status']} {each['runs'] - each['runs_ok']}/{each['runs']}"
        print(f"{each['trigger']:38}{load:6.1%}{loss:8.1%}{cost:>16}{ratio:>18}", each["guarantee"])
