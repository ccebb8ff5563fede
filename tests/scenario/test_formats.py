"""Scenario files of every format keep their meaning."""

import math
from pathlib import Path

import pytest

import ncs_sim

HERE = Path(__file__).parent


def test_the_frozen_file_of_format_2_runs_as_worked_out_by_hand():
    left, right, _, second, predicted = ncs_sim.simulate(HERE / "format-2.toml").summary()["loops"]
    # Three legs of 7 ms; two of 1 ms and a job of 10 ms; then the dead time.
    assert left["final_state"] == pytest.approx([1 - 0.021 - 0.1, 2 * (1 - 0.012 - 0.1)])
    assert (left["samples"], right["label"]) == (4, "slow")
    assert second["final_state"] == pytest.approx([2 - 0.5 * 0.999])
    assert predicted["final_state"][0] == pytest.approx(math.exp(-0.999))


def test_format_1_still_loads_and_a_newer_one_is_refused(tmp_path):
    old = HERE.parent / "studies" / "format-1" / "scenario.toml"
    assert ncs_sim.load(old).format == 1
    newer = tmp_path / "newer.toml"
    newer.write_text(old.read_text("utf-8").replace("format = 1", "format = 3"), "utf-8")
    with pytest.raises(ncs_sim.ScenarioError, match="newer than format 2"):
        ncs_sim.load(newer)
