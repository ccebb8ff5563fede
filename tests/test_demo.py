"""The demo teaches what the README says that it does."""

import pytest
from manual import printed
from typer.testing import CliRunner

import ncs_sim
from ncs_sim.admission.certify import admit
from ncs_sim.cli.main import app

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")


def mean_cost(seed=None, **network):
    changes = {f"network.{key}": value for key, value in network.items()}
    loops = ncs_sim.simulate(ncs_sim.load("demo", changes), seed).summary()["loops"]
    return sum(loop["cost"] for loop in loops) / len(loops)


def test_it_is_certified_and_its_traffic_keeps_its_deadlines():
    verdict = admit(ncs_sim.load("demo"))
    assert verdict.certified and [source["on_time"] for source in verdict.traffic] == [True, True]


def test_a_worse_network_costs_more():
    costs = [mean_cost(delay=delay) for delay in (0, 0.001, 0.005, 0.01, 0.02)]
    assert costs == sorted(set(costs))
    assert all(mean_cost(seed, loss=0.1) > costs[0] for seed in range(1, 7))
    printed("findings.md", "cost of {} rises to {} if", costs[0], costs[2], rel=0.01)


def test_both_commands_of_make_demo_fit_forty_lines():
    lines = ("run demo", "compare demo --triggers periodic,stc-fir --seeds 1")
    outputs = [CliRunner().invoke(app, line.split(), env={"COLUMNS": "80"}) for line in lines]
    assert [output.exit_code for output in outputs] == [0, 0]
    assert sum(len(output.stdout.splitlines()) + 1 for output in outputs) <= 40


@pytest.mark.parametrize("page", ["README.md", "findings.md"])
def test_the_saving_and_its_price(page):
    rows = ncs_sim.compare("demo", ["periodic", "stc-fir"], seeds=1).rows
    periodic, dynamic, same_load = rows.itertuples()
    assert periodic.guarantee == dynamic.guarantee == "certified" != same_load.guarantee
    saving, cost = 100 * (1 - dynamic.samples / periodic.samples), dynamic.cost / periodic.cost
    phrase = "{} % fewer samples than certified periodic sampling, at {} times"
    printed(page, phrase, saving, cost, rel=0.05)
    printed(page, "costs {} times as much as", same_load.cost / dynamic.cost, rel=0.05)


def test_the_other_headline_figures():
    arm = ncs_sim.compare("robot-arm", ["stc-fir", "periodic"], seeds=1).rows.set_index("trigger")
    counts = arm["samples"][["stc-fir", "periodic"]]
    printed("README.md", "takes {} samples in 30 s, against {} periodic", *counts, rel=0.03)
    dynamic, same_load = ncs_sim.compare("contention", ["stc-fir"], seeds=1).rows["cost"]
    printed("README.md", "same load costs {}, and STC {}.", same_load, dynamic, rel=0.03)
