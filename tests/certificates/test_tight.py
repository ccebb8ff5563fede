"""The method "tight" and the triggers' keys, as users meet them: through certify and simulate."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ncs_sim
from ncs_sim.admission.certify import admit
from ncs_sim.certificates.clocked.discrete import continuous_twin
from ncs_sim.equations.expressions import evaluate
from ncs_sim.scenario.loop import model_of

TIGHT = {"method": "tight"}
LINK = {"kind": "link", "delay": "5 ms", "jitter": "5 ms"}
SINE = {"states": "x", "dynamics": "sin(x) + u", "x0": 2}
TANK = {"states": "h", "dynamics": "u - 0.5*sqrt(h)", "x0": 1.1, "input_limits": [0, 3]}
STATIC = {"name": "a", "plant": SINE, "controller": {"law": "-3*x"}, "trigger": "stc-fir"}
PI = {"states": "z", "dynamics": "x", "law": "-3*x - z"}
DIGITAL_PI = {"states": "z", "discrete": True, "dynamics": "z + 0.2*x", "law": "-3*x - z"}
PID = {"kind": "pid", "K": 1, "Ti": 3, "Td": 0.2, "N": 2}


def study(network="ideal", duration=10, **keys):
    return ncs_sim.Scenario(duration=duration, network=network, loops=[{**STATIC, **keys}])


def every(period):
    return {"kind": "periodic", "period": period}


def certified_run(scenario):
    verdict = admit(scenario)  # as certify, but without the searches for margins
    assert verdict.certified, verdict.reason
    loop = ncs_sim.simulate(scenario).loops["a"]
    assert loop.summary()["guarantee"]["status"] == "certified", loop.summary()["guarantee"]
    return verdict.certificates["a"], loop


@pytest.mark.parametrize("kind", ["stc-fir", "stc-iir", "stc-reference"])
def test_each_mechanism_runs_on_it_and_samples_less_than_the_fallback(kind):
    certificate, loop = certified_run(study(LINK, trigger=kind, certificate=TIGHT))
    assert (certificate.family, certificate.method) == ("clocked", "tight")
    intervals = np.diff(loop.sample_times)
    assert intervals.min() >= certificate.fallback_interval - 1e-9
    assert intervals.mean() > 1.05 * certificate.fallback_interval


@pytest.mark.parametrize("method", ["best", "tight"])
def test_fallback_caps_the_fallback_only(method):
    trigger = {"kind": "stc-fir", "fallback": "50 ms"}
    certificate, loop = certified_run(study(trigger=trigger, certificate={"method": method}))
    intervals = np.diff(loop.sample_times)
    assert certificate.fallback_interval == 0.05
    assert intervals[0] == pytest.approx(0.05) and intervals.max() > 0.3


def test_a_scheduler_at_the_controller_samples_as_one_at_the_sensor():
    keys = {"network": LINK, "certificate": TIGHT}
    _, near = certified_run(study(**keys))
    _, far = certified_run(study(trigger={"kind": "stc-fir", "at": "controller"}, **keys))
    assert far.sample_times == pytest.approx(near.sample_times)


@pytest.mark.parametrize("route", ["both", "sensor"])
def test_auto_turns_to_it_for_a_controller_with_states_under_delay(route):
    certificate, loop = certified_run(study(LINK, controller=PI, route=route))
    assert certificate.family == "clocked"
    assert 0.5 < loop.summary()["guarantee"]["worst_ratio"] <= 1
    assert np.diff(loop.sample_times) == pytest.approx(certificate.fallback_interval)


DISCRETE = {
    "typed": {"controller": DIGITAL_PI},
    "pid": {"controller": PID, "plant": {**TANK, "u0": 0.5}, "reference": {"signal": 1}},
}


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_controller_is_proved_from_x0(name, tmp_path):
    keys = {**DISCRETE[name], "trigger": every(0.2)}
    certificate, loop = certified_run(study(LINK, 60, certificate=TIGHT, **keys))
    assert loop.states[0, -1] == pytest.approx(certificate.equilibrium[0], abs=1e-3)
    assert "exactly every 200 ms" in certificate.explain()
    certificate.save(tmp_path / "a.json")
    assert ncs_sim.Certificate.load(tmp_path / "a.json").recheck()
    saved = {"certificate": {"file": tmp_path / "a.json"}}
    assert admit(study(LINK, **keys, **saved)).certified
    assert not admit(study(LINK, **keys | saved | {"trigger": every(0.19)})).certified


@pytest.mark.parametrize(
    "keys",
    [
        {"controller": DIGITAL_PI},
        {"controller": {**PID, "K": 3, "beta": 0.7}, "plant": {**SINE, "x0": 0.4}},
    ],
    ids=["typed", "pid"],
)
def test_the_continuous_twin_meets_the_run_at_every_sample(keys):
    scenario = study(duration=2, trigger=every(0.2), **keys)
    twin, loop = (
        continuous_twin(model_of(scenario.loops[0]), 0.2),
        ncs_sim.simulate(scenario).loops["a"],
    )
    state = np.array(twin.initial_state)
    for time in loop.sample_times:
        assert state[0] == pytest.approx(np.interp(time, loop.time, loop.states[0]), abs=1e-5)
        held = {f"h{k}": value for k, value in enumerate(state)}

        def rates(_, x, held=held):
            return [evaluate(f, held | {f"x{k}": v for k, v in enumerate(x)}) for f in twin.rates]

        state = solve_ivp(rates, (0, 0.2), state, rtol=1e-9, atol=1e-12).y[:, -1]


def test_a_pid_that_starts_at_its_limit_is_not_certified():
    keys = {**DISCRETE["pid"], "plant": {**TANK, "x0": 2.5}, "trigger": every(0.2)}
    assert not admit(study(certificate={**TIGHT, "c_max": 9}, **keys)).certified


def test_parameter_sets_and_further_epsilons_do_not_pass_in_silence():
    with pytest.raises(ncs_sim.ScenarioError, match=r"sets.*best"):
        study(certificate={**TIGHT, "P": 1, "sets": [{"epsilon": 1, "gamma": 9}]})
    with pytest.warns(ncs_sim.ScenarioWarning, match="only the first of epsilons"):
        study(certificate={**TIGHT, "epsilons": [0.1, -1]})


def test_the_start_set_that_is_printed_is_the_one_that_is_proved():
    plant = {"states": "x", "dynamics": "x + u", "input_limits": 1}
    keys = {
        "controller": {"law": "-1.25*x"},
        "certificate": {"method": "best", "P": 1, "c_max": 0.7, "epsilons": [0.00227]},
    }

    def verdict(x0):
        return ncs_sim.certify(
            study({"kind": "link", "delay": 0.1}, plant={**plant, "x0": x0}, **keys)
        )

    words = verdict(0.05).explain()
    assert "x ±0.487" in words and "0.837" not in words and "Ṽ" in words
    assert verdict(0.485).certified and not verdict(0.489).certified


@pytest.mark.parametrize(("x0", "escapes"), [(5, True), (0.5, False)])
def test_a_global_proof_asks_whether_the_wait_for_the_first_sample_is_harmless(x0, escapes):
    plant = {"states": "x", "inputs": ["u", "cool"], "dynamics": "(1 - cool)*x^2 + u", "x0": x0}
    scenario = study(
        plant=plant, controller={"law": ["-x", "1"]}, offset=0.3, certificate={"method": "best"}
    )
    assert admit(scenario).certified != escapes


def test_a_constant_gain_needs_no_premise_on_the_first_input():
    certified_run(study(LINK, plant={**SINE, "u0": 5}, offset=1))


def test_a_saved_certificate_without_decay_is_refused(tmp_path):
    data = ncs_sim.certify(study()).certificates["a"].to_data()
    with pytest.raises(ncs_sim.ScenarioError, match="damaged at 'decay'"):
        ncs_sim.Certificate.from_data({**data, "decay": 0})
    assert not ncs_sim.Certificate.from_data({**data, "decay": 1e-200}).recheck()


def test_a_loop_that_sampling_stabilises_is_not_called_unstable():
    plant = {"states": ["q", "v"], "dynamics": ["v", "-q + 0.02*v + u"], "x0": [1, 0]}
    keys = {"plant": plant, "controller": {"law": "0.5*q"}, "certificate": {"method": "best"}}
    (loop,) = ncs_sim.certify(study(**keys)).summary()["loops"]
    assert "under continuous feedback" in loop["reason"]
    assert admit(study(trigger=every(0.5), **keys)).certified
