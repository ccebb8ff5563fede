"""What `certify` says of coupled loops, against runs of the same scenarios."""

import numpy as np
import pytest
from builders import every

import ncs_sim
from ncs_sim.admission.certify import admit

AGENTS = {
    "name": "agent",
    "count": 4,
    "plant": {"states": ["x"], "dynamics": ["u"], "x0": ["uniform(-1, 1)"]},
    "graph": "ring",
    "controller": {"law": ["neighbours(x_j - x)"]},
    "trigger": every(0.1),
}


def ring(network="ideal", **keys):
    return ncs_sim.Scenario(duration=30, network=network, loops=[{**AGENTS, **keys}])


def tanks(network="ideal", plant=None, **right):
    plant = {
        "name": "tanks",
        "A": [[-1, 1], [1, -1]],
        "B": np.eye(2),
        "x0": [1, 0],
        **(plant or {}),
    }
    loops = [
        {"name": name, "plant": "tanks", "measures": f"x{k}", "drives": f"u{k}"}
        | {"controller": {"K": 3}, "trigger": every(0.1)}
        for k, name in ((1, "left"), (2, "right"))
    ]
    loops[1] |= right
    return ncs_sim.Scenario(duration=30, network=network, plants=[plant], loops=loops)


def judged(scenario):
    return admit(scenario).loops[0]


@pytest.mark.parametrize("network", ["can", "switched", {"kind": "link", "delay": 0.15}])
def test_the_proof_of_agreement_covers_every_delay_of_a_run(network):
    scenario = ring(network, compute_time=0.002).with_settings({"duration": 8})
    verdict, result = admit(scenario), ncs_sim.simulate(scenario)
    assert verdict.certified and verdict.summary()["loops"][0]["agreement"]
    assert "distance from agreement" in verdict.explain().splitlines()[0]
    low, high = verdict.certificates["agent-1"].proof.group.timing.heard
    for agent in result.summary()["loops"]:
        assert low - 1e-12 <= agent["delay"]["mean"] + 0.002
        assert agent["delay"]["max"] + 0.002 <= high + 1e-12
    assert result.summary()["graphs"][0]["disagreement"]["final"] < 1e-4


def test_the_longest_periods_are_those_of_the_largest_eigenvalues():
    assert 0.98 * 2 / 4 < ncs_sim.certify(ring()).loops[0].margins.longest_period < 2 / 4
    assert 0.98 * 2 / 3 < ncs_sim.certify(tanks()).loops[0].margins.longest_period < 2 / 3
    assert judged(ring(trigger=every(0.51))).stability == "refuted"


def test_each_agent_is_judged_with_its_own_numbers():
    law = {"law": ["copy^3*neighbours(x_j - x)/4"]}
    assert judged(ring(controller=law)).stability == "refuted"
    assert ncs_sim.simulate(ring(controller=law)).summary()["loops"][3]["status"] == "diverged"


def test_a_shared_plant_is_judged_whole_and_under_loss():
    assert judged(tanks({"kind": "can", "loss": 0.01})).sense == "mean-square"
    assert judged(tanks(controller={"K": -2})).stability == "refuted"


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (lambda: ring(trigger="etc-delta"), "not all periodic"),
        (lambda: ring(offset_step=0.01), "same offset"),
        (lambda: ring(offset="uniform(0, 0.1)"), "same offset"),
        (lambda: ring({"kind": "can", "loss": 0.1}), "loses packets"),
        (lambda: ring("wifi"), "has no bound"),
        (lambda: ring(sensor={"drift": 0.01}), "drifts"),
        (lambda: ring(certificate={"max_delay": 0}), "keys in"),
        (
            lambda: ring(
                controller={"parameters": {"k": "uniform(1, 9)"}, "law": "k*neighbours(x_j)"}
            ),
            "drawn at random",
        ),
        (lambda: tanks(trigger=every(0.2)), "same period"),
        (lambda: tanks(offset=0.05), "same offset"),
        (lambda: tanks(plant={"input_delay": "uniform(0, 1)"}), "drawn at random"),
    ],
)
def test_where_no_proof_applies_the_cause_is_named(scenario, cause):
    finding = judged(scenario())
    assert finding.stability == "unknown"
    assert finding.reason.startswith("no proof applies, because") and cause in finding.reason


def test_agents_without_a_proof_are_told_the_likely_cause():
    apart = ring(graph={"edges": [[1, 2], [3, 4]], "directed": False})
    assert "never hear of each other" in admit(apart).reason
    moving = {
        "plant": {"states": ["q", "v"], "dynamics": ["v", "u"], "x0": ["copy", 1]},
        "controller": {"law": ["neighbours(q_j - q + 2*(v_j - v))"]},
    }
    assert admit(ring(**moving)).certified
    assert "keep moving together" in admit(ring("can", **moving)).reason
