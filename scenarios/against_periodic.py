"""Where dynamic STC beats periodic sampling at the same load, and where it loses."""

import argparse

import ncs_sim

# Each plant is q' = v and v' = this + u + w.
PLANTS = {
    "spring": "-9*q - v",  # stable and linear
    "softening spring": "-q - 3*tanh(q) - v",  # stable and nonlinear
    "free mass": "0",  # linear, on the edge of stability
    "levitator": "25*q",  # unstable and linear
    "rotor": "-9*q + 2*v",  # linear, and oscillates with a growing amplitude
    "inverted pendulum": "9.81*sin(q)",  # unstable and nonlinear
}
# What moves the plant: its initial state, and the disturbance.
CASES = {
    "released": (["normal(0, 0.5)", "normal(0, 0.5)"], {"signal": "0"}),
    "pushes": (
        [0, 0],
        {"signal": "2*(mod(t - start, 10) < 2)*sin(pi*(t - start)/2)^2", "start": "uniform(1, 9)"},
    ),
    "noise": ([0, 0], {"noise": 0.1, "noise_step": "20 ms"}),
}


def scenario(plant: str, case: str, duration: float) -> ncs_sim.Scenario:
    x0, disturbance = CASES[case]
    loop = ncs_sim.Loop(
        plant={
            "states": ["q", "v"],
            "disturbances": ["w"],
            "dynamics": ["v", f"{PLANTS[plant]} + u + w"],
            "x0": x0,
        },
        # The gain is optimal for the cost, so sampling less cannot help by accident.
        controller={"kind": "lqr", "R": 0.1},
        cost={"R": 0.1},
        disturbance=disturbance,
        trigger="stc-fir",
        certificate={"method": "tight"},
    )
    return ncs_sim.Scenario(duration=duration, loops=[loop])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short version")
parser.add_argument("--out", default="against-periodic-output", metavar="DIR")
args = parser.parse_args()

print(f"{'':38}{'samples':>8}{'cost':>7}{'cost / same load':>18}  guarantee")
for plant in ["spring"] if args.quick else PLANTS:
    for case in CASES:
        study = scenario(plant, case, 10 if args.quick else 40)
        proof = ncs_sim.certify(study).certificates["loop"]
        # The default decay is a fifth of the rate of continuous feedback, and this one is half.
        eager = {"decay": 2.5 * proof.decay, "fallback": proof.fallback_interval / 2, "window": 6}
        for name, keys in {"default": {}, "eager": eager}.items():
            shared = {key: keys[key] for key in ("decay", "fallback") if key in keys}
            found = ncs_sim.compare(
                study,
                [{"kind": "stc-fir", **keys}, {"kind": "stc-fallback", **shared}],
                seeds=2 if args.quick else 20,
                out=f"{args.out}/{plant}-{case}-{name}".replace(" ", "-"),
                figures=None,
            )
            fir, fallback = (x for x in found.summary()["triggers"] if not x["baseline_of"])
            samples, cost = (
                fir[key]["mean"] / fallback[key]["mean"] for key in ("samples", "cost")
            )
            ratio = "the clock diverged" if fir["status"] == "ok" else "stc-fir stopped"
            if fir["cost_ratio"]["mean"] is not None:
                ratio = "{mean:.2f} ± {ci:.2f}".format(**fir["cost_ratio"])
            print(
                f"{plant:19}{case:10}{name:9}{samples:8.2f}{cost:7.2f}{ratio:>18} ",
                fir["guarantee"],
            )
print("Samples and cost are those of stc-fir over those of its fall-back alone.")
