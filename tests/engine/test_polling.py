"""Central schedulers."""

import math

import numpy as np
import pytest
from builders import INTEGRATOR, every, with_plant

import ncs_sim
from ncs_sim import ScenarioError, ScenarioWarning


def polled(policy, starts=(1, 2, 3), duration=0.9, network="ideal", **scheduler):
    loops = [
        {**with_plant(INTEGRATOR, x0=x0), "name": name, "trigger": "polled"}
        for name, x0 in zip("abcdef", starts, strict=False)
    ]
    scheduler = {"period": 0.1, "policy": policy, **scheduler}
    study = ncs_sim.Scenario(duration=duration, network=network, scheduler=scheduler, loops=loops)
    return ncs_sim.simulate(study)


def order(result):
    return "".join(result.samples.sort_values("time")["loop"])


def test_round_robin_is_staggered_periodic_sampling():
    staggered = {**INTEGRATOR, "trigger": every(0.3), "count": 3, "offset_step": 0.1}
    periodic = ncs_sim.simulate(ncs_sim.Scenario(duration=0.9, loops=[staggered])).summary()
    summary = polled("round-robin", starts=(1, 1, 1)).summary()
    assert summary["scheduler"] == {"policy": "round-robin", "polls": 9}
    for ours, theirs in zip(summary["loops"], periodic["loops"], strict=True):
        assert all(ours[key] == theirs[key] for key in ("cost", "age", "final_state"))


def test_after_a_loss_maximum_age_asks_again_and_round_robin_does_not():
    network = {"kind": "ideal", "outages": [[0.39, 0.41]]}
    assert order(polled("max-age", network=network)) == "abcabbcab"
    assert order(polled("round-robin", network=network)) == "abcabcabc"


def test_maximum_error_follows_an_independent_recursion():
    x, held, expected = np.array([1.0, -2.5, 4.0]), np.zeros(3), ""
    for _ in range(20):
        k = np.argmax(np.abs(x - held))
        held[k], expected = x[k], expected + "abc"[k]
        x = x - 0.1 * held
    result = polled("max-error", starts=(1, -2.5, 4), duration=2)
    assert order(result) == expected
    assert [loop["final_state"][0] for loop in result.summary()["loops"]] == pytest.approx(x)


def test_polls_can_travel_and_be_lost():
    network = {"kind": "link", "delay": 0.01, "outages": [[0.1, 0.105]]}
    result = polled("round-robin", network=network, poll_bytes=1, duration=0.3)
    assert result.samples["time"].tolist() == pytest.approx([0.01, 0.21])
    assert [loop["lost"] for loop in result.summary()["loops"]] == [0, 1, 0]
    assert sum(result.packets["flow"].astype(str).str.endswith("/poll")) == 3


@pytest.mark.parametrize("answer", [lambda loops: loops[1], lambda _: "b", lambda _: np.int64(1)])
def test_an_own_policy_sees_every_loop(answer):
    seen = []

    class Second:
        def choose(self, time, loops):
            seen.append([(v.name, v.age, v.state[0], v.last_sample[0], v.error) for v in loops])
            return answer(loops) if time < 0.15 else None

    assert order(polled(Second(), starts=(1, 2), duration=0.3)) == "bb"
    assert seen[1][0] == ("a", math.inf, 1, 0, 1)
    assert seen[1][1][1:] == pytest.approx((0.1, 1.8, 2, 0.2))


def test_a_loop_that_has_stopped_gives_its_turns_to_the_others():
    wild = {"name": "wild", "plant": {"A": 100, "B": 0, "x0": 1}, "controller": {"K": 0}}
    loops = [{**loop, "trigger": "polled"} for loop in (wild, INTEGRATOR)]
    for policy in ("max-age", "max-error"):
        scheduler = {"period": 0.1, "policy": policy}
        result = ncs_sim.simulate(ncs_sim.Scenario(duration=2, scheduler=scheduler, loops=loops))
        assert result.loops["wild"].summary()["status"] == "diverged"
        assert np.diff(result.loops["loop"].sample_times[-10:]) == pytest.approx([0.1] * 9)


def test_mistakes_are_named():
    class Lost:
        def choose(self, time, loops):
            return "z"

    with pytest.raises(ScenarioError, match=r"scheduler\.policy: Lost\.choose returned 'z'"):
        polled(Lost())
    with pytest.raises(ScenarioError, match=r"scheduler\.policy.*did you mean 'max-age'"):
        polled("maxage")
    with pytest.raises(ScenarioError, match=r"loops\.loop\.trigger.*add a \[scheduler\]"):
        ncs_sim.Scenario(duration=1, loops=[{**INTEGRATOR, "trigger": "polled"}])
    with pytest.raises(ScenarioError, match=r"scheduler\.period.*max_events"):
        polled("max-age", period="1 ns")
    idle = {"scheduler": {"period": 0.1}, "loops": [{**INTEGRATOR, "trigger": every(0.1)}]}
    with pytest.warns(ScenarioWarning, match="nothing to poll"):
        ncs_sim.simulate(ncs_sim.Scenario(duration=1, **idle))


def test_a_loop_is_not_polled_before_its_offset():
    loops = [{**INTEGRATOR, "trigger": "polled", "count": 2, "offset_step": 0.25}]
    result = ncs_sim.simulate(
        ncs_sim.Scenario(duration=0.6, scheduler={"period": 0.1}, loops=loops)
    )
    assert result.loops["loop-2"].sample_times.tolist() == [0.3, 0.5]
