import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies.rigs import integrator, scenario

import ncs_sim
from ncs_sim import ScenarioError, capacity
from ncs_sim.report.study.outputs import study_findings
from ncs_sim.studies.capacity import largest

SLOW_BUS = {"kind": "fifo", "bit_rate": 640}  # a frame of 4 bytes takes 50 ms


def run_with(base, count):
    return ncs_sim.simulate(base.with_settings({"loops.tank.count": count})).summary()["loops"]


@given(st.integers(0, 300), st.integers(1, 300))
def test_the_search_finds_any_threshold_in_few_steps(threshold, most):
    tried = []

    def problem(count):
        tried.append(count)
        return f"{count} is too many" if count > threshold else ""

    reason = f"{threshold + 1} is too many" if threshold < most else ""
    assert largest(problem, most) == (min(threshold, most), reason)
    assert len(set(tried)) == len(tried) <= 2 * most.bit_length() and max(tried) <= most


def test_both_counts_are_the_last_that_pass():
    base = scenario(integrator(trigger="stc-fir"), network=SLOW_BUS, duration=10)
    found = capacity(base)
    inside, outside = (run_with(base, found.simulated + more) for more in (0, 1))
    counts = [{"loops.tank.count": found.certified + more} for more in (0, 1)]
    assert [ncs_sim.certify(base.with_settings(each)).certified for each in counts] == [True, False]
    summary, limit = found.summary(), 2 * run_with(base, 1)[0]["cost"]
    assert "delay" in summary["certified_reason"] and summary["cost_limits"] == {"tank": limit}
    assert max(loop["cost"] for loop in inside) <= limit < max(loop["cost"] for loop in outside)
    tried = found.rows[found.rows["method"] == "simulate"]
    assert list(tried["passed"]) == list(tried["count"] <= found.simulated)


def test_a_given_limit_and_the_wait_for_the_first_input():
    # The last of n loops waits n frames at x = 1, and then x = 1 − t falls to rest in one period.
    loop = integrator(route="actuator", trigger={"kind": "periodic", "period": 100})
    base = scenario(loop, network=SLOW_BUS, duration=1)
    costs = {n: 0.05 * n + (1 - (0.05 * n) ** 3) / 3 for n in range(1, 20)}
    found = capacity(base, cost_limit=0.8)
    assert found.simulated == max(n for n, cost in costs.items() if cost <= 0.8)
    assert found.certified == 0
    assert "grows by a factor of 98.9" in found.summary()["certified_reason"]


def test_the_other_loops_count_too():
    victim = integrator(name="victim", priority=9, divergence_limit=3)
    victim["plant"] = {"A": 0.5, "B": 1, "x0": 1}
    base = scenario(integrator(priority=1), victim, network={"kind": "can", "bit_rate": 10_000})
    found = capacity(base, "tank", cost_limit=1e9)
    assert found.simulated and found.summary()["simulated_reason"].startswith("victim: 1 stopped")


def test_reaching_max_count_is_said():
    found = capacity(scenario(), max_count=5, seeds=2)
    assert (found.simulated, found.summary()["simulated_reason"]) == (5, "")
    assert ["simulated", "5 or more"] in study_findings(found).tables[0].rows


def test_an_unstable_loop_has_no_capacity():
    wild = integrator(controller={"K": -5}, divergence_limit=10)
    found = capacity(scenario(wild))
    assert (found.certified, found.simulated) == (0, 0)


@pytest.mark.parametrize(
    ("loop", "options", "words"),
    [
        (None, {}, "which loop"),
        ("tnak", {}, "did you mean 'tank'"),
        ("tank", {"cost_limit": -1}, "cost_limit"),
        ("tank", {"cost_limit": float("nan")}, "cost_limit"),
        ("tank", {"max_count": 0}, "max_count"),
    ],
)
def test_bad_input_is_refused(loop, options, words):
    with pytest.raises(ScenarioError, match=words):
        capacity(scenario(integrator(), integrator(name="other")), loop, **options)
