"""A dynamic trigger that sits at the controller."""

import numpy as np
import pytest
from builders import ARM, run, scenario

import ncs_sim
from ncs_sim import ScenarioError

LINK = {"kind": "link", "delay": 0.005}
PROOF = {"method": "best", "max_delay": 0.01}


def arm(at, duration=4, **network):
    trigger = {"kind": "stc-fir", "at": at}
    study = scenario(ARM, duration, trigger=trigger, certificate=PROOF, network=LINK | network)
    return ncs_sim.simulate(study)


def test_without_loss_it_samples_as_it_would_at_the_sensor():
    near, far = arm("sensor"), arm("controller")
    assert far.samples.equals(near.samples)
    assert far.summary()["loops"] == near.summary()["loops"]
    assert far.summary()["loops"][0]["guarantee"]["status"] == "certified"
    assert sorted(set(far.packets["bytes"])) == [8] != sorted(set(near.packets["bytes"]))


@pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")
@pytest.mark.parametrize("leg", [0.001, 0.008], ids=["sample", "command"])
def test_a_sensor_that_hears_nothing_wakes_at_the_fall_back(leg):
    times = arm("controller").loops["arm"].sample_times
    fallback = run(ARM, 1, trigger="stc-fallback", certificate=PROOF, network=LINK).sample_times[1]
    k = np.argmax(np.diff(times))
    assert times[k + 1] - times[k] > 1.5 * fallback
    lossy = arm("controller", outages=[[times[k] + leg, times[k] + leg + 0.001]]).loops["arm"]
    assert lossy.summary()["lost"] == 1
    assert lossy.sample_times[: k + 2] == pytest.approx([*times[: k + 1], times[k] + fallback])
    assert lossy.sample_times[k + 2] - lossy.sample_times[k + 1] > 1.2 * fallback


@pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")
def test_a_wake_up_that_comes_after_the_timer_is_ignored():
    intervals = np.diff(arm("controller", 2, delay=0.15).loops["arm"].sample_times)
    assert intervals == pytest.approx([intervals[0]] * len(intervals)) and intervals[0] < 0.3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"route": "sensor"}, "route"), ({"network": {"kind": "can", "reservation": True}}, "books")],
)
def test_it_needs_a_command_to_travel_with_and_no_booking(keys, cause):
    with pytest.raises(ScenarioError, match=rf"loops\.arm\.trigger\.at: .*{cause}"):
        run(ARM, 1, trigger={"kind": "stc-fir", "at": "controller"}, **keys)
