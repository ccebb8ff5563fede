"""Agents on a graph and loops on one plant, against closed forms and the engine."""

import networkx as nx
import numpy as np
import pytest
from builders import every
from sampled_rig import forged

import ncs_sim
from ncs_sim.admission.conditions import conditions_of
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.agents.group import agent_group
from ncs_sim.certificates.sampled.agents.judge import Agents, AgentTiming
from ncs_sim.certificates.sampled.agents.step import group_step
from ncs_sim.certificates.sampled.judge import judge
from ncs_sim.certificates.sampled.linearisation import linearise
from ncs_sim.certificates.sampled.margins import longest_period
from ncs_sim.certificates.sampled.modes import jump_system
from ncs_sim.network.medium import Medium
from ncs_sim.scenario.loop import edges_of, model_of
from ncs_sim.systems.shared import share

FIRST_ORDER = {
    "plant": {"states": ["x"], "dynamics": ["u"], "x0": ["copy^2"]},
    "controller": {"law": ["neighbours(x_j - x)"]},
}
SECOND_ORDER = {
    "plant": {"states": ["q", "v"], "dynamics": ["v", "u"], "x0": ["copy^2", "sin(copy)"]},
    "controller": {"law": ["neighbours(q_j - q + 2*(v_j - v))"]},
}
WITH_MEMORY = {
    "plant": FIRST_ORDER["plant"],
    "controller": {
        "states": ["c"],
        "dynamics": ["neighbours(x_j) - x*neighbours(1) - 3*c"],
        "law": ["2*c - x/2"],
    },
}
EDGES = [[1, 2, 0.5], [2, 3, 1], [3, 1, 2], [3, 4, 1], [2, 4, 0.3]]


def parts(table, period, heard=(0.0, 0.0), computing=0.0, count=5, **graph):
    loop = ncs_sim.Loop(
        **table, count=count, graph=graph, trigger=every(period), compute_time=computing
    )
    return loop, (
        [model_of(loop)] * count,
        edges_of(loop),
        AgentTiming(period, computing, Range(*heard)),
    )


def agents(*arguments, **keys):
    return Agents(*parts(*arguments, **keys)[1])


@pytest.mark.parametrize("kind", ["ring", "path", "star"])
def test_consensus_is_proved_exactly_up_to_two_over_the_largest_eigenvalue(kind):
    graph = {"ring": nx.cycle_graph(5), "path": nx.path_graph(5), "star": nx.star_graph(4)}[kind]
    largest = max(nx.laplacian_spectrum(graph))
    inside = agents(FIRST_ORDER, 0.1, kind=kind)
    assert "come to agree from every" in inside.judge().proof.explain(["x"])
    assert 0.99 * 2 / largest < inside.longest_period() < 2 / largest
    outside = agents(FIRST_ORDER, 2.1 / largest, kind=kind).judge()
    assert outside.stability == "refuted" and outside.witness.certain
    assert outside.witness.growth == pytest.approx(1.1)


@pytest.mark.parametrize("own", ["sample", "continuous"])
@pytest.mark.parametrize("table", [FIRST_ORDER, SECOND_ORDER, WITH_MEMORY])
@pytest.mark.parametrize(("delay", "computing"), [(0.03, 0.01), (0.13, 0.0)])
def test_the_step_of_the_agents_equals_a_run(table, own, delay, computing):
    if own == "continuous" and table is not WITH_MEMORY:
        x = table["plant"]["states"][0]
        table = {**table, "controller": {"law": [f"neighbours({x}_j) - {x}*neighbours(1)"]}}
    heard = (delay + computing,) * 2
    loop, arguments = parts(table, 0.1, heard, computing, count=4, edges=EDGES, own=own)
    group, network = agent_group(*arguments), {"kind": "link", "delay": delay}
    Phi, states = group_step(group).Phi, []
    for steps in (3, 4, 5, 9):  # by then every agent has heard all of its neighbours
        scenario = ncs_sim.Scenario(duration=steps / 10, network=network, loops=[loop])
        loops = ncs_sim.simulate(scenario).summary()["loops"]
        states.append(np.array([entry["final_state"] for entry in loops]))
    earlier = [(group.C @ state[..., None]).ravel() for state in (states[1], states[0])]
    z = np.concatenate([states[2].ravel(), *earlier])[: len(Phi)]
    end = np.linalg.matrix_power(Phi, 4) @ z
    assert end[: states[3].size] == pytest.approx(states[3].ravel(), rel=1e-8, abs=1e-8)


def test_the_bound_on_varying_delays_holds_and_is_not_slack():
    group = agent_group(*parts(SECOND_ORDER, 0.1, (0.02, 0.08), count=4, edges=EDGES)[1])
    (Phi, L, R), random, worst = group_step(group), np.random.default_rng(1), 0.0
    for _ in range(300):
        z = random.normal(size=len(Phi))
        change, error = (z[:8] - z[8:]).reshape(4, 2) @ [1, 2], np.zeros((4, 2))
        for source, target, weight in EDGES:
            left = 0.1 - random.choice([0.02, 0.08, random.uniform(0.02, 0.08)])
            push = np.array([left**2 / 2 - 0.05**2 / 2, left - 0.05])
            error[target - 1] += weight * change[source - 1] * push
        q = np.linalg.solve(L[:8], error.ravel())
        worst = max(worst, np.linalg.norm(q) / np.linalg.norm(R @ z))
    assert 0.5 < worst <= 1


def test_agreement_is_proved_under_varying_delays_and_a_forgery_fails():
    group = agents(FIRST_ORDER, 0.1, (0.001, 0.03), kind="star")
    certificate = ncs_sim.Certificate(group.judge().proof)
    assert ncs_sim.Certificate.from_data(certificate.to_data()).recheck()
    assert not forged(certificate, "agents", "period", to=0.45).recheck()
    assert not forged(certificate, "of_agreement", to=False).recheck()
    assert 0.03 < group.tolerated_delay() <= 0.1


def test_only_what_is_true_is_said_of_agents():
    assert agents(SECOND_ORDER, 0.1, kind="path").judge().stability == "proved"
    # Moving agents see stale positions, so delays that differ keep them apart.
    assert agents(SECOND_ORDER, 0.1, (0.0, 0.01), kind="ring").judge().stability == "unknown"
    apart = agents(FIRST_ORDER, 0.1, count=4, edges=[[1, 2], [2, 1], [3, 4], [4, 3]])
    assert apart.judge().stability == "unknown"
    growing = {**FIRST_ORDER, "plant": {"states": ["x"], "dynamics": ["x/10 + u"]}}
    assert agents(growing, 0.1, kind="ring").judge().stability == "refuted"
    leaky = {**FIRST_ORDER, "plant": {"states": ["x"], "dynamics": ["u - x"]}}
    assert "are stable" in agents(leaky, 0.1, kind="ring").judge().proof.explain(["x"])
    spaced = {**FIRST_ORDER, "controller": {"law": ["neighbours(x_j - x - 2)"]}}
    assert "but for what" in agents(spaced, 0.1, kind="predecessor").judge().proof.explain(["x"])
    with pytest.raises(Unprovable, match="only linear"):
        agents(
            {**FIRST_ORDER, "controller": {"law": ["neighbours(sin(x_j - x))"]}}, 0.1, kind="ring"
        )
    with pytest.raises(Unprovable, match="limit of 300"):
        agents(FIRST_ORDER, 0.1, count=1000, kind="ring")


def two_tanks(period, delays, left, right):
    plant = {"name": "tanks", "states": ["h1", "h2"], "inputs": ["v1", "v2"], "x0": [0, 1]}
    plant["dynamics"] = ["h2 - h1 + v1", "h1 - h2 + v2"]
    loops = [
        {"name": name, "plant": "tanks", "measures": [h], "drives": [v], "controller": law}
        | {"trigger": every(period), "compute_time": delay[0]}
        for name, h, v, law, delay in zip(
            "ba", ("h2", "h1"), ("v2", "v1"), (right, left), delays, strict=True
        )
    ]
    scenario = ncs_sim.Scenario(duration=8 * period, plants=[plant], loops=loops)
    joint, _ = share(scenario.plants[0], None, [model_of(loop) for loop in scenario.loops])
    times = [(Range(period, period), Range(*delay), Range(0.0, 0.0)) for delay in delays]
    return (
        scenario,
        joint,
        [conditions_of(loop, Medium(), *t) for loop, t in zip(scenario.loops, times, strict=True)],
    )


def test_loops_on_one_plant_step_as_in_a_run():
    pid = {"kind": "pid", "K": 2, "Ti": 1, "Td": 0.1}
    lag = {"A": -2, "B": 1, "C": -3, "D": -1}
    scenario, joint, conditions = two_tanks(0.2, [(0.05, 0.05), (0.33, 0.33)], pid, lag)
    (Phi,) = jump_system(linearise(joint, *conditions)).branches[0].pieces
    end = ncs_sim.simulate(scenario).summary()["loops"][0]["final_state"]
    assert np.linalg.matrix_power(Phi.constant, 8)[:2, 1] == pytest.approx(end[:2], rel=1e-8)


def test_loops_on_one_plant_are_judged_together():
    laws = {"law": ["-3*h1"]}, {"law": ["-3*h2"]}
    _, joint, conditions = two_tanks(0.2, [(0.0, 0.0)] * 2, *laws)
    # The sum of the levels is an integrator under the gain 3, and the difference is more stable.
    assert 0.99 * 2 / 3 < longest_period(joint, *conditions) < 2 / 3
    _, joint, conditions = two_tanks(0.2, [(0.0, 0.1), (0.05, 0.2)], *laws)
    assert judge(joint, *conditions).stability == "proved"
    _, joint, conditions = two_tanks(0.7, [(0.0, 0.01)] * 2, *laws)
    assert judge(joint, *conditions).witness.growth == pytest.approx(1.1)
