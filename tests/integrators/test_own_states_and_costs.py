"""What is integrated beside the plant: a trigger's own state, and the costs of further loops."""

import numpy as np
import pytest
from builders import ARM, every, run

import ncs_sim

# Too large for the generated look, so its events go through the general search.
CHAIN = {
    "plant": {"A": np.eye(8, k=1) - np.eye(8), "B": np.ones((8, 1)), "x0": np.ones(8)},
    "controller": {"K": np.full((1, 8), 0.2)},
}


class Girard:
    state0 = 0.0

    def __init__(self, check_period):
        self.check_period = check_period

    def spare(self, now, sent):
        return 0.05**2 * now @ now - (now - sent) @ (now - sent)

    def rate(self, t, now, sent, state):
        return self.spare(now, sent) - 2 * state

    def margin(self, t, now, sent, state):
        return -state[0] - 0.3 * self.spare(now, sent)


@pytest.mark.parametrize(("loop", "check_period"), [(ARM, None), (CHAIN, None), (ARM, 0.002)])
def test_a_rate_that_depends_on_the_triggers_state_is_solved(loop, check_period):
    keys = {"network": {"kind": "link", "delay": 0.013}}
    built_in = {"kind": "etc-dynamic", "sigma": 0.05, "decay": 2, "theta": 0.3}
    expected = run(loop, 0.6, trigger={**built_in, "check_period": check_period}, **keys)
    own = run(loop, 0.6, trigger=Girard(check_period), **keys)
    assert len(own.sample_times) > 5
    assert own.sample_times == pytest.approx(expected.sample_times, abs=1e-9)


@pytest.mark.parametrize(
    ("second", "noise"),
    [("a - b", 0), ("a - b", 1), ("sin(a) - b", 0), ("sin(a) - b", 1), ("1e6*(sin(a) - b)", 0)],
)
def test_a_loops_cost_does_not_depend_on_its_place_on_a_shared_plant(second, noise):
    plant = {"name": "p", "states": "a b", "inputs": "u v", "disturbances": "w", "x0": [1, 0]}
    plant |= {"dynamics": ["u + w", f"{second} + v"], "disturbance": {"noise": noise}}
    loops = [
        {"name": state, "plant": "p", "measures": state, "drives": drive, "trigger": every(period)}
        | {"controller": {"law": f"-{state}"}, "cost": {"R": period}}
        for state, drive, period in [("a", "u", 0.213), ("b", "v", 0.37)]
    ]

    def costs(loops):
        result = ncs_sim.simulate(ncs_sim.Scenario(duration=0.8, plants=[plant], loops=loops))
        return {name: loop.summary()["cost"] for name, loop in result.loops.items()}

    forward = costs(loops)
    assert costs(loops[::-1]) == pytest.approx(forward, rel=1e-7)
    assert abs(forward["a"] / forward["b"] - 1) > 0.1
