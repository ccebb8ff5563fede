"""The paper's two examples and the shipped scenarios."""

import subprocess
import sys

import numpy as np
import pytest
from certificates.loops import (
    ARM,
    ARM_EPSILONS,
    CUBIC,
    CUBIC_KEYS,
    MECHANISMS,
    arm_disturbance,
    certified,
    cubic_disturbance,
    run,
)

import ncs_sim
from ncs_sim.core.examples import example_path
from ncs_sim.triggers.dynamic_stc import StcFallback

KINDS = ("stc-fir", "stc-iir", "stc-reference", "stc-fallback")


def counts(name, **keys):
    """Samples under each kind, by the engine. Every run must be audited as certified."""
    scenario = ncs_sim.load(example_path(name))
    path, found = f"loops.{scenario.loops[0].name}", []
    scenario = scenario.with_settings({f"{path}.certificate.{k}": v for k, v in keys.items()})
    assert ncs_sim.certify(scenario).certified
    for kind in KINDS:
        result = ncs_sim.simulate(scenario.with_settings({f"{path}.trigger.kind": kind}))
        (loop,) = result.summary()["loops"]
        assert loop["guarantee"]["status"] == "certified"
        found.append(loop["samples"])
    return found


def scipy_counts(loop, certificate, decay, duration, disturbance):
    triggers = [mechanism(decay=decay) for mechanism in (*MECHANISMS, StcFallback)]
    runs = [run(loop, certificate, trigger, duration, disturbance) for trigger in triggers]
    assert max(found.worst for found in runs) <= 1
    return [len(found.times) for found in runs]


def test_example_1_by_the_papers_method():
    keys = {"method": "paper", "theta": 10, "epsilons": ARM_EPSILONS}
    certificate = certified(ARM, **keys)
    assert round(certificate.fallback_interval, 3) == 0.175
    assert certificate.sets[0].gamma == pytest.approx(8.977, rel=1e-3)
    found = counts("robot-arm", **keys)
    assert found == pytest.approx([130, 130, 133, 172], rel=0.05)
    assert found == pytest.approx(scipy_counts(ARM, certificate, 0.2, 30, arm_disturbance), abs=1)


def test_example_1_with_defaults():
    # One vertex of the polytope, taken as a linear system, is unstable past a period of 0.357 s.
    assert 0.24 <= certified(ARM).fallback_interval < 0.357
    assert certified(ARM).decay == pytest.approx(0.2)
    assert max(counts("robot-arm")[:3]) <= 70


def test_example_2_by_the_papers_method():
    keys = {"method": "paper", "epsilons": [1, *np.linspace(-0.8, -15, 19).tolist()]}
    found = counts("cubic", **keys)
    assert found == pytest.approx([74, 73, 98, 72], rel=0.05)
    certificate = certified(CUBIC, **keys, **CUBIC_KEYS)
    assert found == pytest.approx(scipy_counts(CUBIC, certificate, 1, 15, cubic_disturbance), abs=1)


def test_example_2_with_defaults():
    assert np.less_equal(counts("cubic")[:3], [73, 73, 71]).all()


@pytest.mark.parametrize("name", ["cart-pendulum", "compressor", "dynamic-controller"])
def test_scenarios_are_certified_from_their_equations(name):
    settings = ncs_sim.load(example_path(name)).loops[0].certificate
    assert settings is None or set(settings.given()) == {"c_max"}
    *dynamic, fallback = counts(name)
    assert max(dynamic) <= fallback


def test_the_script_redraws_the_paper(tmp_path):
    script = example_path("cubic").with_name("paper.py")
    done = subprocess.run(
        [sys.executable, script, "--quick"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    short = ncs_sim.load("robot-arm", {"duration": 5})
    counts = [
        len(
            ncs_sim.simulate(short.with_settings({"loops.arm.trigger.kind": kind}))
            .loops["arm"]
            .sample_times
        )
        for kind in KINDS
    ]
    rows = [line.split() for line in done.stdout.splitlines()]
    assert ["best", *map(str, counts), f"{certified(ARM).fallback_interval:.4f}"] in rows
    assert len(list((tmp_path / "paper-figures").glob("*.png"))) == 5
