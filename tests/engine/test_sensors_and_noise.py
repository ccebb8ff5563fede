import math

import numpy as np
import pytest
from builders import INTEGRATOR, every, run, scenario, with_plant
from scipy.integrate import quad

import ncs_sim


def reactor_grows(period, sensor):
    settings = {
        "duration": 600 * period,
        "loops.*.trigger.period": period,
        "loops.*.sensor": sensor,
    }
    loop = ncs_sim.simulate(ncs_sim.load("batch-reactor", settings)).summary()["loops"][0]
    return math.hypot(*loop["final_state"]) > 1


@pytest.mark.parametrize(
    ("sensor", "stable", "unstable"),
    [
        ({"protocol": "round-robin"}, 0.065793 * 0.995, 0.065793 * 1.005),
        ({"protocol": "try-once-discard"}, 0.089, 0.090),
        ({}, 0.131597 * 0.995, 0.131597 * 1.005),
    ],
)
def test_the_batch_reactors_stability_limits(sensor, stable, unstable):
    assert not reactor_grows(round(stable, 6), sensor)
    assert reactor_grows(round(unstable, 6), sensor)


def mean_and_error(values):
    return np.mean(values), np.std(values, ddof=1) / math.sqrt(len(values))


def test_the_noisy_integrator_has_the_published_variance():
    settings = {"loops.*.count": 40, "duration": 500, "loops.*.disturbance.noise_step": 0.25}
    loops = ncs_sim.simulate(ncs_sim.load("noisy-integrator", settings)).summary()["loops"]
    mean, error = mean_and_error([loop["cost"] / 500 for loop in loops])
    assert error < 0.01
    assert abs(mean - (3 + math.sqrt(3)) / 6) < 3 * error


def test_the_cost_of_one_noisy_step_is_its_exact_expectation():
    plant = {"A": -2, "B": 1, "E": 3, "x0": 1}
    noise = {"noise": 0.5, "noise_step": 1}
    loop = run({"plant": plant, "controller": {"K": 0}}, 1, trigger=every(1), disturbance=noise)
    expected = quad(lambda t: math.exp(-4 * t) - 9 * 0.5 * math.expm1(-4 * t) / 4, 0, 1)[0]
    assert loop.summary()["cost"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("extra", ["", " - 1e-9*x^3"])
def test_linear_and_nonlinear_plants_reach_the_ornstein_uhlenbeck_variance(extra):
    plant = {"states": "x", "disturbances": "w", "dynamics": f"-5*x + w{extra}"}
    keys = {"trigger": every(0.137), "disturbance": {"noise": 2, "noise_step": 0.02}, "count": 600}
    study = scenario({"plant": plant, "controller": {"K": 0}}, 0.61, **keys)
    loops = ncs_sim.simulate(study).summary()["loops"]
    mean, error = mean_and_error([loop["final_state"][0] ** 2 for loop in loops])
    assert abs(mean + 0.2 * math.expm1(-6.1)) < 3 * error


@pytest.mark.parametrize("dynamics", ["-x + w", "-x^3 + w"])
def test_the_noise_path_does_not_depend_on_when_the_loop_samples(dynamics):
    plant = {"states": "x", "disturbances": "w", "dynamics": dynamics}
    loop = {"plant": plant, "controller": {"K": 0}, "disturbance": {"noise": 1}}
    triggers = [every(0.1), every(0.03713), {"kind": "etc-delta", "delta": 0.1}]
    ends = [run(loop, 1, trigger=trigger).states[0, -1] for trigger in triggers]
    assert abs(ends[0]) > 0.01
    assert ends == pytest.approx([ends[0]] * 3, rel=1e-7)


def test_measurement_noise_has_the_stated_deviation():
    # With u = −y/h the next state is minus the last noise.
    loop = run(INTEGRATOR, 2000, trigger=every(1), sensor={"noise": 0.3})
    mean, error = mean_and_error(np.interp(loop.sample_times[1:], loop.time, loop.states[0]) ** 2)
    assert abs(mean - 0.09) < 3 * error


def test_a_fast_clock_samples_more_often():
    loop = run(INTEGRATOR, 10, trigger=every(0.1), sensor={"drift": "25 %"})
    assert np.diff(loop.sample_times) == pytest.approx(0.08)


RAMP = {**with_plant(INTEGRATOR, x0=0), "controller": {"K": 0}, "disturbance": {"signal": 1}}


@pytest.mark.parametrize("check_period", [None, 0.01])
@pytest.mark.parametrize(
    ("knows", "times"), [("sent", [0, 1, 2, 3]), ("acknowledged", [0, 1, 1.1, 2.1, 3.1])]
)
def test_what_a_sensor_knows_after_a_loss(knows, times, check_period):
    network = {"kind": "link", "delay": 0.1, "outages": [[1.01, 1.02]]}
    trigger = {"kind": "etc-delta", "delta": 1, "check_period": check_period}
    keys = {"network": network, "trigger": trigger, "route": "sensor", "sensor": {"knows": knows}}
    assert run(RAMP, 3.5, **keys).sample_times == pytest.approx(times, abs=1e-9)


def test_nodes_send_only_their_own_signals():
    plant = {"A": np.zeros((2, 2)), "B": np.eye(2), "x0": [1, 2]}
    keys = {"trigger": every(0.5), "controller": {"K": np.eye(2)}}
    for protocol, end in (("round-robin", [0.5, 2]), ("try-once-discard", [1, 1])):
        study = scenario({"plant": plant}, 0.5, sensor={"protocol": protocol}, **keys)
        result = ncs_sim.simulate(study)
        assert result.loops["loop"].states[:, -1] == pytest.approx(end)
        assert result.packets["bytes"].tolist() == [4, 8]


@pytest.mark.parametrize("dynamics", ["-x + w", "-x^3 + w"])
def test_nor_on_the_controller_or_a_window_off_the_grid(dynamics):
    plant = {"states": "x", "disturbances": "w", "dynamics": dynamics}
    loop = {"plant": plant, "disturbance": {"noise": 1, "start": 0.0333, "stop": 0.7777}}
    inert = {"states": "c", "dynamics": "-1000*c + x", "law": "0*c"}
    ends = [
        run(loop, 1, trigger=every(period), controller=controller).states[0, -1]
        for period, controller in [(0.1, {"K": 0}), (0.0317, {"K": 0}), (0.1, inert)]
    ]
    assert ends == pytest.approx([ends[0]] * 3, rel=1e-7)


@pytest.mark.parametrize("dynamics", ["w", "w - 1e-9*x^3"])
def test_a_burst_of_noise_shorter_than_a_cell_has_its_full_variance(dynamics):
    plant = {"states": "x", "disturbances": "w", "dynamics": dynamics}
    noise = {"noise": 1, "start": 0.0002, "stop": 0.0005}
    loop = {"plant": plant, "controller": {"K": 0}, "disturbance": noise, "count": 500}
    loops = ncs_sim.simulate(scenario(loop, 0.01, trigger=every(1))).summary()["loops"]
    mean, error = mean_and_error([loop["final_state"][0] ** 2 for loop in loops])
    assert abs(mean - 0.0003) < 3 * error


@pytest.mark.parametrize("check_period", [None, 0.125])
def test_a_rule_reads_the_drifting_clock(check_period):
    trigger = {"kind": "etc-rule", "rule": "elapsed >= 0.5", "check_period": check_period}
    loop = run(INTEGRATOR, 1, trigger=trigger, sensor={"drift": 0.25})
    assert loop.sample_times == pytest.approx([0, 0.4, 0.8])


@pytest.mark.parametrize("noise", [None, 1])
def test_cost_and_noise_do_not_depend_on_the_states_units(noise):
    A, Q = np.array([[-1, 2, 0], [0, -2, 1], [-1, 0, -3]]), np.eye(3) + 0.5

    def cost(units, period):
        T, back = np.diag(units), np.diag(1 / np.array(units))
        plant = {"A": T @ A @ back, "B": [0, 0, 0], "E": T @ [1, 0.5, -1], "x0": T @ [1, 1, 1]}
        keys = {"cost": {"Q": back @ Q @ back}, "disturbance": {"noise": noise, "noise_step": 0.5}}
        loop = run({"plant": plant, "controller": {"law": 0}}, 3, trigger=every(period), **keys)
        return loop.summary()["cost"], *(back @ loop.states[:, -1])

    assert cost([1, 1e-6, 1e4], 1) == pytest.approx(cost([1, 1, 1], 1), rel=1e-6)
    assert cost([1, 1e-6, 1e4], 0.13)[1:] == pytest.approx(cost([1, 1, 1], 1)[1:], rel=1e-6)
