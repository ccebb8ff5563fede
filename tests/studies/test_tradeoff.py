import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from studies.rigs import integrator, lossy, scenario

import ncs_sim
from ncs_sim import ScenarioError, ScenarioWarning, compare, tradeoff
from ncs_sim.report.study.outputs import study_findings
from ncs_sim.studies.tradeoff.search import RangeSearch

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")


class Every:
    def __init__(self, seconds):
        self.seconds = seconds

    def next_interval(self, time, state):
        return self.seconds


def points_of(study, trigger):
    (curve,) = (each for each in study.summary()["curves"] if each["trigger"] == trigger)
    return curve["points"]


def test_the_reference_has_its_closed_form_and_an_own_clock_lies_on_it():
    periods = [0.25, 0.5, 1.0]
    ranges = {"periodic.period": ["250 ms", 1, 0.5], "Every.seconds": np.array(periods)}
    mine = Every(9.0)
    study = tradeoff(scenario(), [mine], ranges=ranges, seeds=1)
    # Each interval multiplies x by 1 − h, and costs x²·(h − h² + h³/3).
    costs = [(h - h**2 + h**3 / 3) * (1 - (1 - h) ** (8 / h)) / (1 - (1 - h) ** 2) for h in periods]
    assert list(study.rows["cost"]) == pytest.approx(costs * 2)
    assert list(study.rows["value"]) == periods * 2 and mine.seconds == 9
    assert list(study.rows["parameter"]) == ["period"] * 3 + ["seconds"] * 3
    assert set(compare(scenario(), ["periodic"], seeds=1).rows) < set(study.rows)
    assert study_findings(study).answer[0].endswith("periodic sampling is 1 for Every.")


def test_a_range_is_found_up_to_the_edge_of_stability_and_only_stable_periods_are_certified():
    study = tradeoff(scenario(integrator(trigger="periodic"), duration=60), "periodic", seeds=1)
    points = points_of(study, "periodic")
    values = [point["value"] for point in points]
    assert values == sorted(values) and len(values) >= 7
    assert values[0] < 0.4 and values[-1] > 2
    certified = [point["value"] for point in points if point["guarantee"] == "certified"]
    assert len(certified) >= 3 and max(certified) < 2


def test_each_entry_is_scaled_from_its_own_value_and_a_row_can_be_run_again():
    quick = integrator(name="quick", controller={"K": 10}, trigger={"period": 0.01})
    base = scenario(integrator(), quick, duration=1)
    rows = tradeoff(base, "periodic", points=2, seeds=1).summary()["rows"]
    assert all(
        row["value[tank]"] == pytest.approx(10 * row["value[quick]"], rel=0.01) for row in rows
    )
    again = {
        f"loops.{name}.trigger.period": rows[1][f"value[{name}]"] for name in ("tank", "quick")
    }
    costs = [
        loop["cost"] for loop in ncs_sim.simulate(base.with_settings(again)).summary()["loops"]
    ]
    assert rows[1]["cost"] == pytest.approx(np.mean(costs))


@pytest.mark.parametrize("start", [0.01, 1.0, 20.0])
def test_the_search_brackets_a_failure_from_either_side(start):
    search, tried = RangeSearch(7), {}
    while wanted := search.wanted(reference_rate=1.0):
        for factor in wanted:
            h = start * factor
            tried[h] = 1 / (3 - h) if h < 3 else None
            row = {"cost": tried[h], "sample_rate": 1 / h, "utilization": 0.0, "error": None}
            search.add(factor, row)
    good = [h for h, cost in tried.items() if cost]
    assert len(good) >= 6 and len(tried) < 25
    assert max(good) > (0.5 if start < 0.1 else 2.2)


def test_the_figure_fits_a_column_and_its_bands_stay_positive(tmp_path):
    delta = {"kind": "etc-delta", "delta": "0.01..0.4", "label": "$ send on δ"}
    base = lossy(integrator(plant={"A": 0.8, "B": 1, "x0": 1}, controller={"K": 2}), duration=6)
    ranges = {"periodic.period": [0.1, 0.4, 0.8]}
    study = tradeoff(base, [delta], ranges=ranges, points=3, seeds=2, out=tmp_path, figures="pdf")
    values = [point["value"] for point in points_of(study, "$ send on δ")]
    assert values == pytest.approx([0.01, math.sqrt(0.004), 0.4], rel=1e-3)
    costs = [point["cost"] for curve in study.summary()["curves"] for point in curve["points"]]
    assert any(cost["mean"] < cost["ci"] for cost in costs)
    figure = study.plot()
    bands = [path.vertices for band in figure.axes[0].collections for path in band.get_paths()]
    assert figure.get_figwidth() == 3.5 and min(band[:, 1].min() for band in bands) == 0
    plt.close(figure)
    assert ncs_sim.load_result(tmp_path).summary() == study.summary()


def test_an_object_with_several_numbers_is_not_guessed_at():
    mine = Every(0.5)
    mine.other = 3.0
    with pytest.warns(ScenarioWarning, match=r'single point.*"Every\.seconds": "auto"'):
        study = tradeoff(scenario(), [mine], ranges={"periodic.period": 0.5}, seeds=1)
    assert [point["value"] for point in points_of(study, "Every")] == [None]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ranges": {"etc-detla.delta": [1]}}, "did you mean 'etc-delta'"),
        ({"ranges": {"etc-delta.detla": [1]}}, "did you mean 'delta'"),
        ({"ranges": {"etc-delta.delta": "3..1"}}, "does not rise"),
        ({"ranges": {"etc-delta.delta": [-1]}}, r"ranges\.etc-delta\.delta: -1"),
        ({"ranges": {"etc-delta.delta": range(1, 10**9)}}, "1 to 200 values"),
        ({"ranges": {"etc-delta.delta": [1], "etc-delta.min_interval": [1]}}, "use sweep"),
        ({"ranges": [1, 2]}, "does not fit"),
        ({"points": 1}, "points: 1"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ScenarioError, match=words):
        tradeoff(scenario(), ["etc-delta"], **options)


def test_an_event_trigger_that_samples_infinitely_fast_is_given_a_min_interval_aloud():
    pushed = {"plant": {"A": 0, "B": 1, "E": 1, "x0": 0.1}, "disturbance": {"signal": "sin(3*t)"}}
    base = scenario(integrator(**pushed))
    with pytest.warns(ncs_sim.ScenarioWarning, match=r"infinitely fast.*\(20 ms\)"):
        _, curve = ncs_sim.tradeoff(base, ["etc-relative"], points=3, seeds=1).summary()["curves"]
    assert curve["added_min_intervals"] == [0.02]
    assert "zeno" not in {point["status"] for point in curve["points"]}
    own = {"kind": "etc-relative", "min_interval": 0}
    _, curve = ncs_sim.tradeoff(base, [own], points=3, seeds=1).summary()["curves"]
    assert "zeno" in {point["status"] for point in curve["points"]}
