import math
import threading
from functools import partial

import numpy as np
import pytest
from builders import INTEGRATOR, every, run, scenario

import ncs_sim
from ncs_sim import ScenarioError

calls = []
total = 0.0


def expected():
    x, i = 1.0, 0.0
    for _ in range(20):
        i += 0.1 * x
        x += 0.1 * (-x - i)
    return x


class Pi:
    def __init__(self):
        self.i = 0.0

    def __call__(self, y):
        self.i += 0.1 * y[0]
        return -y[0] - self.i


class Historian:
    seen = []  # noqa: RUF012 (the slip is the point)

    def step(self, t, y):
        self.seen.append(y[0])
        return -y[0] - 0.1 * sum(self.seen)


def closure():
    i = 0.0

    def law(y):
        nonlocal i
        i += 0.1 * y[0]
        return -y[0] - i

    return law


def in_an_argument(y, memory):
    memory[0] += 0.1 * y[0]
    return -y[0] - memory[0]


def in_a_default(y, memory=[0.0]):  # noqa: B006
    return in_an_argument(y, memory)


def in_a_global(y):
    global total
    total += 0.1 * y[0]
    return -y[0] - total


def around(law):
    return lambda y: law(y)


LAWS = {
    "object": Pi(),
    "bound method": Historian().step,
    "closure": closure(),
    "partial": partial(in_an_argument, memory=np.zeros(1)),
    "default": in_a_default,
    "global": in_a_global,
    "wrapped": around(Pi()),
}


@pytest.mark.parametrize("route", ["both", "sensor"])
@pytest.mark.parametrize("kind", LAWS)
def test_every_copy_and_run_has_a_memory_of_its_own(kind, route):
    study = scenario(INTEGRATOR, 2, controller=LAWS[kind], trigger=every(0.1), count=2, route=route)
    finals = [
        loop["final_state"][0] for _ in "12" for loop in ncs_sim.simulate(study).summary()["loops"]
    ]
    assert finals == pytest.approx([expected()] * 4)
    assert round(finals[0], 3) == -0.292


class Logged(Pi):
    def __call__(self, t, y):
        calls.append(t)
        return super().__call__(y)


def logged_closures():
    past, state = [], {"i": 0.0}

    def appends(t, y):
        calls.append(t)
        past.append(y[0])
        return -sum(past)

    def stores(t, y):
        calls.append(t)
        state["i"] += y[0]
        return -state["i"]

    return appends, stores


@pytest.mark.parametrize("law", logged_closures())
def test_a_memory_in_a_container_is_found_without_a_call(law):
    calls.clear()
    run(INTEGRATOR, 1, controller=law, trigger=every(0.5))
    assert calls == [0, 0.5]


@pytest.mark.parametrize("trigger", [every(0.1), {"kind": "etc-relative", "max_interval": 0.2}])
def test_it_is_called_once_for_each_sample_and_never_to_probe_it(trigger):
    calls.clear()
    study = scenario(INTEGRATOR, 1, controller=(law := Logged()), trigger=trigger)
    assert not ncs_sim.certify(study).certified
    assert calls == []
    assert calls == pytest.approx(ncs_sim.simulate(study).loops["loop"].sample_times)
    assert law.i == 0


class Gain:
    def __init__(self):
        self.k = 1.0

    def tune(self, k):
        self.k = k

    def __call__(self, y):
        u = np.zeros(1)
        u[0] -= self.k * y[0]
        return u


def test_a_callable_without_a_memory_is_still_a_plain_law():
    found = run(INTEGRATOR, 2, controller=Gain(), trigger="etc-relative")
    assert found.sample_times == pytest.approx(
        run(INTEGRATOR, 2, trigger="etc-relative").sample_times
    )


class Latch:
    def __init__(self):
        self.low = False

    def __call__(self, t, x, u):
        self.low = self.low or x[0] < 0.5
        return u * (2 if self.low else 1)


class Fickle:
    checks = 0

    def margin(self, t, now, sent):
        self.checks += 1
        return abs(now[0] - sent[0]) - 0.1


random = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"trigger": Fickle()}, "trigger: Fickle.margin changes checks.*state0 and rate"),
        ({"plant": {"states": "x", "x0": 1, "dynamics": Latch()}}, "dynamics: Latch changes low"),
        ({"disturbance": {"signal": lambda t: random.normal()}}, "signal: .*changes random"),
        ({"reference": {"signal": lambda t: np.random.rand()}}, "signal: .*another value each"),
    ],
)
def test_a_memory_is_refused_by_name_where_calls_come_in_any_order(keys, message):
    with pytest.raises(ScenarioError, match=message):
        run({**INTEGRATOR, "trigger": every(0.1)}, 2, **keys)


def test_what_cannot_be_copied_is_named_and_what_need_not_be_is_shared():
    law, lock = Pi(), threading.Lock()
    law.lock = lock
    with pytest.raises(ScenarioError, match=r"Pi cannot be copied.*__deepcopy__"):
        run(INTEGRATOR, 1, controller=law, trigger=every(0.5))
    found = run(INTEGRATOR, 1, controller=lambda y: -y * (not lock.locked()), trigger=every(0.5))
    assert found.states[0, -1] == pytest.approx(0.25)


store = {"i": 0.0}


class InTheClass:
    i = 0.0

    def __call__(self, y):
        InTheClass.i += y[0]
        return -InTheClass.i


class InAGlobal:
    def update(self, sample):
        store["i"] += sample.values[0]
        return -store["i"]


class Counting(Pi):
    counted = 0

    def __call__(self, y):
        Counting.counted += 1
        return super().__call__(y)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (InTheClass(), "InTheClass changes i, which all its copies"),
        (InAGlobal(), "InAGlobal changes store, which all its copies"),
        (partial(lambda y, values: next(values), values=(k for k in range(99))), "generator"),
    ],
)
def test_a_memory_that_no_copy_can_own_is_refused(law, message):
    with pytest.raises(ScenarioError, match=f"controller.*{message}"):
        run(INTEGRATOR, 1, controller=law, trigger=every(0.5))


def test_a_shared_counter_is_only_warned_of():
    with pytest.warns(ncs_sim.ScenarioWarning, match="Counting changes counted"):
        found = run(INTEGRATOR, 2, controller=Counting(), trigger=every(0.1))
    assert (Counting.counted, found.states[0, -1]) == (20, pytest.approx(expected()))


def test_a_fault_late_in_a_run_is_named_and_keeps_its_traceback():
    def law(t, y):
        return -y * {0: 1}[math.floor(t)]

    with pytest.raises(ScenarioError, match=r"controller\.law: law raised KeyError") as caught:
        run(INTEGRATOR, 2, controller=law, trigger=every(0.5))
    assert isinstance(caught.value.__cause__, KeyError)
