"""The simulation rules of docs/rules.md."""

import gc
import json
import math

import numpy as np
import pytest
from builders import ARM, INTEGRATOR, TABUADA, every, run, scenario, with_plant

import ncs_sim
from ncs_sim import ScenarioError

SLOW_LINK = {"kind": "link", "delay": 0.1}


def test_a_period_of_ten_milliseconds_gives_exactly_100000_samples():
    study = scenario(INTEGRATOR, 1000, trigger=every(0.01))
    (loop,) = ncs_sim.simulate(study, summary_only=True).summary()["loops"]
    assert loop["samples"] == 100_000
    assert loop["interval"] == {"min": 0.01, "mean": 0.01, "max": 0.01}


def test_the_run_is_half_open_and_starts_at_the_offset_with_no_input():
    loop = run(INTEGRATOR, 1.3, trigger=every(0.5), offset=0.3)
    assert loop.sample_times.tolist() == [0.3, 0.8]
    assert not loop.inputs[0, loop.time < 0.3].any()
    assert loop.summary()["final_state"] == pytest.approx([0.25])


def test_copies_can_be_staggered():
    study = scenario(INTEGRATOR, 1, trigger=every(1), count=3, offset=0.1, offset_step=0.2)
    loops = ncs_sim.simulate(study).loops
    assert {name: loop.sample_times[0] for name, loop in loops.items()} == {
        "loop-1": 0.1,
        "loop-2": 0.3,
        "loop-3": 0.5,
    }


def test_a_loop_that_never_samples_has_no_metrics():
    with pytest.warns(ncs_sim.ScenarioWarning, match="never samples"):
        loop = run(INTEGRATOR, 1, trigger=every(1), offset=2).summary()
    assert (loop["samples"], loop["cost"], loop["interval"]["mean"]) == (0, pytest.approx(1), None)
    assert loop["delay"]["max"] is loop["age"]["mean"] is None


@pytest.mark.parametrize(("route", "legs"), [("both", 2), ("sensor", 1), ("actuator", 1)])
def test_each_route_crosses_the_network_its_number_of_times(route, legs):
    keys = {"trigger": every(1), "route": route, "compute_time": 0.05}
    result = ncs_sim.simulate(scenario(INTEGRATOR, 1, network=SLOW_LINK, **keys))
    loop, delay = result.summary()["loops"][0], 0.1 * legs + 0.05
    assert len(result.packets) == legs
    assert loop["delay"]["max"] == pytest.approx(delay)
    assert loop["final_state"] == pytest.approx([delay])


def test_a_controller_at_the_actuator_acts_continuously():
    # ŷ = 1 throughout, so c = t and u = −t, against a held u = 0 on the other routes.
    controller = {"states": "c", "dynamics": "x", "law": "-c"}
    keys = {"trigger": every(5), "controller": controller}
    assert run(INTEGRATOR, 1, route="sensor", **keys).states[:, -1] == pytest.approx([0.5, 1])
    assert run(INTEGRATOR, 1, route="both", **keys).states[:, -1] == pytest.approx([1, 1])


def test_an_immediate_reply_joins_the_arbitration_of_its_instant():
    frame = 95 / 125_000
    rival = {"name": "rival", "period": 1, "offset": frame / 2, "bytes": 4, "id": 0x50}
    network = {"kind": "can", "bit_rate": 125_000}
    study = scenario(INTEGRATOR, 1, network=network, traffic=[rival], trigger=every(1), id=1)
    order = ncs_sim.simulate(study).packets.sort_values("started")["flow"].tolist()
    assert order == ["loop/sensor", "loop/control", "rival"]


def test_an_input_that_arrives_with_a_sample_is_applied_first():
    loop = run(INTEGRATOR, 1, network={"kind": "link", "delay": 0.05}, trigger=every(0.1))
    assert loop.summary()["age"]["max"] == pytest.approx(0.2)
    assert loop.actuation_times[:-1] == pytest.approx(loop.sample_times[1:])


@pytest.mark.parametrize("route", ["both", "sensor", "actuator"])
def test_an_overtaken_packet_never_acts(route):
    network = {"kind": "link", "jitter": 0.05}
    loop = run(INTEGRATOR, 3, network=network, trigger=every(0.01), route=route)
    acted = loop.actuation_times[~np.isnan(loop.actuation_times)]
    assert 50 < len(acted) < 250
    assert np.all(np.diff(acted) > 0)


def test_age_of_information_is_a_sawtooth():
    loop = run(INTEGRATOR, 10.2, network=SLOW_LINK, trigger=every(0.5)).summary()
    assert loop["age"] == pytest.approx({"mean": 0.2 + 0.25, "max": 0.2 + 0.5})


@pytest.mark.parametrize(("on_loss", "end"), [("hold", 0.9 - 0.18), ("zero", 0.9 - 0.09)])
@pytest.mark.parametrize("route", ["both", "actuator"])
def test_after_a_loss_the_input_is_held_or_zeroed(on_loss, end, route):
    network = {"kind": "ideal", "outages": [[0.15, 0.25]]}
    loop = run(INTEGRATOR, 0.3, network=network, trigger=every(0.1), on_loss=on_loss, route=route)
    assert loop.summary()["lost"] == 1
    assert loop.summary()["final_state"] == pytest.approx([end])


def lucky(seed=5, others=(), trigger=None):
    loop = {**ARM, "trigger": trigger or every(0.05), "sensor": {"noise": 0.01}}
    study = ncs_sim.Scenario(
        duration=2,
        network={"kind": "link", "loss": 0.2, "jitter": 0.01},
        loops=[*others, loop],
        traffic=[{"name": "noise", "kind": "poisson", "rate": 100}],
    )
    return ncs_sim.simulate(study, seed).summary()


def test_one_seed_gives_identical_output():
    assert json.dumps(lucky()) == json.dumps(lucky())
    assert lucky()["loops"] != lucky(seed=6)["loops"]


def test_adding_a_loop_or_changing_a_trigger_leaves_other_draws_alone():
    alone, joined = lucky(), lucky(others=[{**TABUADA, "trigger": every(0.02)}])
    assert joined["loops"][1] == alone["loops"][0]
    assert joined["traffic"] == alone["traffic"] == lucky(trigger=every(0.07))["traffic"]


@pytest.mark.parametrize(
    ("dynamics", "time", "reason"),
    [
        ("x", math.log(1e9), "divergence_limit"),
        ("x^2", 1, "divergence_limit"),
        ("exp(x)", math.exp(-1), "undefined|too fast"),
        ("-1 + 0.001*0*u - 1e-12*sqrt(x)", 1, "undefined"),
        ("-1/x", 0.5, "undefined|too fast"),
    ],
)
@pytest.mark.parametrize("trigger", [every(0.3), {"kind": "etc-delta", "delta": 1e20}])
def test_a_loop_that_cannot_go_on_stops_and_the_others_continue(dynamics, time, reason, trigger):
    plant = {"states": "x", "dynamics": dynamics, "x0": 1}
    bad = {"name": "bad", "plant": plant, "controller": {"K": 0}, "trigger": trigger}
    study = ncs_sim.Scenario(duration=30, loops=[bad, {**INTEGRATOR, "trigger": every(0.5)}])
    result = ncs_sim.simulate(study)
    stopped, healthy = json.loads(json.dumps(result.summary(), allow_nan=False))["loops"]
    assert (stopped["status"], stopped["cost"]) == ("diverged", None)
    assert any(word in stopped["reason"] for word in reason.split("|"))
    assert stopped["stop_time"] == pytest.approx(time, rel=0.02)
    assert result.loops["bad"].time[-1] == stopped["stop_time"]
    assert np.isfinite(result.loops["bad"].states).all()
    assert (healthy["status"], healthy["samples"]) == ("ok", 60)


def test_an_undefined_law_stops_the_loop_when_it_is_evaluated():
    loop = run(INTEGRATOR, 5, trigger=every(0.75), controller={"law": "-2 + 0.001*sqrt(x)"})
    assert (loop.summary()["status"], loop.summary()["stop_time"]) == ("diverged", 0.75)
    assert "law" in loop.summary()["reason"]


def test_dry_friction_ends_in_a_result_or_a_named_status():
    plant = {"states": "x", "dynamics": "-sign(x)", "x0": 1}
    loop = run({"plant": plant, "controller": {"K": 0}}, 100, trigger=every(0.5)).summary()
    assert loop["status"] == "zeno" and "smooth" in loop["reason"]
    assert loop["stop_time"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"trigger": every("1 ns")}, "loops.loop.trigger.period"),
        ({"trigger": {"kind": "etc-delta", "check_period": "1 ns"}}, "check_period"),
        ({"trigger": every(1), "disturbance": {"noise": 1, "noise_step": "1 ns"}}, "noise_step"),
        ({"trigger": every(1), "traffic": [{"name": "t", "period": "1 ns"}]}, "traffic"),
        ({"trigger": {"kind": "stc-lipschitz", "delta": 1e-9}, "top": {"max_events": 999}}, "999"),
    ],
)
def test_too_many_events_are_refused_with_the_way_to_raise_the_limit(keys, cause):
    loop = with_plant(INTEGRATOR, x0=1e-4)
    with pytest.raises(ScenarioError, match=f"{cause}.*raise max_events"):
        run(loop, 100, **keys)
    assert gc.isenabled()


def test_a_summary_only_result_says_what_it_lacks():
    result = ncs_sim.simulate(scenario(INTEGRATOR, 1, trigger=every(0.1)), summary_only=True)
    with pytest.raises(ScenarioError, match="summary_only"):
        result.loops["loop"].states  # noqa: B018


@pytest.mark.parametrize("seed", [-1, 1.5, "x"])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(ScenarioError, match=r"^seed"):
        ncs_sim.simulate("tabuada", seed)


def test_a_period_that_is_no_whole_number_of_ticks_does_not_drift():
    assert run(INTEGRATOR, 10, trigger=every(1 / 30)).summary()["samples"] == 300
    trigger = {"kind": "etc-delta", "delta": 1e-9, "check_period": 1 / 300, "min_interval": 0.01}
    assert run(INTEGRATOR, 1, trigger=trigger).summary()["interval"]["max"] == 0.01


@pytest.mark.filterwarnings("error")
def test_a_cost_that_overflows_is_a_named_status():
    loop = run(with_plant(INTEGRATOR, x0=1e200), 1, trigger=every(0.1)).summary()
    assert (loop["status"], loop["cost"]) == ("diverged", None) and "overflow" in loop["reason"]


def test_a_stable_plant_that_needs_too_many_steps_is_refused_and_not_called_diverged():
    plant = {"states": "x v", "dynamics": ["1e4*v", "-1e4*sin(x) + u"], "x0": [1, 0]}
    with pytest.raises(ScenarioError, match=r"needs steps of .*raise max_events"):
        run({"plant": plant, "controller": {"law": 0}}, 1e5, trigger=every(1e4))


def test_a_period_longer_than_the_run_gets_a_warning():
    with pytest.warns(
        ncs_sim.ScenarioWarning, match="period of 10 s is longer than the run of 1 s"
    ):
        run(INTEGRATOR, 1, trigger=every(10))


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_loop_that_settles_elsewhere_gets_a_warning(summary_only):
    study = scenario(INTEGRATOR, 20, trigger=every(0.1), controller={"law": "4 - x"}, count=2)
    with pytest.warns(ncs_sim.ScenarioWarning, match="settles at x = 4, away from the 0") as seen:
        result = ncs_sim.simulate(study, summary_only=summary_only)
    assert len(seen) == len(result.warnings) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("duration", "keys"),
    [
        (20, {}),
        (0.01, {"trigger": every(0.001)}),
        (20, {"disturbance": {"signal": 1}}),
        (20, {"reference": {"signal": 3}}),
        (20, {"controller": {"K": 20}}),
    ],
)
def test_a_loop_that_is_where_it_should_be_or_still_moves_gets_no_warning(duration, keys):
    assert run(INTEGRATOR, duration, **{"trigger": every(0.1), **keys}).summary()["status"] == "ok"
