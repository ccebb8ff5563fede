import itertools
import json
import math
import warnings

import numpy as np
import pytest
from studies.rigs import integrator, lossy, scenario, with_log

import ncs_sim
from ncs_sim import ScenarioError, ScenarioWarning, sweep
from ncs_sim.report.study.outputs import study_findings


def rows_of(study):
    return json.loads(json.dumps(study.summary(), allow_nan=False))["rows"]


def test_rows_are_those_of_single_runs():
    base = lossy()
    grid = {"network.bit_rate": ["10 kbit/s", 40_000], "loops.tank.count": range(1, 4, 2)}
    rows = rows_of(sweep(base, grid, seeds=2))
    points = [(row["network.bit_rate"], row["loops.tank.count"], row["seed"]) for row in rows]
    assert points == list(itertools.product([10_000, 40_000], [1, 3], [7, 8]))
    for row in rows:
        changed = base.with_settings({key: row[key] for key in grid})
        run = ncs_sim.simulate(changed, row["seed"]).summary()
        network, loops = run["network"], run["loops"]
        assert row["utilization"] == network["utilization"]
        assert row["loss"] == network["lost"] / network["sent"]
        assert row["samples"] == sum(loop["samples"] for loop in loops)
        assert row["delay_max"] == max(loop["delay"]["max"] for loop in loops)
        assert row["cost"] == pytest.approx(np.mean([loop["cost"] for loop in loops]), rel=1e-12)


def test_cost_meets_the_closed_form():
    periods = np.array([0.25, 0.5, 1.0])
    rows = sweep(scenario(), {"loops.*.trigger.period": periods}).rows
    ratio = (1 - periods) ** 2
    one_interval = periods - periods**2 + periods**3 / 3
    expected = one_interval * (1 - ratio ** (4 / periods)) / (1 - ratio)
    assert rows["cost"].to_numpy() == pytest.approx(expected, rel=1e-9)


def test_a_stopped_loop_voids_the_cost():
    base = scenario(integrator(), integrator(name="wild", divergence_limit=100), duration=40)
    study = sweep(base, {"loops.wild.trigger.period": [1, 4]}, seeds=2)
    fine, _, stopped, _ = rows_of(study)
    assert (fine["status"], stopped["status"], stopped["stopped"]) == ("ok", "diverged", 1)
    assert stopped["cost"] is stopped["cost_max"] is stopped["cost[wild]"] is None
    assert stopped["cost[tank]"] == fine["cost[tank]"] > 0
    assert "diverged 2/2" in study_findings(study).tables[0].rows[1]


@pytest.mark.parametrize(
    ("key", "values", "cells"),
    [
        ("loops.tank.trigger.period", ["100 ms", 0.2], [0.1, 0.2]),
        ("loops.tank.plant.x0", [[1], [2]], ["[1.0]", "[2.0]"]),
        ("loops.tank.controller.K", [1, np.float64(2)], [1.0, 2.0]),
        ("network", ["Ideal", {"kind": "link", "delay": "1 ms"}], ["ideal", None]),
        ("network.loss", ["5 %", None, math.nan], [0.05, None, "nan"]),
        ("duration", "2 s", [2.0]),
        ("loops.tank.controller", [lambda t, x: -x, lambda t, x: -2 * x], None),
    ],
)
def test_values_of_every_shape_become_flat_cells(key, values, cells):
    found = [row[key] for row in rows_of(sweep(lossy(), {key: values}))]
    if key == "network":
        assert found[0] == "ideal" and json.loads(found[1]) == {"kind": "link", "delay": 0.001}
    elif cells is None:
        assert len(set(found)) == 2
    else:
        assert found == cells


def test_the_key_seed_gives_the_seeds():
    assert rows_of(sweep(lossy(), {"seed": [3, 5], "duration": [2]})) == rows_of(
        sweep(lossy(), {"duration": [2]}, seeds=[3, 5])
    )


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"network.bitrate": [1, 2]}, {}, "did you mean 'bit_rate'"),
        ({"network.los": [None, 0.1]}, {}, "did you mean 'loss'"),
        ({"loops.tnak.count": range(1, 90_000)}, {}, "did you mean 'tank'"),
        ({"network.kind": ["can", "fifo"], "duratoin": [1]}, {}, "did you mean 'duration'"),
        ({"loops.tank.count": [0, -1]}, {}, "loops.tank.count: 0"),
        ({"max_events": [1, 2]}, {}, "raise max_events"),
        ({"loops.tank.count": []}, {}, "no values"),
        ({}, {}, "nothing to sweep"),
        ({"loops.tank.count": itertools.count(1)}, {}, "limit of 100,000"),
        ({"duration": range(1, 400), "loops.tank.count": range(1, 400)}, {}, "limit of 100,000"),
        ({"duration": [1]}, {"seeds": 10**12}, "limit of 100,000"),
        ({"duration": [1]}, {"seeds": 0}, "seeds: 0"),
        ({"duration": [1]}, {"seeds": [1, 1]}, "different"),
        ({"seed": [1]}, {"seeds": 3}, "twice"),
        ({"duration": [1]}, {"jobs": 0}, "jobs: 0"),
        ({"duration": [1]}, {"figures": "gif"}, "figures"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(grid, options, words, tmp_path):
    with pytest.raises(ScenarioError, match=words):
        sweep(lossy(), grid, out=tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(ScenarioError, match="no such parameter"):
        sweep("robot-arm", {"loops.*.plant.parameters.aa": [1, 2]})


def test_a_failing_run_costs_only_its_row():
    def fragile(t, x):
        if t > 2:
            raise KeyError(object())
        return -x

    grid = {"duration": [1, "soon", 3, 2]}
    rows = rows_of(sweep(scenario(integrator(controller=fragile)), grid))
    assert [row["status"] for row in rows] == ["ok", "error", "error", "ok"]
    assert "'soon' is not a time" in rows[1]["error"]
    assert "KeyError" in rows[2]["error"] and "0x" not in rows[2]["error"]
    assert len({tuple(row) for row in rows}) == 1


def test_swept_files_lie_beside_the_scenario_and_rows_hold_no_path(tmp_path):
    with_log(tmp_path)
    (tmp_path / "broken.log").write_text("no frame\n")
    (tmp_path / "bus.toml").write_text(
        'duration = 1\nnetwork = "can"\n[[traffic]]\nname = "car"\nkind = "log"\nfile = "bus.log"'
    )
    files = ["bus.log", "broken.log", "absent.log"]
    rows = rows_of(sweep(tmp_path / "bus.toml", {"traffic.car.file": files}))
    assert [row["traffic.car.file"] for row in rows] == files
    assert rows[0]["sent"] == 100
    assert "'broken.log'" in rows[1]["error"] and "'absent.log'" in rows[2]["error"]


def test_each_warning_comes_once():
    def grumbling(t, x):
        if t > 0.5:
            warnings.warn("the gain is a guess", stacklevel=1)
        return -x

    base = scenario(integrator(controller=grumbling))
    with pytest.warns(ScenarioWarning) as caught:
        sweep(base, {"duration": [1, 2]}, seeds=2)
    assert [str(each.message) for each in caught] == ["UserWarning: the gain is a guess"]


def test_the_answer_counts_the_certified_points_even_where_there_are_none():
    loop = {"plant": {"states": ["x"], "dynamics": ["sin(x) + u"], "x0": [1]}}
    loop |= {"controller": {"K": 3}, "trigger": {"period": 0.1}, "certificate": {}}
    base = ncs_sim.Scenario(duration=2, network="aloha", loops=[loop])
    with pytest.warns(ScenarioWarning, match="audited on its delay-free certificate"):
        study = sweep(base, {"duration": [1, 2]}, seeds=1)
    assert set(study.rows["guarantee"]) <= {"held", "violated"}
    assert study_findings(study).answer[-1] == "The sweep has 2 points: 0 certified."
