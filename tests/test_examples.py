"""The shipped scenarios. Those of the first release are held to their numbers in released/."""

import json

import pytest
from manual import ROOT

import ncs_sim
from ncs_sim.core.examples import example_paths

RELEASED = json.loads((ROOT / "tests" / "released" / "summaries.json").read_text("utf-8"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in example_paths() if name not in RELEASED])
def test_every_shipped_scenario_runs(name):
    for loop in ncs_sim.simulate(name, summary_only=True).summary()["loops"]:
        assert loop["status"] == "ok"
        assert loop["guarantee"]["status"] in ("certified", "none")
