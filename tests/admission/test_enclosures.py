"""Ranges of trees, equilibria and the wait for the first command, against SciPy and by hand."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ncs_sim
from ncs_sim.certificates.enclosure.equilibrium import rest_of, stated_rest
from ncs_sim.certificates.enclosure.ranges import Box, largest_norm, ranges, slope_ranges
from ncs_sim.certificates.enclosure.reach import Start, Wait, flow
from ncs_sim.certificates.family import Unprovable
from ncs_sim.equations.codegen import values_at
from ncs_sim.equations.expressions import OPERATIONS
from ncs_sim.scenario.loop import model_of

ARITY = {"clip": 3, **dict.fromkeys(("+", "*", "/", "^", "min", "max", "atan2"), 2)}


def model(plant, controller, **keys):
    return model_of(ncs_sim.Loop(plant=plant, controller=controller, trigger="periodic", **keys))


def scalar(dynamics, law, **plant):
    return model({"states": ["x"], "dynamics": [dynamics], **plant}, {"law": [law]})


@pytest.mark.parametrize("operation", sorted(OPERATIONS))
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_ranges_hold_every_value_and_every_secant(operation, seed):
    random, by = np.random.default_rng(seed), ["x0", "x1", "x2"][: ARITY.get(operation, 1)]
    tree = (operation, *by)
    centre, radius = random.normal(0.5, 1, len(by)), 10 ** random.uniform(-3, 0.3)
    box = Box(centre - radius, centre + radius)
    (low,), (high,) = ranges([tree], box.named(by))
    (least,), (most,) = slope_ranges([tree], by, box.named(by))
    a, b = random.uniform(*box, (2, len(by)))
    at_a, at_b = (values_at([tree], dict(zip(by, p.tolist(), strict=True)))[0] for p in (a, b))
    assert math.isnan(low + high) or low <= at_a <= high
    if np.isfinite([low, high, *least, *most]).all():
        rises = np.sort([least * (b - a), most * (b - a)], axis=0).sum(axis=1)
        assert rises[0] - 1e-12 <= at_b - at_a <= rises[1] + 1e-12


def test_a_knock_between_any_grid_points_is_seen():
    knock = ("*", 5000.0, ("exp", ("neg", ("^", ("/", ("+", "t", -5.0), 1e-5), 2.0))))
    seen, most = largest_norm([knock], 0, 600, 0.1, {})
    assert 4990 < seen <= 5000 <= most < 5010
    assert largest_norm([("sin", ("*", 90.0, "t"))], 0, 600, 1 + 1e-9, {})[1] <= 1 + 1e-9


def test_small_rates_do_not_make_an_equilibrium():
    plant = {
        "states": ["a", "b"],
        "dynamics": ["-(a-1e6) + u", "-1e-3*b + 1e6*(a-1e6) + 0.005"],
        "equilibrium": [1e6, 0],
    }
    loop = model(plant, {"law": ["-0.01*(a-1e6)"]})
    assert stated_rest(loop) is None
    assert rest_of(loop).plant == (1e6, 5)


def test_an_equilibrium_that_is_no_float_is_proved_only_to_full_precision():
    assert stated_rest(scalar("sin(x) + u", "0*x", equilibrium=["pi"])).attracts
    assert stated_rest(scalar("sin(x) + u", "0*x", equilibrium=[3.14159265])) is None


@pytest.mark.parametrize(("x0", "rest"), [(0.2, 1), (-3, -1), (0, 0)])
def test_the_equilibrium_is_the_one_that_the_loop_goes_to(x0, rest):
    assert rest_of(scalar("2*x - x^3 + u", "-x", x0=[x0])).plant == (rest,)


def test_a_pid_rests_at_its_set_point_and_a_p_controller_short_of_it():
    tank = {"states": ["h"], "dynamics": ["u - 0.5*sqrt(h)"], "x0": [1]}
    step = {"signal": "4*step(t - 1)"}
    found = rest_of(model(tank, {"kind": "pid", "K": 2, "Ti": 5, "Td": 0.1}, reference=step))
    assert (found.plant, found.inputs, found.reference) == ((4,), (pytest.approx(1),), (4,))
    short = brentq(lambda h: 2 * (4 - h) - 0.5 * h**0.5, 0, 4, xtol=1e-14)
    found = rest_of(model(tank, {"kind": "pid", "K": 2}, reference=step))
    assert found.plant == pytest.approx((short,), rel=1e-12)


def test_a_loop_that_never_rests_has_no_equilibrium():
    with pytest.raises(Unprovable, match="no equilibrium was found"):
        rest_of(scalar("2 + u", "-x", input_limits=1))


def test_the_flow_is_enclosed_closely_until_it_escapes():
    square = [("^", "x0", 2.0)]
    (low,), (high,) = flow(square, Box.at([5]), 0.1, {}).end
    assert 9 < low <= 10 <= high < 11
    with pytest.raises(Unprovable):
        flow(square, Box.at([5]), 0.201, {})


@settings(max_examples=10)
@given(*[st.floats(0, 1)] * 4)
def test_the_second_sample_lies_in_its_box(first, arrival, action, second):
    plant = {"states": ["h"], "dynamics": ["u - sqrt(h)"], "x0": [2], "u0": [0.3]}
    law = {"states": ["z"], "dynamics": ["3 - h"], "law": ["2*(3 - h) + z"], "x0": [1]}
    wait = Wait(earliest=0.1, latest=0.2, delay=0.05, shortest=0.1, longest=0.15)
    state, held = Start(model(plant, law), Box.at([2, 1]), wait, 0.0).second_sample()

    def go(x, seconds, u, y):
        rates = lambda _, x: [u - x[0] ** 0.5, 3 - y]  # noqa: E731
        return solve_ivp(rates, (0, seconds), x, rtol=1e-10).y[:, -1]

    sampled = go([2, 1], 0.1 + 0.1 * first, 0.3, 0)
    arrived = go(sampled, 0.05 * action * arrival, 0.3, 0)
    acted = go(arrived, 0.05 * action * (1 - arrival), 0.3, sampled[0])
    command = 2 * (3 - sampled[0]) + arrived[1]
    end = go(acted, 0.1 + 0.05 * second - 0.05 * action, command, sampled[0])
    for point, box in ((end, state), ([sampled[0], arrived[1]], held)):
        assert (box.low <= point).all() and (point <= box.high).all()
    assert (state.high - state.low < 1).all()
