import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from studies.rigs import Slowing, integrator, lossy, scenario

import ncs_sim
from ncs_sim import ScenarioError, compare
from ncs_sim.studies.baseline import matching_period
from ncs_sim.studies.mechanisms import read_mechanisms
from ncs_sim.studies.seeds import estimate

DELTA = {"kind": "etc-delta", "delta": 0.05}


def test_intervals_are_students():
    study = compare(lossy(), ["periodic", DELTA], seeds=4)
    for entry in study.summary()["triggers"]:
        costs = study.rows.loc[study.rows["trigger"] == entry["trigger"], "cost"]
        low, high = stats.t.interval(0.95, 3, costs.mean(), stats.sem(costs))
        assert entry["cost"] == pytest.approx({"mean": costs.mean(), "ci": (high - low) / 2})


def test_one_stopped_seed_voids_the_mean():
    assert estimate([1.0, None, 2.0]) == {"mean": None, "ci": None}


def test_every_trigger_meets_the_same_draws():
    base = scenario(network="fifo", traffic=[{"kind": "poisson", "rate": 50}])
    rows = compare(base, ["periodic", DELTA, Slowing()], seeds=3).rows
    background = (rows["sent"] - 2 * rows["samples"]).groupby(rows["seed"])
    assert set(background.nunique()) == {1} and background.first().nunique() > 1


def test_each_entry_gets_a_baseline_at_its_own_load():
    fast = integrator(name="fast", plant={"A": 0, "B": 1, "x0": 3}, count=2, offset=0.5)
    study = compare(scenario(integrator(), fast, network="can"), ["periodic", DELTA], seeds=1)
    periodic, own, baseline = study.summary()["rows"]
    assert periodic["period[tank]"] == 0.1 and periodic["baseline_of"] is None
    assert baseline["trigger"] == "periodic at the load of etc-delta (delta=0.05)"
    assert (baseline["kind"], baseline["baseline_of"]) == ("periodic", own["trigger"])
    for key in ("samples[tank]", "samples[fast]", "utilization"):
        assert baseline[key] == pytest.approx(own[key], rel=1e-12)
    assert baseline["period[fast]"] < baseline["period[tank]"] / 2
    ratio = study.summary()["triggers"][1]["cost_ratio"]["mean"]
    assert ratio == own["cost"] / baseline["cost"]


@given(st.integers(1, 6), st.integers(1, 60), st.floats(0, 0.5), st.sampled_from([0, 0.2, -0.1]))
def test_the_baseline_is_within_half_a_sample_a_copy(count, each, step, drift):
    base = scenario(integrator(count=count, offset_step=step, sensor={"drift": drift}))
    wanted = each * count + count // 2
    period = matching_period(base.loops[0], 4, {"samples": wanted, "stops": []})
    run = ncs_sim.simulate(base.with_settings({"loops.tank.trigger.period": period})).summary()
    assert abs(sum(loop["samples"] for loop in run["loops"]) - wanted) <= count / 2


def test_staggered_entries_stay_staggered_in_the_baseline():
    class Steady:
        def next_interval(self, time, state):
            return 0.2

    loops = [integrator(name=f"tank {k}", offset=0.01 * k) for k in range(8)]
    own, baseline = compare(scenario(*loops, network="can"), [Steady()], seeds=1).summary()["rows"]
    assert baseline["samples"] == own["samples"] and baseline["delay_max"] == own["delay_max"]
    assert len({baseline[f"period[tank {k}]"] for k in range(8)}) == 1


def test_samples_that_never_leave_their_queue_are_no_load():
    class Bursts:
        def next_interval(self, time, state):
            return 0.001 if time % 1 < 0.2 else 0.805

    network = {"kind": "fifo", "bit_rate": 3200, "queue_limit": 1, "queue_policy": "replace-stale"}
    base = scenario(integrator(route="sensor"), network=network)
    own, baseline = compare(base, [Bursts()], seeds=1).summary()["rows"]
    assert own["samples"] > 5 * baseline["samples"]
    assert baseline["utilization"] == pytest.approx(own["utilization"], rel=0.02)


def test_a_diverged_mechanism_is_matched_at_the_rate_it_had():
    class Rare:
        def next_interval(self, time, state):
            return 4.0

    base = scenario(integrator(divergence_limit=1000), duration=400)
    study = compare(base, [Rare()], seeds=2)
    own, baseline = study.summary()["triggers"]
    assert own["status"] == "diverged" and own["cost"]["mean"] is None
    assert baseline["period"]["mean"] == pytest.approx(4, rel=0.15)


def test_shared_settings_stay_but_decay_keeps_to_its_family():
    def settings(old, new):
        (mechanism,) = read_mechanisms([new], scenario(integrator(trigger=old)))
        return {key: value for key, value in mechanism.triggers[0].given().items() if key != "kind"}

    fir = {"kind": "stc-fir", "decay": 0.2, "window": 5}
    girard = {"kind": "etc-dynamic", "decay": 3, "theta": 1, "sigma": 0.1, "min_interval": 0.01}
    assert settings(fir, "STC_IIR") == {"decay": 0.2}
    assert settings(fir, {"kind": "stc-fir", "window": 9}) == {"decay": 0.2, "window": 9}
    assert settings(fir, "etc-dynamic") == {}
    assert settings(girard, "stc-fir") == {}
    assert settings(girard, "etc-relative") == {"sigma": 0.1, "min_interval": 0.01}
    assert settings(girard, "etc-dynamic")["decay"] == 3


def test_periodic_defaults_to_the_certified_fall_back():
    base = scenario(integrator(trigger="stc-fir"), network={"kind": "link", "delay": "20 ms"})
    periodic, own, _ = compare(base, ["periodic", "stc-fir"], seeds=1).summary()["rows"]
    fallback = ncs_sim.certify(base).summary()["loops"][0]["fallback_interval"]
    assert periodic["period"] == pytest.approx(fallback, abs=1e-11)
    assert periodic["guarantee"] == own["guarantee"] == "certified"


def test_a_trigger_that_does_not_fit_costs_only_its_rows():
    bent = integrator(plant={"states": "x", "inputs": "u", "dynamics": "u - x^3", "x0": 1})
    rows = compare(scenario(bent), ["stc-linear", Slowing(), Slowing(0.1)], seeds=1).rows
    assert list(rows["status"]) == ["error"] * 2 + ["ok"] * 4
    assert list(rows["trigger"][2::2]) == ["Slowing (interval=0.05)", "Slowing (interval=0.1)"]
    assert np.isnan(rows["cost"][:2]).all()


@pytest.mark.parametrize(
    ("triggers", "words"),
    [
        (["periodic", "stc-fri"], "did you mean 'stc-fir'"),
        ([{"kind": "etc-delta", "detla": 1}], "did you mean 'delta'"),
        ([{"period": 1}], "kind"),
        ([Slowing], r"Slowing\(\)"),
        ([3], "next_interval"),
        ([], "there are none"),
    ],
)
def test_bad_triggers_are_refused(triggers, words):
    with pytest.raises(ScenarioError, match=words):
        compare(scenario(), triggers)


def test_a_mechanism_that_samples_periodically_ties_with_its_baseline_on_a_short_run():
    study = ncs_sim.compare(ncs_sim.load("tabuada", {"duration": 1}), ["stc-fallback"], seeds=1)
    mechanism, baseline = study.rows["cost"]
    assert baseline == pytest.approx(mechanism, rel=1e-9)


def test_a_study_of_radios_shows_the_battery_in_its_first_table():
    def header(network):
        plant = {"states": ["x"], "dynamics": ["u"], "x0": [1]}
        loop = {"plant": plant, "controller": {"K": 1}, "trigger": {"period": 0.1}}
        base = ncs_sim.Scenario(duration=1, network=network, loops=[loop])
        text = ncs_sim.sweep(base, {"duration": [1, 2]}, seeds=1).to_markdown()
        return next(line for line in text.splitlines() if "guarantee" in line)

    assert "battery" in header("ieee802154") and "battery" not in header("can")
