"""The figures and long checks of docs/tight.md."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import ncs_sim

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from certificates.attack import attack
from certificates.linear_attack import attack_linear, random_case

from ncs_sim.admission.certify import admit
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.search import find_certificate
from ncs_sim.scenario.loop import model_of

SLOW = {"epsilons": [0.01]}
KERNELS = ("Haswell", "Sandybridge", "Nehalem", "Prescott")
# Each runs in a process of its own, with an empty cache.
COLD = """
import json, sys, ncs_sim
counts = []
for kind in ("stc-fir", "stc-iir", "stc-reference"):
    settings = {**json.loads(sys.argv[2]), "loops.*.trigger": {"kind": kind}}
    result = ncs_sim.simulate(ncs_sim.load(sys.argv[1], settings))
    counts.append(result.summary()["loops"][0]["samples"])
print(json.dumps(counts))
"""


def settings_for(**keys):
    return {
        f"loops.*.certificate.{key}": value for key, value in {"method": "tight", **keys}.items()
    }


def certificate_of(name, max_delay=0.0, fallback_only=False, **keys):
    """A scenario's only loop, and the certificate that it runs on; None if there is none."""
    (loop,) = ncs_sim.load(name, settings_for(**keys)).loops
    model, decay = model_of(loop), loop.trigger.decay
    question = Question(
        model, loop.certificate, max_delay, decay=decay, fallback_only=fallback_only
    )
    family = "clocked" if loop.certificate.method == "tight" else "hybrid"
    return model.closed_loop(), find_certificate(question, family).certificate


def cold(name, keys, **environment):
    """The samples under the three mechanisms."""
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-c", COLD, name, json.dumps(settings_for(**keys))],
            env={**os.environ, "NCS_SIM_CACHE": folder, **environment},
            capture_output=True,
            check=True,
        )
    return json.loads(done.stdout)


def fallbacks():
    print("The arm's fall-back in s, for delays of up to 0, 1.84, 20, 40 and 100 ms")
    for label, keys in (("best", {"method": "best"}), ("tight, ε = 0.01", SLOW), ("tight", {})):
        found = [
            certificate_of("robot-arm", delay, True, **keys)[1]
            for delay in (0, 0.00184, 0.02, 0.04, 0.1)
        ]
        cells = [f"{c.fallback_interval:.3f}" if c else "none" for c in found]
        print(f"  {label:16}", *cells)


def capacity():
    for name, count in (("reservation", 170), ("certified-20", 55)):
        scenario = ncs_sim.load(name, {"loops.arm.count": count, **settings_for(**SLOW)})
        print(f"{count} arms as in {name}: certified = {admit(scenario).certified}")


def intervals():
    cases = [
        ("robot-arm", SLOW),
        ("robot-arm", {**SLOW, "max_delay": 0.04}),
        ("robot-arm", {**SLOW, "max_delay": 0.1}),
        ("cubic", {}),
        ("compressor", {"max_delay": 0.01}),
        ("dynamic-controller", {}),
        ("dynamic-controller", {"max_delay": 0.05}),
        ("cart-pendulum", {"max_delay": 0.002}),
    ]
    print("Random certified intervals: how many, how many long, and the worst ratio to a bound")
    for seed, (name, keys) in enumerate(cases):
        loop, certificate = certificate_of(name, **keys)
        assert certificate.recheck()
        found = attack(loop, certificate.proof, chains=2500, seed=seed)
        worst = max(found.between, found.at_samples, found.memory)
        counts = f"{found.intervals:6} {found.long:6}"
        print(f"  {name:19} {certificate.max_delay:5g} s {counts} {worst:.6f}")
        assert worst <= 1 + 1e-5, "a bound was broken"


def linear_intervals(loops=40, chains=250):
    print(
        "The same on random linear loops, half of them with an observer, half with 20 ms of delay"
    )
    cases = [random_case(seed, seed % 2, 0.02 * (seed // 2 % 2)) for seed in range(loops)]
    found = [attack_linear(table, proved.proof, chains) for table, proved in cases if proved]
    worst = max(max(each.between, each.at_samples) for each in found)
    counts = f"{sum(each.intervals for each in found):6} {sum(each.long for each in found):6}"
    print(f"  {len(found)} of {loops} have a certificate {counts} {worst:.6f}")
    assert worst <= 1 + 1e-9, "a bound was broken"


def kernels():
    print("Samples under FIR, IIR and the reference mechanism, for each kernel of OpenBLAS")
    late = {**SLOW, "max_delay": 0.02}
    for name, keys in (
        ("robot-arm", SLOW),
        ("robot-arm", late),
        ("compressor", {}),
        ("tabuada", late),
    ):
        print(f"  {name:12}", *(cold(name, keys, OPENBLAS_CORETYPE=k) for k in KERNELS))


def main(quick: bool) -> None:
    if quick:
        linear_intervals(loops=2, chains=2)
        return
    for part in (fallbacks, capacity, intervals, linear_intervals, kernels):
        part()
