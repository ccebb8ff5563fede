"""Plants as users type them: a certificate, or a reason with a remedy."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from certificates.loops import ARM, CUBIC, CUBIC_KEYS, certified, run, search, start_problem, typed

from ncs_sim import Loop, ScenarioError
from ncs_sim.certificates import sdp
from ncs_sim.certificates.certificate import Outcome
from ncs_sim.certificates.hybrid.family import tolerated_delay
from ncs_sim.core import progress
from ncs_sim.scenario.loop import model_of
from ncs_sim.triggers.dynamic_stc import StcFir


def closed(controller, **plant):
    return model_of(Loop(plant=plant, controller=controller, trigger="stc-fir")).closed_loop()


def masses(count):
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    A = np.block([[0 * springs, np.eye(count)], [-springs, -0.1 * springs]])
    B = np.eye(2 * count)[:, [count, -1]]
    return closed({"kind": "lqr"}, A=A.tolist(), B=B.tolist(), x0=[1] * 2 * count)


INTEGRATORS = {"A": [[0, 1], [0, 0]], "B": [0, 1], "x0": [1.5, 0]}
PLANTS = {
    "tabuada": (closed({"K": [-1, 4]}, A=[[0, 1], [-2, 3]], B=[0, 1], x0=[1, 0]), None),
    "servo": (closed({"K": [1.5, 0.052]}, A=[[0, 1], [0, -1]], B=[0, 1000], x0=[1, 0]), None),
    "stiff": (typed("1e4*(x1 - x0)", "-h0", x0=(1, 1)), None),
    "twenty states": (masses(10), None),
    "pendulum": (typed("x1", "9.81*sin(x0) - 20*h0 - 6*h1", x0=(3, 0)), None),
    "upright at pi": (
        typed("x1", "-9.81*sin(x0) - 20*(h0 - pi) - 6*h1", x0=(0, 0), equilibrium=(math.pi, 0)),
        None,
    ),
    "rational": (typed("x1", "x0^3/(1 + x0^2) - 3*h0 - 2*h1", x0=(3, 0)), None),
    "stribeck": (typed("-3*h0 - tanh(5*x0)*(1 + 0.5*exp(-x0^2))", x0=(1,)), None),
    "saturated, stable": (typed("x1", "-x0 - x1 + sat(-h0 - h1)", x0=(2, 2)), None),
    "integral action": (
        typed("0.5*sin(x0) - x0 - h0 - h1", "h0", x0=(1, 0), controller_states=1),
        None,
    ),
    "van der pol": (typed("x1", "-x0 + (1 - x0^2)*x1 - 2*h1", x0=(0.5, 0.5)), 5),
    "exponential": (typed("exp(x0) - 1 - 4*h0", x0=(0.5,)), 1e4),
    "tanh": (typed("tanh(-3*h0)", x0=(0.8,)), 1),
    "input limits": (closed({"K": [1, 2]}, **INTEGRATORS, input_limits=1), 20),
    "tank": (typed("1.5 - h0 - 0.5*sqrt(x0)", x0=(1.4,), equilibrium=(1.0,)), 2),
    "lorenz": (
        typed("10*(x1 - x0)", "28*x0 - x1 - x0*x2 - 38*h0", "x0*x1 - 3*x2", x0=(1,) * 3),
        30,
    ),
}


@pytest.mark.parametrize("name", PLANTS)
def test_plants_are_certified(name):
    loop, c_max = PLANTS[name]
    certificate = certified(loop, **({"c_max": c_max, "levels": 2} if c_max else {}))
    assert not certificate.flaw()
    assert start_problem(certificate, loop, 0) == ""
    assert run(loop, certificate, StcFir(), 12 * certificate.fallback_interval).worst <= 1


@pytest.mark.parametrize(("speed", "unit"), [(1e3, 1), (1e-3, 1), (1, 1e4), (1, 1e-4), (1e6, 1e6)])
def test_defaults_follow_the_loops_scales(speed, unit):
    loop = typed(
        f"{speed}*(x1/{unit} + w0)",
        f"{speed * unit}*(4.905*(sin(h0) - sin(x0)) - h0 - h1/{unit})",
        x0=(0.5, 0.5 * unit),
        disturbances=1,
    )
    scaled, plain = certified(loop), certified(ARM)
    assert scaled.fallback_interval * speed == pytest.approx(plain.fallback_interval, rel=0.02)
    assert tolerated_delay(scaled) * speed == pytest.approx(tolerated_delay(plain), rel=0.02)
    counts = [
        len(run(*case, StcFir(), 15 / k).times)
        for *case, k in [(loop, scaled, speed), (ARM, plain, 1)]
    ]
    assert counts[0] == pytest.approx(counts[1], abs=1)


def test_local_defaults_follow_the_loops_speed():
    found = []
    for speed in (1e-3, 1e3):
        rates = (f"{speed}*x1", f"{speed}*(x0 - x0^3 - 3*h0 - 2*h1 + w0)")
        certificate = certified(typed(*rates, disturbances=1, bound=0.1), c_max=10, levels=1)
        found.append([certificate.fallback_interval * speed, certificate.c_w])
    assert found[0] == pytest.approx(found[1], rel=0.02)


@pytest.mark.parametrize(
    ("loop", "keys", "words"),
    [
        (typed("x0 - 0.5*h0"), {}, "pole 0.5; change the controller"),
        (typed("3 - h0"), {}, "origin is no equilibrium.*rate of x0 is 3.*rests at .3.0."),
        (typed("sin(h0)", equilibrium=(3.14,)), {}, "rests at .3.14159265358"),
        (typed("1/x0 - h0"), {}, "undefined at the origin"),
        (typed("-sign(x0) - h0"), {}, "jump.*tanh"),
        (typed("-h0 + sqrt(abs(x0))"), {}, "at the equilibrium itself"),
        (typed("log(1 + x0) - 3*h0"), {}, "may be undefined.*give certificate.c_max"),
        (typed("-tanh(h0)"), {}, "give c_max"),
        (replace(CUBIC, disturbance_bound=None), {}, "c_max, such as 200.*disturbance.bound"),
        (replace(ARM, rates=None), {}, "callable.*polytope"),
        (replace(ARM, rates=(("*", "t", "x0"), "x1")), {}, "depend on time"),
        (ARM, {"epsilons": [5]}, "lower the first of epsilons"),
        (ARM, {"theta": 0.01}, "theta = 0.01 is too small"),
        (ARM, {"P": [1, 100]}, "leave P out"),
        (CUBIC, {"P": 1.5, "c_max": 30, "c_w": 0.01}, "c_w = 0.01 is too small"),
        (CUBIC, {"P": 1.5, "c_max": 0.01}, "c_max is too small"),
        (CUBIC, {**CUBIC_KEYS, "epsilons": [0.5]}, "raise c_w to that"),
        (ARM, {"P": 1, "theta": 9, "sets": [{"epsilon": 1, "gamma": 1}]}, "set 1 .* fails"),
    ],
)
def test_a_refusal_names_its_cause(loop, keys, words):
    outcome = search(loop, **keys)
    assert (outcome.status, outcome.proof) == ("not-found", None)
    assert re.search(words, outcome.reason)


@pytest.mark.parametrize(
    ("loop", "keys", "words"),
    [
        (ARM, {"epsilons": [-1, 1]}, "positive number"),
        (ARM, {"P": [[1, 2], [2, 1]]}, "P"),
        (ARM, {"c_w": 1}, "give c_max too"),
        (ARM, {"c_max": 1}, "disturbance.bound"),
        (CUBIC, {"c_max": 1, "c_w": 2}, "above c_max"),
        (ARM, {"max_delay": "soon"}, "auto"),
        (ARM, {"file": "arm.json", "theta": 1}, "no effect"),
        (ARM, {"sets": [{"epsilon": 1, "gamma": 1}]}, "give it"),
        (ARM, {"polytope": [{"A": 1, "B": 1}]}, "has equations"),
    ],
)
def test_settings_that_do_not_fit_are_refused(loop, keys, words):
    with pytest.raises(ScenarioError, match=words):
        search(loop, **keys)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("huge", [1e-200, 1e200])
def test_extreme_numbers_end_in_an_outcome(huge):
    loop = typed("x0^3 - 5*h0 + w0", disturbances=1, bound=0.1)
    cases = [
        (replace(loop, initial_state=(huge,)), {}),
        (replace(loop, disturbance_bound=huge), {"c_max": 1, "levels": 1}),
        (loop, {"c_max": huge, "levels": 1}),
        (loop, {"c_max": 1, "levels": 1, "theta": huge}),
        (typed(f"-{huge}*h0"), {}),
    ]
    for case, keys in cases:
        outcome = search(case, **keys)
        assert not outcome.proof.flaw() if outcome.proof else outcome.reason


def test_a_failing_solver_is_not_taken_for_a_refusal(monkeypatch):
    monkeypatch.setattr(sdp, "minimise", lambda blocks, count: None)
    # Its Lyapunov function must be found by the solver: none of the first guesses fits.
    loop = typed("x1", "-2*x0 + 1.7*sin(x0) - 1.01*h1")
    assert search(loop, epsilons=[0.2]).status == "solver-failed"


def test_a_lying_solver_is_not_believed(monkeypatch):
    monkeypatch.setattr(sdp, "minimise", lambda blocks, count: np.linspace(0.2, 1, count))
    certificate = certified(ARM, epsilons=[0.0123, -1])
    assert not certificate.flaw()
    assert certificate.fallback_interval < certified(ARM).fallback_interval


def test_a_callable_runs_on_a_given_polytope_or_given_sets():
    loop, proved = replace(ARM, rates=None), certified(ARM)
    corners = [
        {"A": [[0, 1], [-1, -1]], "B": [[0, 0], [slope - 1, -1]], "E": [1, 0]}
        for slope in (-4.905, 4.905)
    ]
    outcome = Outcome.of(certified(loop, polytope=corners))
    assert outcome.status == "assumed"
    assert outcome.certificate.recheck()
    assert outcome.certificate.fallback_interval == pytest.approx(proved.fallback_interval, 0.01)

    sets = [{"epsilon": s.epsilon, "gamma": s.gamma, "N": s.N.tolist()} for s in proved.sets]
    keys = {"P": proved.P.tolist(), "theta": proved.theta, "sets": sets}
    assert certified(ARM, **keys).fallback_interval == proved.fallback_interval
    outcome = Outcome.of(certified(loop, **keys))
    assert outcome.status == "assumed"
    assert not outcome.certificate.recheck()
    assert outcome.certificate.explain().startswith("Not certified")


def test_a_search_shows_its_progress():
    reports = []
    with progress.listening(lambda task, done, total: reports.append(done / total)):
        certified(CUBIC, **CUBIC_KEYS, levels=3, epsilons=[1, -1.25])
    assert reports == sorted(reports)
    assert (reports[0], reports[-1]) == (0, 1)
    assert len(set(reports)) > 5


def test_a_certificate_explains_itself():
    assert "From any initial state" in certified(ARM).explain(["q", "v"])
    words = certified(CUBIC, **CUBIC_KEYS, levels=2, epsilons=[1]).explain(["a", "b"])
    assert "a ±5.02" in words
    assert "V ≤ 0.64 (about a ±0.653, b ±0.653)" in words
