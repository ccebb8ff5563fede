"""What the engine takes from a loop's certificate."""

import numpy as np
import pytest
from builders import ARM, every, run, scenario

import ncs_sim
from ncs_sim import ScenarioError


def test_the_summary_names_the_family_and_marks_a_swap_to_the_delay_free_rule():
    def guarantee(delay, **keys):
        keys = {"trigger": "stc-fir", "certificate": {"method": "best"}, **keys}
        found = run(ARM, 1, network={"kind": "link", "delay": delay}, **keys).summary()["guarantee"]
        return found["family"], found["delay_free"]

    assert guarantee(0.005) == ("hybrid", False)
    with pytest.warns(ncs_sim.ScenarioWarning, match="delay-free"):
        assert guarantee(0.1) == ("hybrid", True)
    assert guarantee(0.1, trigger=every(0.5), certificate=None) == (None, False)


OBSERVED = {
    "plant": {"A": [[0, 1], [0, -1]], "B": [0, 1], "C": [1, 0], "x0": [1, -2]},
    "sensor": {"observer": {"poles": [-4, -5]}},
    "trigger": "stc-fir",
}


def test_a_law_of_the_state_gets_the_observers_estimate_and_not_the_truth():
    loop = run(OBSERVED, 8, controller={"K": [2, 1]})
    at_samples = np.searchsorted(loop.time, loop.sample_times)
    errors = loop.inputs[0, at_samples] + [2, 1] @ loop.states[:, at_samples]
    assert abs(errors[0]) > 0.1 and abs(errors[-1]) < 1e-3
    assert loop.summary()["guarantee"]["status"] == "certified"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"trigger": every(0.1)}, "only a dynamic trigger"),
        ({"plant": {"A": [[0, 1], [0, -1]], "B": [0, 1]}}, "no outputs"),
        ({"sensor": {"observer": {"poles": [-1]}}}, "1 poles for 2 states"),
    ],
)
def test_an_observer_that_does_not_fit_is_refused(keys, message):
    with pytest.raises(ScenarioError, match=rf"sensor\.observer.*{message}"):
        scenario(OBSERVED, 1, controller={"K": [2, 1]}, **keys)
