import numpy as np
import pytest
from builders import INTEGRATOR, every

import ncs_sim


def schedule(policy, tasks, duration=0.42):
    loops = [
        {
            **INTEGRATOR,
            "name": f"task{k}",
            "trigger": every(period / 1e3),
            "compute_time": work / 1e3,
            "task": {"processor": "cpu", **(more[0] if more else {})},
        }
        for k, (work, period, *more) in enumerate(tasks)
    ]
    processors = {"name": "cpu", "policy": policy}
    return ncs_sim.simulate(ncs_sim.Scenario(duration=duration, processors=processors, loops=loops))


def worst_responses(result):
    return [loop["delay"]["max"] * 1e3 for loop in result.summary()["loops"]]


def test_response_times_solve_the_fixed_priority_recurrence():
    # R = C + Σ ⌈R/T⌉·C over the faster tasks: 3, 3 + 3, and 5 + 3·3 + 2·3.
    result = schedule("rate-monotonic", [(3, 7), (3, 12), (5, 20)])
    assert worst_responses(result) == pytest.approx([3, 6, 20])
    (cpu,) = result.summary()["processors"]
    assert cpu["missed_deadlines"] == 0
    assert cpu["utilization"] == pytest.approx(3 / 7 + 3 / 12 + 5 / 20)


def test_stated_priorities_replace_the_rate_monotonic_order():
    tasks = [(1, 10, {"priority": 2}), (2, 20, {"priority": 1})]
    assert worst_responses(schedule("fixed-priority", tasks)) == pytest.approx([3, 2])
    assert worst_responses(schedule("rate-monotonic", tasks)) == pytest.approx([1, 3])


def test_edf_meets_every_deadline_at_full_load_where_fixed_priorities_do_not():
    def missed(policy):
        return schedule(policy, [(2, 4), (3, 6)]).summary()["processors"][0]["missed_deadlines"]

    assert missed("edf") == 0
    assert missed("rate-monotonic") == 420 / 12


@pytest.mark.parametrize("policy", ["rate-monotonic", "edf"])
def test_truetimes_three_servos(policy):
    result = ncs_sim.simulate(ncs_sim.load("three-servos", {"processors.cpu.policy": policy}))
    peaks = [np.abs(loop.outputs).max() for loop in result.loops.values()]
    assert max(peaks[1:]) < 1.2
    if policy == "edf":
        assert peaks[0] < 1.2
        # Cervin's result: in overload EDF stretches every period by the utilisation.
        means = [loop["interval"]["mean"] for loop in result.summary()["loops"]]
        assert means == pytest.approx(np.array([6e-3, 5e-3, 4e-3]) * 37 / 30, rel=0.01)
    else:
        assert result.summary()["loops"][0]["status"] == "diverged"


def test_truetimes_networked_servo_follows_its_reference_despite_the_interference():
    result = ncs_sim.simulate("networked-servo")
    servo, summary = result.loops["servo"], result.summary()
    settled = np.interp([0.49, 0.99, 1.49, 1.99], servo.time, servo.outputs[0])
    assert settled == pytest.approx([1, -1, 1, -1], abs=0.02)
    share = summary["traffic"][0]["delivered"] * 75 / 80_000 / 2
    assert share == pytest.approx(0.3, abs=3 * 0.3 / 640**0.5)


def only_loop(result):
    return result.summary()["loops"][0]


@pytest.mark.parametrize(
    ("overrun", "acts", "skipped", "killed", "missed"),
    [
        ("queue", [4, 25, 29, 34], 0, 0, 1),
        ("skip", [4, 25, np.nan, 34], 1, 0, 1),
        ("kill", [4, np.nan, 24, 34], 0, 1, 1),
    ],
)
def test_a_late_job_is_queued_skipped_or_killed(overrun, acts, skipped, killed, missed):
    task = {"times": ["4 ms", "15 ms", "4 ms"], "overrun": overrun}
    result = schedule("edf", [(15, 10, task)], duration=0.04)
    assert result.loops["task0"].actuation_times * 1e3 == pytest.approx(acts, nan_ok=True)
    for entry in (only_loop(result), *result.summary()["processors"]):
        counts = entry["skipped_jobs"], entry["killed_jobs"], entry["missed_deadlines"]
        assert counts == (skipped, killed, missed)


def test_a_job_may_end_at_its_very_deadline():
    loop = only_loop(schedule("edf", [(10, 10, {"overrun": "kill"})]))
    assert (loop["killed_jobs"], loop["missed_deadlines"]) == (0, 0)


def test_a_job_that_is_killed_while_it_waits_takes_no_time():
    result = schedule("rate-monotonic", [(6, 10), (5, 20, {"overrun": "kill", "deadline": 0.005})])
    assert result.summary()["loops"][1]["killed_jobs"] == 21
    assert result.summary()["processors"][0]["utilization"] == pytest.approx(0.6)


def test_execution_times_are_uniform_between_their_bounds():
    from scipy.stats import kstest

    result = schedule("edf", [(5, 10, {"min_time": "2 ms"})], duration=5)
    delays = result.samples["delay"] * 1e3
    assert 2 <= delays.min() < delays.max() <= 5
    assert kstest(delays, "uniform", (2, 3)).pvalue > 0.01


@pytest.mark.parametrize("task", [{"min_time": 1}, {"times": [0, 1]}])
def test_no_job_may_take_longer_than_compute_time(task):
    with pytest.raises(ncs_sim.ScenarioError, match=r"task0\.task\..*1 s is above.*compute_time"):
        schedule("edf", [(5, 10, task)])
