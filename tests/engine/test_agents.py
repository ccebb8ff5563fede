"""Agents on a graph, against the closed forms of consensus."""

import networkx as nx
import numpy as np
import pytest
from builders import every
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import expm

import ncs_sim
from ncs_sim import ScenarioError, ScenarioWarning

AGENT = {
    "name": "agent",
    "plant": {"states": ["x"], "dynamics": ["u"], "x0": ["copy^2"]},
    "controller": {"law": ["neighbours(x_j - x)"]},
    "trigger": every(0.1),
}


def agents(graph, duration=1, network="ideal", summary_only=False, **keys):
    loop = {**AGENT, "graph": graph, **keys}
    study = ncs_sim.Scenario(duration=duration, network=network, loops=[loop])
    return ncs_sim.simulate(study, summary_only=summary_only)


def starts(count):
    return np.arange(1.0, count + 1) ** 2


def ends(result):
    return np.array([loop["final_state"][0] for loop in result.summary()["loops"]])


def laplacian(graph):
    """Row i holds what agent i hears."""
    heard = nx.to_numpy_array(graph, nodelist=sorted(graph)).T
    return np.diag(heard.sum(axis=1)) - heard


@pytest.mark.parametrize(
    ("kind", "graph"),
    [
        ("ring", nx.cycle_graph(5)),
        ("ring", nx.path_graph(2)),
        ("path", nx.path_graph(5)),
        ("star", nx.star_graph(4)),
        ("complete", nx.complete_graph(5)),
        ("predecessor", nx.path_graph(5, nx.DiGraph)),
    ],
)
def test_periodic_consensus_is_a_power_of_one_matrix(kind, graph):
    step = np.eye(len(graph)) - 0.1 * laplacian(graph)
    expected = np.linalg.matrix_power(step, 10) @ starts(len(graph))
    assert ends(agents(kind, count=len(graph))) == pytest.approx(expected, abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*no edge meets")
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 6), st.booleans())
def test_so_it_is_on_any_weighted_graph_from_networkx(seed, count, directed):
    graph, random = nx.gnp_random_graph(count, 0.6, seed, directed), np.random.default_rng(seed)
    for *_, data in graph.edges(data=True):
        data["weight"] = random.uniform(0.1, 2)
    expected = np.linalg.matrix_power(np.eye(count) - 0.1 * laplacian(graph), 10) @ starts(count)
    assert ends(agents(graph)) == pytest.approx(expected, abs=1e-9)


def test_edges_go_by_number_or_name_and_from_the_first_to_the_second():
    for edges in ([[1, 2, 3]], [["agent-1", "agent-2", 3]]):
        assert ends(agents({"edges": edges}, 0.1, count=2)) == pytest.approx([1, 4 - 0.9])
    both = {"edges": [[1, 2]], "directed": False, "weight": 3}
    assert ends(agents(both, 0.1, count=2)) == pytest.approx([1.9, 3.1])
    assert ends(agents(nx.DiGraph([("z", "a")]), 0.1)) == pytest.approx([1, 3.7])
    assert ends(agents(nx.MultiDiGraph([(0, 1), (0, 1)]), 0.1)) == pytest.approx([1, 3.4])
    assert ends(agents([[1, 2]], 0.1, count=2)) == pytest.approx([1, 3.7])


@pytest.mark.parametrize(("share", "decays"), [(0.98, True), (1.02, False)])
def test_disagreement_decays_exactly_below_the_limit_of_the_largest_eigenvalue(share, decays):
    L = laplacian(nx.path_graph(4))
    h = round(share * 2 / np.linalg.eigvalsh(L)[-1], 6)
    result = agents("path", 200 * h, count=4, trigger=every(h))
    time, spread = result.series["disagreement/agent"]
    exact = [np.std(np.linalg.matrix_power(np.eye(4) - h * L, k) @ starts(4)) for k in range(201)]
    assert time[::5] == pytest.approx(h * np.arange(201))
    assert spread[::5] == pytest.approx(exact, rel=1e-7)
    found = result.summary()["graphs"][0]["disagreement"]
    assert (found["initial"], found["final"]) == pytest.approx((exact[0], exact[-1]))
    assert (found["final"] < found["initial"]) == decays


def test_send_on_delta_keeps_the_mean():
    result = agents("ring", 8, count=5, trigger={"kind": "etc-delta", "delta": 0.2})
    (graph,) = result.summary()["graphs"]
    assert graph["average"]["final"] == pytest.approx([starts(5).mean()], abs=1e-9)
    assert graph["disagreement"]["final"] < 0.2
    assert len({loop["samples"] for loop in result.summary()["loops"]}) > 2


def test_on_can_one_sample_is_one_frame():
    result = agents("complete", network={"kind": "can", "bit_rate": 125_000}, count=4)
    assert len(result.packets) == len(result.samples) == 40
    frame = 95 / 125_000
    assert result.summary()["network"]["utilization"] == pytest.approx(40 * frame)
    first, *_, last = result.summary()["loops"]
    assert (first["delay"]["max"], last["delay"]["max"]) == pytest.approx((4 * frame, 3 * frame))
    assert first["age"]["mean"] == pytest.approx(3 * frame + 0.05, rel=0.01)


def test_each_receiver_has_its_own_fate():
    result = agents("star", 40, {"kind": "ideal", "loss": 0.3}, count=4, summary_only=True)
    hub, *leaves = (loop["lost"] for loop in result.summary()["loops"])
    assert len(set(leaves)) > 1
    assert [hub / 3, *leaves] == pytest.approx([120] * 4, abs=3 * (400 * 0.21) ** 0.5)


@pytest.mark.parametrize(("on_loss", "end"), [("hold", 1 + 3 * 0.9**2), ("zero", 1 + 3 * 0.9)])
def test_a_lost_sample_is_replaced_by_the_last_or_left_out(on_loss, end):
    network = {"kind": "ideal", "outages": [[0.05, 0.15]]}
    result = agents("predecessor", 0.2, network, count=2, on_loss=on_loss)
    assert ends(result) == pytest.approx([1, end])


def test_an_agent_may_read_its_own_state_continuously():
    # Between samples x' = Wx̂ − Dx, with the degrees D and the adjacency W.
    L = laplacian(nx.path_graph(3))
    D = np.diag(np.diag(L))
    step = np.eye(3) - (np.eye(3) - expm(-0.1 * D)) @ np.linalg.solve(D, L)
    result = agents({"kind": "path", "own": "continuous"}, count=3)
    assert ends(result) == pytest.approx(np.linalg.matrix_power(step, 10) @ starts(3), abs=1e-7)


def test_amplification_along_a_chain_is_a_ratio_of_norms():
    plant = {"states": ["x"], "dynamics": ["u - x"], "x0": ["copy < 2"]}
    keys = {"plant": plant, "controller": {"law": "2*neighbours(x_j)"}, "trigger": every(0.004)}
    (graph,) = agents("predecessor", 8, count=3, **keys).summary()["graphs"]
    curves = [lambda t: 1, lambda t: 2 * t, lambda t: 2 * t**2]
    norms = [quad(lambda t, f=f: (f(t) * np.exp(-t)) ** 2, 0, 8)[0] ** 0.5 for f in curves]
    expected = [norms[1] / norms[0], norms[2] / norms[1]]
    assert graph["amplification"]["ratios"] == pytest.approx(expected, rel=0.003)
    assert graph["amplification"]["max"] == max(graph["amplification"]["ratios"])
    assert agents("ring", count=4).summary()["graphs"][0]["amplification"] is None


def test_forgetting_the_record_changes_no_disagreement(monkeypatch):
    whole = agents("ring", 20, "can", count=4).summary()["graphs"]
    monkeypatch.setattr("ncs_sim.engine.run._STEPS_TO_TIDY", 1000)
    (brief,) = agents("ring", 20, "can", count=4, summary_only=True).summary()["graphs"]
    assert brief["disagreement"] == pytest.approx(whole[0]["disagreement"], abs=1e-12)


def test_the_disagreement_ends_with_the_first_agent_that_stops():
    result = agents("path", 100, count=3, trigger=every(2))
    stop = min(loop["stop_time"] or 100 for loop in result.summary()["loops"])
    assert stop - 0.1 <= result.series["disagreement/agent"][0, -1] <= stop < 100
    (graph,) = result.summary()["graphs"]
    assert graph["disagreement"]["rms"] is graph["amplification"]["max"] is None


def test_an_object_hears_each_sample_with_its_sender():
    class Consensus:
        def __init__(self):
            self.known = {}

        def update(self, sample):
            self.known[sample.sender] = sample.weight, sample.values[0]
            own = self.known.get("", (0, 0))[1]
            return sum(weight * (x - own) for weight, x in self.known.values())

    graph = {"edges": [[1, 2, 2], [2, 3], [3, 1, 0.5]]}
    own = agents(graph, count=3, controller=Consensus())
    assert ends(own) == pytest.approx(ends(agents(graph, count=3)), abs=1e-12)


@pytest.mark.parametrize(
    ("graph", "keys", "message"),
    [
        ({"edges": [[1, 7]]}, {}, r"agent\.graph\.edges: there is no agent 7.*1 to 3"),
        ({"edges": [[0, 1]]}, {}, "there is no agent 0"),
        ({"edges": [["agent-1", "agnet-2"]]}, {}, "did you mean 'agent-2'"),
        ({"edges": [[2, 2]]}, {}, "to itself"),
        ({"edges": [[1, 2, 1], [2, 1, 3]], "directed": False}, {}, "two weights"),
        ({"edges": [1, 2]}, {}, r"1 is no edge"),
        (nx.path_graph(4), {}, "4 nodes.*count is 3"),
        (np.ones((3, 3)), {}, "from_numpy_array"),
        ("circle", {}, r"graph\.kind.*ring"),
        ("complete", {"count": 5000}, "past the limit of 200,000"),
        ({"kind": "ring", "agree_on": "y"}, {}, r"agree_on: 'y' is no state"),
        ("ring", {"route": "both"}, r"agent\.route"),
        ("ring", {"sensor": {"knows": "acknowledged"}}, r"sensor\.knows"),
        ("ring", {"trigger": "stc-fir"}, "it is an agent on a graph"),
    ],
)
def test_mistakes_are_named(graph, keys, message):
    with pytest.raises(ScenarioError, match=message):
        agents(graph, **{"count": 3, **keys})


def test_an_agent_alone_or_a_deaf_law_gets_a_warning():
    with pytest.warns(ScenarioWarning, match="no edge meets 'agent-3'"):
        agents({"edges": [[1, 2]]}, count=3)
    with pytest.warns(ScenarioWarning, match="ignores what the agents hear"):
        agents("ring", count=3, controller={"K": 1})


def test_an_agents_own_samples_act_at_once_whatever_it_hears_in_between():
    result = agents("ring", count=3, offset_step=0.03, network={"kind": "link", "delay": 0.01})
    for agent in result.loops.values():
        assert agent.actuation_times.tolist() == agent.sample_times.tolist()


@pytest.mark.parametrize("check", [{}, {"check_period": 0.0003}])
@pytest.mark.parametrize(("own", "gap"), [("x_hat", 0.2), ("x", 1 / 6)])
def test_an_event_rule_may_sum_over_the_neighbours(own, gap, check):
    # The follower moves at d = 1 − x̂, so |e| = d·τ meets 0.2·d at 0.2, and 0.2·d(1 − τ) at 1/6.
    rule = {"kind": "etc-rule", "rule": f"abs(x - x_hat) > 0.2*abs(neighbours(x_j - {own}))"}
    times = agents("predecessor", 0.9, count=2, trigger=rule | check).loops["agent-2"].sample_times
    assert np.diff(times) == pytest.approx([gap] * int(0.9 / gap), abs=3e-4 if check else 1e-9)


def test_news_from_a_neighbour_moves_the_event_at_once():
    keys = {"controller": {"law": "0*neighbours(x_j)"}, "compute_time": 0.5}
    rule = {"kind": "etc-rule", "rule": "elapsed*neighbours(x_j) > 0.6"}
    result = agents(
        "predecessor", 0.7, {"kind": "link", "delay": 0.3}, count=2, trigger=rule, **keys
    )
    assert result.loops["agent-2"].sample_times == pytest.approx([0, 0.6])
    with pytest.raises(ScenarioError, match=r"agent\.trigger\.rule: a name that ends in _j"):
        agents("ring", count=3, trigger={"kind": "etc-rule", "rule": "x_j > x"})
