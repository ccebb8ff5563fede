"""Intervals against mpmath, derivatives against SymPy, polytopes against the equations."""

import math

import mpmath
import numpy as np
import pytest
import sympy
from certificates.loops import ARM, CUBIC, rates, search, typed
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import linprog

from ncs_sim.certificates.enclosure import intervals
from ncs_sim.certificates.enclosure.lipschitz import lipschitz_constants
from ncs_sim.certificates.enclosure.model import model_of
from ncs_sim.certificates.enclosure.region import Region
from ncs_sim.certificates.enclosure.slopes import Unbounded, polytopes

FUNCTIONS = "sin cos tan asin acos atan sinh cosh tanh exp log"
TERMS = [
    *("sin({})", "tanh({})", "atan({})", "sat({})", "abs({})", "({})^3", "sinh({})", "tan({}/4)"),
    *("(exp({}) - 1)", "(2^({}) - 1)", "(sqrt(1 + ({})^2) - 1)", "log(1 + ({})^2)", "asin({}/9)"),
    *("(cosh({}) - 1)", "(acos({}/9) - pi/2)", "abs({})^1.5", "atan2({}, 2)", "(-2*{})"),
]
PAIRS = ["({} + {})", "({}*{})", "({}/(1 + ({})^2))", "max({}, {})", "min({}, {})", "({}*cos({}))"]
expressions = st.recursive(
    st.sampled_from(["x0", "x1", "h0", "h1", "w0"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(TERMS), inner)
        | st.builds(str.format, st.sampled_from(PAIRS), inner, inner)
    ),
    max_leaves=4,
)


@pytest.mark.parametrize("name", FUNCTIONS.split())
def test_functions_are_enclosed(name):
    random = np.random.default_rng(1)
    low, high = np.sort(random.normal(size=(2, 150)) * 10 ** random.uniform(-3, 2, 150), axis=0)
    with np.errstate(all="ignore"):
        least, most = intervals.apply(name, (low, high))
    defined = np.flatnonzero(~np.isnan(least + most))
    assert len(defined) > 20
    with mpmath.workdps(40):
        for k in defined:
            for point in np.linspace(low[k], high[k], 7):
                assert float(least[k]) <= getattr(mpmath, name)(float(point)) <= float(most[k])


@pytest.mark.parametrize(
    ("name", "low", "high"), [("log", 0, 1), ("inverse", -1, 1), ("tan", 1, 2), ("asin", 0, 1.1)]
)
def test_a_pole_or_an_edge_of_the_domain_is_marked(name, low, high):
    with np.errstate(all="ignore"):
        assert np.isnan(intervals.apply(name, (np.float64(low), np.float64(high)))).any()


def test_an_underflow_hides_no_unbounded_factor():
    # The product is tiny where the first factor underflows, and explodes past |x| = 31,623.
    outcome = search(typed("-5*h0 + x0*exp(-x0^2)*exp(x0^4/1e9)"))
    assert outcome.status == "not-found"
    assert "no bound on the slopes" in outcome.reason


def is_in_hull(polytope, z, rate):
    images = polytope.vertices @ z
    scale = np.abs(images).max() + np.abs(rate).max() + 1e-300
    count, slack = len(images), np.kron(np.eye(len(rate)), [1, -1])
    equations = np.block([[images.T / scale, slack], [np.ones(count), 0 * slack[0]]])
    cost = [0] * count + [1] * slack.shape[1]
    return linprog(cost, A_eq=equations, b_eq=[*rate / scale, 1]).fun < 1e-6


@given(expressions, expressions, st.booleans())
def test_the_polytope_holds_the_equations(first, second, local):
    loop, random = typed(first, second, disturbances=1), np.random.default_rng(2)
    P = np.array([[2.0, 0.7], [0.7, 1.0]])
    region = Region(P, (0.05, 0.8), 0.5) if local else Region()
    try:
        found = polytopes(model_of(loop), region)
    except Unbounded:
        assume(False)
    for level, polytope in zip(region.levels, found, strict=True):
        assume(not polytope.remainders)
        for _ in range(8):
            size = level**0.5 if local else 10 ** random.uniform(-1, 1.5)
            x, held = (v / np.sqrt(v @ P @ v) * size for v in random.normal(size=(2, 2)))
            w = [random.choice([-0.5, 0.5])]
            assert is_in_hull(polytope, np.array([*x, *w, *(held - x)]), rates(loop, x, held, w))


def test_the_arm_has_the_polytope_of_the_paper():
    (polytope,) = polytopes(model_of(ARM), Region())
    assert np.allclose(polytope.A, [[0, 1], [-1, -1]])
    assert np.allclose(polytope.E, [[1], [0]])
    assert np.allclose(polytope.B, [[[0, 0], [-5.905, -1]], [[0, 0], [3.905, -1]]])


def test_the_cubic_has_the_corrected_box():
    (polytope,) = polytopes(model_of(CUBIC), Region(1.5 * np.eye(2), (3.0,), 0.4))
    rows = polytope.B[:, 1]
    assert np.allclose([rows.min(axis=0), rows.max(axis=0)], [[-2, -7], [2, -1]], atol=1e-5)


@pytest.mark.parametrize(
    ("rate", "exact"), [("x0^3", 4.0), ("-sat(h0)", -0.5), ("-tanh(h0)", -math.tanh(2) / 2)]
)
def test_a_slope_counts_by_its_mean_on_the_way_out(rate, exact):
    (polytope,) = polytopes(model_of(typed(rate)), Region(np.eye(1), (4.0,)))
    assert exact <= polytope.A.max() <= exact + 0.13 * abs(exact)


@pytest.mark.parametrize(
    "rate",
    ["x0^3/(1 + x0^2)", "x0*exp(-x0^2)", "x0^3*exp(-x0^2/4)", "atan(3*x0)*cos(x0)", "tanh(x0)^2"],
)
def test_global_slopes_hold_sympys_derivative(rate):
    x = sympy.Symbol("x0")
    slope = sympy.lambdify(x, sympy.sympify(rate).diff(x))(np.linspace(-30, 30, 6001))
    (polytope,) = polytopes(model_of(typed(rate)), Region())
    assert polytope.A.min() <= slope.min() < slope.max() <= polytope.A.max()
    assert np.ptp(polytope.A) < 2.5 * np.ptp(slope)


def test_lipschitz_constants():
    assert lipschitz_constants(ARM, None) == pytest.approx((4.905, 1))
    assert lipschitz_constants(CUBIC, None)[0] == math.inf
    # ∂F/∂x has the entry x0² + 3·x1², so its norm reaches 75 on this ball.
    assert 75 <= lipschitz_constants(CUBIC, 5)[0] < 85
