import math

import numpy as np
import pytest
from builders import (
    ARM,
    INTEGRATOR,
    TABUADA,
    TABUADA_A,
    TABUADA_B,
    TABUADA_K,
    every,
    run,
    scenario,
    with_plant,
)
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ncs_sim
from ncs_sim.network.kinds import NETWORKS

RELATIVE = {"kind": "etc-relative", "sigma": 0.05}
KINDS = ["etc-relative", "etc-delta", "etc-dynamic", "etc-rule"]
# Linear in effect, but it takes the path of a nonlinear plant.
TYPED = {"states": "a b", "dynamics": ["b", "-2*max(a, a) + 3*b + u"]}
RAMP = {**with_plant(INTEGRATOR, x0=0), "controller": {"K": 0}, "disturbance": {"signal": 1}}


@pytest.mark.parametrize("scale", [1, 1e-9, 1e4])
@pytest.mark.parametrize("plant", [TABUADA["plant"], TYPED])
def test_tabuadas_plant_at_any_scale(scale, plant):
    loop = run(TABUADA, 10, plant={**plant, "x0": [scale, 0]}, trigger=RELATIVE)
    assert len(loop.sample_times) == 220
    assert loop.sample_times[1] == pytest.approx(0.0466123975, abs=1e-10)
    assert math.hypot(*loop.states[:, -1]) / scale == pytest.approx(0.00337092041, rel=1e-6)


def test_each_event_of_a_linear_plant_is_found_to_a_tick():
    def margin(span, start):
        flow = np.block([[A, -np.outer(TABUADA_B, TABUADA_K)], [np.zeros((2, 4))]])
        x = expm(flow * span)[:2] @ np.tile(start, 2)
        return math.dist(x, start) - 0.05 * math.hypot(*x)

    A, loop = np.array(TABUADA_A), run(TABUADA, 10, trigger=RELATIVE)
    starts = loop.states[:, np.searchsorted(loop.time, loop.sample_times[:-1])].T
    for span, start in zip(np.diff(loop.sample_times), starts, strict=True):
        # A sample is taken at the first tick after its event.
        assert margin(span - 2e-12, start) < 0 < margin(span + 1e-12, start)


def test_tabuadas_plant_checked_each_millisecond():
    times = run(TABUADA, 10, trigger={**RELATIVE, "check_period": "1 ms"}).sample_times
    assert len(times) == 218
    assert times * 1000 == pytest.approx(np.round(times * 1000), abs=1e-9)


def events_by_scipy(rates, law, x, duration, decay=None, theta=None, delay=0.0):
    """Sampling times of the relative rule, or of Girard's on top of it."""
    t, z, u, times, pending = 0.0, np.array([*x, 0.0]), 0.0, [0.0], [(delay, law(x))]
    sent = z[:-1]

    def g(z):
        return 0.05**2 * z[:-1] @ z[:-1] - (sent - z[:-1]) @ (sent - z[:-1])

    def fires(t, z):
        return g(z) if decay is None else z[-1] + theta * g(z)

    fires.terminal, fires.direction = True, -1
    while t < duration:
        if pending and pending[0][0] <= t:
            u = pending.pop(0)[1]
        found = solve_ivp(
            lambda t, z, u=u: [*rates(z[:-1], u), g(z) - (decay or 0) * z[-1]],
            *((t, min([duration] + [when for when, _ in pending])), z, "DOP853"),
            events=fires,
            rtol=1e-12,
            atol=1e-16,
            max_step=0.02,
        )
        t, z = found.t[-1], found.y[:, -1]
        if found.status == 1:
            sent = z[:-1]
            times.append(t)
            pending.append((t + delay, law(sent)))
    return times


@pytest.mark.parametrize("delay", [0, 0.013, 0.09])
@pytest.mark.parametrize("memory", [{}, {"decay": 2, "theta": 0.3}])
def test_events_agree_with_scipy_while_packets_change_the_input(delay, memory):
    trigger = {"kind": "etc-dynamic" if memory else "etc-relative", "sigma": 0.05, **memory}
    keys = {"trigger": trigger, "network": {"kind": "link", "delay": delay}, "route": "sensor"}
    arm = events_by_scipy(
        lambda x, u: (x[1], -4.905 * math.sin(x[0]) + 2 * u),
        lambda x: (4.905 * math.sin(x[0]) - x[0] - x[1]) / 2,
        *([0.5, 0.5], 1.5),
        **memory,
        delay=delay,
    )
    linear = events_by_scipy(
        lambda x, u: TABUADA_A @ x + TABUADA_B[:, 0] * u,
        lambda x: -np.dot(TABUADA_K[0], x),
        *([1, 0], 1.5),
        **memory,
        delay=delay,
    )
    assert run(ARM, 1.5, **keys).sample_times == pytest.approx(arm, abs=1e-6)
    assert run(TABUADA, 1.5, **keys).sample_times == pytest.approx(linear, abs=1e-8)


@pytest.mark.parametrize("loop", [TABUADA, ARM])
@pytest.mark.parametrize("keys", [{}, {"theta": 0}, {"check_period": 0.002}])
def test_dynamic_etc_samples_less_than_its_static_rule(loop, keys):
    timing = {key: value for key, value in keys.items() if key != "theta"}
    static = run(loop, 10, trigger={**RELATIVE, **timing})
    dynamic = run(loop, 10, trigger={**RELATIVE, **keys, "kind": "etc-dynamic"})
    assert len(dynamic.sample_times) < 0.8 * len(static.sample_times)
    assert math.hypot(*dynamic.states[:, -1]) < 0.02


@pytest.mark.parametrize("spring", ["-p", "-max(p, p)"])
def test_a_short_excursion_inside_one_step_is_found(spring):
    # p = sin t stays above the threshold for 0.9 ms.
    plant = {"states": "p v", "dynamics": ["v", spring], "x0": [0, 1]}
    trigger = {"kind": "etc-rule", "rule": "p - p_hat > 1 - 1e-7"}
    loop = run({"plant": plant, "controller": {"law": 0}}, 3, trigger=trigger)
    assert loop.sample_times[1:] == pytest.approx([math.asin(1 - 1e-7)], abs=2e-5)


def test_an_event_on_a_step_boundary_fires_once():
    disturbance = {"signal": "1 + 0*floor(4*t)", "stop": 2}
    loop = run(RAMP, 3, trigger={"kind": "etc-delta", "delta": 0.5}, disturbance=disturbance)
    assert loop.sample_times == pytest.approx([0, 0.5, 1, 1.5, 2], abs=1e-11)


@pytest.mark.parametrize("loop", [ARM, TABUADA])
@pytest.mark.parametrize("rule", ["0 > 1", "norm_e > 1e9"])
def test_a_rule_that_never_fires_changes_nothing(loop, rule):
    watched = run(loop, 5, trigger={"kind": "etc-rule", "rule": rule}).summary()
    plain = run(loop, 5, trigger=every(100)).summary()
    assert watched == {**plain, "trigger": "etc-rule", "guarantee": watched["guarantee"]}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("check_period", [None, 0.1])
def test_nothing_fires_at_the_equilibrium(kind, check_period):
    trigger = {"kind": kind, "check_period": check_period}
    for loop in (with_plant(ARM, x0=[0, 0]), with_plant(TABUADA, x0=[0, 0])):
        assert run(loop, 100, trigger=trigger).sample_times.tolist() == [0]


@pytest.mark.parametrize("kind", ["etc-relative", "etc-dynamic"])
@pytest.mark.parametrize(("drift", "rest"), [("sin(x)", math.pi), ("0", 300), ("1e5 - x", 1e5)])
def test_rounding_at_an_equilibrium_elsewhere_neither_fires_nor_stalls(kind, drift, rest):
    plant = {"states": "x", "dynamics": f"{drift} + u", "x0": rest - 0.1, "equilibrium": rest}
    keys = {"trigger": {"kind": kind, "sigma": 0.2}, "top": {"max_events": 10_000}}
    loop = run({"plant": plant, "controller": {"law": f"{rest} - x"}}, 300, **keys)
    assert loop.states[0, -1] == pytest.approx(rest, rel=1e-8)
    # An integrator creeps on under the least input, so it needs a sample now and then.
    assert np.sum(loop.sample_times > 50) < (300 if drift == "0" else 10)


@pytest.mark.parametrize(
    ("keys", "time"),
    [
        # The disturbance drives x through zero, where |e| ≥ σ|x| holds ever sooner.
        ({"trigger": RELATIVE, "disturbance": {"signal": -1}, "controller": {"K": 0}}, 1),
        ({"trigger": {"kind": "etc-rule", "rule": "t > 2"}}, 2),
        ({"trigger": {"kind": "etc-rule", "rule": "elapsed > (3 - t)/1000"}}, 3),
    ],
)
def test_infinitely_fast_firing_ends_as_zeno(keys, time):
    loop = run(INTEGRATOR, 10, **keys).summary()
    assert loop["status"] == "zeno"
    assert loop["stop_time"] == pytest.approx(time, abs=2e-3)
    cured = run(INTEGRATOR, 10, **{**keys, "trigger": {**keys["trigger"], "min_interval": 0.05}})
    assert cured.summary()["status"] == "ok"
    assert cured.summary()["interval"]["min"] == 0.05


@pytest.mark.parametrize("check_period", [None, 0.001])
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_keep_within_their_limits(kind, check_period):
    limits = {"min_interval": 0.06, "max_interval": 0.0705, "check_period": check_period}
    interval = run(ARM, 4, trigger={"kind": kind, **limits}).summary()["interval"]
    assert 0.06 <= interval["min"] <= interval["max"] <= 0.0705


def test_a_typed_rule_matches_the_built_in_one():
    typed = {"kind": "etc-rule", "rule": "(q - q_hat)^2 + (v - v_hat)^2 >= 0.05^2*(q^2 + v^2)"}
    expected = run(ARM, 5, trigger=RELATIVE).sample_times
    assert run(ARM, 5, trigger=typed).sample_times == pytest.approx(expected, abs=1e-9)


def test_an_undefined_rule_stops_the_loop():
    loop = run(RAMP, 3, trigger={"kind": "etc-rule", "rule": "sqrt(1 - x) > 5"}).summary()
    assert (loop["status"], loop["stop_time"]) == ("diverged", pytest.approx(1))


@pytest.mark.parametrize(
    "network",
    [
        cls.model_fields["kind"].default
        for cls in NETWORKS
        if cls.model_fields["kind"].default not in ("trace", "tsch")
    ],
)
def test_each_default_settles_the_arm_on_every_channel(network):
    loops = [{**ARM, "name": kind, "trigger": kind} for kind in KINDS]
    summary = ncs_sim.simulate(ncs_sim.Scenario(duration=8, network=network, loops=loops)).summary()
    for loop in summary["loops"]:
        assert loop["status"] == "ok" and loop["samples"] < 400
        assert math.hypot(*loop["final_state"]) < 0.1


def test_output_feedback_with_nodes_under_an_event_trigger():
    settings = {"loops.*.trigger": {"kind": "etc-delta", "delta": 0.01}}
    loop = ncs_sim.simulate(ncs_sim.load("batch-reactor", settings)).loops["reactor"]
    assert loop.summary()["status"] == "ok"
    assert np.abs(loop.outputs[:, -1]).max() < 0.02


def test_a_users_margin_is_watched_like_a_built_in_rule():
    class Relative:
        def margin(self, t, now, sent):
            return np.linalg.norm(now - sent) - 0.05 * np.linalg.norm(now)

    result = ncs_sim.simulate(scenario(TABUADA, 10, trigger=Relative()))
    assert result.summary()["loops"][0]["samples"] == 220
    assert result.summary()["loops"][0]["trigger"] == "Relative"


def test_an_unstable_loop_that_samples_ever_faster_says_how_to_cut_it_short():
    keys = {"controller": {"K": -1}, "divergence_limit": 220}
    with pytest.warns(ncs_sim.ScenarioWarning, match="ever faster.*divergence_limit"):
        loop = run(INTEGRATOR, 10, trigger={"kind": "stc-lipschitz", "delta": 0.01}, **keys)
    assert loop.summary()["status"] == "diverged"


@pytest.mark.parametrize("duration", [100, 150, 5000])
def test_a_long_quiet_phase_hides_no_later_event(duration):
    loop = {"plant": {"A": -1, "B": 1, "E": 1}, "controller": {"K": 1}}

    def first_events(start, duration):
        keys = {"disturbance": {"signal": "sin(2*pi*t)", "start": start, "stop": start + 20}}
        trigger = {"kind": "etc-delta", "delta": 0.25}
        return run(loop, duration, trigger=trigger, **keys).sample_times[1:3] - start

    assert first_events(50, duration) == pytest.approx(first_events(0, 2), abs=1e-9)


@pytest.mark.parametrize("loop", [with_plant(ARM, x0=[0, 0]), with_plant(TABUADA, x0=[0, 0])])
def test_a_quick_rule_is_followed_on_a_plant_at_rest(loop):
    trigger = {"kind": "etc-rule", "rule": "mod(t, 1) < 0.1", "min_interval": 0.6}
    assert run(loop, 100, trigger=trigger).sample_times == pytest.approx(range(100), abs=1e-7)
    slowly = {"kind": "etc-rule", "rule": "t*sin(2*pi*t) > 200", "min_interval": 99}
    assert run(loop, 250, trigger=slowly).sample_times == pytest.approx([0, 200.2421], abs=1e-3)


def test_a_tie_fires_a_rule_that_is_not_strict_but_rest_does_not():
    stairs = {"kind": "etc-rule", "rule": "floor(x) - floor(x_hat) >= 1"}
    assert run(RAMP, 3.5, trigger=stairs).sample_times == pytest.approx([0, 1, 2, 3])
    timer = {"kind": "etc-rule", "rule": "elapsed >= 0.1", "check_period": 0.1}
    assert run(RAMP, 1, trigger=timer).summary()["samples"] == 10
    relative = {"kind": "etc-rule", "rule": "norm_e >= 0.1*norm_x"}
    assert run(with_plant(ARM, x0=[0, 0]), 5, trigger=relative).summary()["samples"] == 1


def test_a_rule_that_is_only_rounding_noise_is_refused_in_time():
    trigger = {"kind": "etc-rule", "rule": "(x + 1/3) - 1/3 - x > 3e-16"}
    with pytest.raises(ncs_sim.ScenarioError, match="max_events"):
        run(RAMP, 1, trigger=trigger, top={"max_events": 1000})


def test_a_typed_relative_rule_ignores_rounding_at_a_set_point_too():
    plant = {"states": "x", "dynamics": "300 - x + u", "x0": 301, "equilibrium": 300}
    loop = run({"plant": plant, "controller": {"K": 1}}, 100, trigger="etc-rule")
    assert 100 < len(loop.sample_times) < 450 and loop.sample_times[-1] < 20


def test_a_stiff_plant_at_rest_is_watched_in_long_strides():
    plant = {"states": "q v", "dynamics": ["v", "3000*(u - sin(q) - v)"], "x0": [1, 0]}
    keys = {"trigger": {"kind": "etc-delta", "delta": 0.1}, "top": {"max_events": 3000}}
    loop = run({"plant": plant, "controller": {"K": [1, 0.5]}}, 300, **keys)
    assert math.sin(loop.states[0, -1]) == pytest.approx(loop.inputs[0, -1], rel=1e-6)
