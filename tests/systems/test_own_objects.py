import numpy as np
import pytest
from builders import INTEGRATOR, TABUADA, every, run, scenario, with_plant

import ncs_sim
from ncs_sim import ScenarioError


class Proportional:
    def update(self, sample):
        sample.record(stamps=[sample.number, sample.taken, sample.arrived])
        return -(sample.values - (sample.reference if len(sample.reference) else 0))


def test_an_object_acts_as_its_typed_law_and_sees_stamps_and_gaps():
    keys = {"network": {"kind": "link", "delay": 0.01, "loss": 0.3}, "trigger": every(0.1)}
    keys |= {"reference": {"signal": 3}, "compute_time": 0.002}
    loop = with_plant(INTEGRATOR, input_limits=1.5)
    found = run(loop, 3, controller=Proportional(), **keys)
    assert found.states[0, -1] == pytest.approx(run(loop, 3, **keys).states[0, -1])
    _, number, taken, arrived = found.signals["stamps"]
    assert taken == pytest.approx(0.1 * number) and np.diff(number).max() > 1
    assert arrived - taken == pytest.approx(0.01, abs=1e-3)


class Dither:
    def prepare(self, name, random):
        self.size, self.random = int(name[-1]), random

    def update(self, sample):
        sample.record(size=self.size)
        return self.random.normal()

    def next_interval(self, time, state):
        return self.random.uniform(0.1, 0.2)


def test_own_objects_get_their_copys_name_and_a_seeded_stream():
    study = scenario(INTEGRATOR, 1, controller=Dither(), trigger=Dither(), count=2)
    runs = [list(ncs_sim.simulate(study, seed).loops.values()) for seed in (0, 0, 1)]
    assert [loop.signals["size"][1, 0] for loop in runs[0]] == [1, 2]
    for draw in (lambda loop: loop.inputs[0, 0], lambda loop: loop.sample_times[1]):
        first, again, other = ([draw(loop) for loop in loops] for loops in runs)
        assert first == again and len({*first, *other}) == 4


class Returns:
    def __init__(self, make):
        self.update = make


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda sample: 1 / (1 - sample.number), "raised ZeroDivisionError in 'loop' at t = 0.5 s"),
        (lambda sample: None, "returned None"),
        (lambda sample: [1, 2], 'returned .*"sequence"'),
        (lambda sample: sample.record(x=[0] * sample.number) or 0, "raised .*changed its size"),
    ],
)
def test_an_object_that_fails_is_named(make, message):
    with pytest.raises(ScenarioError, match=rf"controller: Returns\.update {message}"):
        run(INTEGRATOR, 1, controller=Returns(make), trigger=every(0.5))


class Girard:
    state0 = 0.0

    def slack(self, now, sent):
        return 0.2**2 * now @ now - (sent - now) @ (sent - now)

    def rate(self, t, now, sent, state):
        return self.slack(now, sent) - 0.5 * state

    def margin(self, t, now, sent, state):
        return -(state[0] + 2 * self.slack(now, sent))


def test_an_own_trigger_with_a_state_equals_the_built_in_one():
    built_in = {"kind": "etc-dynamic", "sigma": 0.2, "decay": 0.5, "theta": 2}
    expected = run(TABUADA, 1.5, trigger=built_in).sample_times
    assert len(expected) > 5
    assert run(TABUADA, 1.5, trigger=Girard()).sample_times == pytest.approx(expected, abs=1e-5)


class Clock:
    state0 = (0.0,)

    def rate(self, t, now, sent, state):
        return 2 * t

    def margin(self, t, now, sent, state):
        return state[0] - 1

    def reset(self, t, now, state):
        return 0


def test_its_state_may_be_reset_at_each_sample():
    times = run(INTEGRATOR, 2.1, trigger=Clock()).sample_times
    assert times == pytest.approx(np.sqrt(range(5)), abs=1e-6)
