"""Random loops: what is certified holds on the true equations, and what is unstable is refused."""

from dataclasses import replace

import numpy as np
import pytest
from certificates.loops import (
    ARM,
    CUBIC,
    MECHANISMS,
    SMALL_CUBIC,
    certified,
    inequality,
    point_in,
    run,
    search,
    start_problem,
    typed,
    worst_disturbance,
)
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from ncs_sim.certificates.hybrid.family import tolerated_delay, with_delay

BOUNDED = ["sin({a})", "tanh({a} - {b})", "sat({a})", "{a}/(1 + {a}^2)", "abs({a})", "atan({b})"]
GROWING = ["{a}*{b}", "{a}^3", "(exp({a}) - 1)", "{a}*cos({b})", "{a}*abs({b})", "{a}/(3 + {b})"]
seeds = st.integers(0, 10_000)
methods = st.sampled_from(["best", "paper"])


def linear(matrix, letter):
    return [" + ".join(f"({k:.3f})*{letter}{j}" for j, k in enumerate(row)) for row in matrix]


def random_loop(random, local):
    size = random.integers(1, 4)
    A, names = random.normal(size=(size, size)), [f"{c}{k}" for c in "xh" for k in range(size)]
    feedback = -A - 2 * np.eye(size) + 0.4 * random.normal(size=(size, size))
    rows = []
    for own, held in zip(linear(A, "x"), linear(feedback, "h"), strict=True):
        a, b = random.choice(names, 2)
        term = random.choice(GROWING if local else BOUNDED).format(a=a, b=b)
        rows.append(f"{own} + {held} + ({random.uniform(-0.6, 0.6):.2f})*{term} + w0")
    return typed(*rows, disturbances=1, bound=0.05)


def worst_inequality(loop, certificate, random, trials):
    worst = -1.0
    for entry in certificate.sets:
        for _ in range(trials):
            state, held = (point_in(certificate, entry.level, random) for _ in range(2))
            held = state + (held - state) * 10 ** random.uniform(-2, 0)
            w = random.uniform(-1, 1, loop.disturbances)
            w *= np.linalg.norm(state) / 9 if entry.level is None else loop.disturbance_bound or 0
            worst = max(worst, inequality(loop, certificate, entry, state, held, w))
    return worst


@settings(max_examples=20)
@given(seeds, st.booleans(), methods, st.sampled_from(MECHANISMS), st.sampled_from([0, 0.3, 1]))
def test_random_loops_keep_every_bound(seed, local, method, mechanism, lateness):
    random = np.random.default_rng(seed)
    loop, region = random_loop(random, local), {"c_max": 1, "levels": 3} if local else {}
    certificate = search(loop, method=method, epsilons=[0.4, 0.1, -1, -6], **region).proof
    assume(certificate)
    assert not certificate.flaw()
    assert worst_inequality(loop, certificate, random, 30) <= 0

    delay = lateness * tolerated_delay(certificate)
    certificate = with_delay(certificate, delay)
    state = point_in(certificate, certificate.c_max, random) * (0.3 if delay else 0.999)
    loop = replace(loop, initial_state=tuple(state))
    assume(not start_problem(certificate, loop, 0))
    found = run(
        *(loop, certificate, mechanism(), 15 * certificate.fallback_interval),
        disturbance=worst_disturbance(loop, certificate),
        delay=lambda number: delay * random.choice([0, 1, random.uniform()]),
    )
    assert found.worst <= 1 + 1e-6


def test_a_norm_bounded_remainder_holds_too():
    rows = [
        f"-2*h{k} + 0.3*sin(x{(k + 1) % 9} - x{k}) + 0.2*tanh(h{k - 1 if k else 8})"
        for k in range(9)
    ]
    loop = typed(*rows[:-1], rows[-1] + " + w0*cos(x0)", disturbances=1)
    certificate = certified(loop, epsilons=[0.1, -2], P=1, theta=5)
    assert certificate.sets[0].multipliers
    assert worst_inequality(loop, certificate, np.random.default_rng(4), 300) <= 0
    weak = replace(certificate.sets[0], multipliers=(0.0,) * len(certificate.sets[0].multipliers))
    assert replace(certificate, sets=(weak,)).flaw()


@pytest.mark.parametrize("method", ["best", "paper"])
@pytest.mark.parametrize(
    ("loop", "keys"), [(ARM, {}), (CUBIC, SMALL_CUBIC)], ids=["global", "local"]
)
def test_the_recheck_rejects_a_gamma_made_too_small(loop, keys, method):
    certificate = certified(loop, method=method, **keys)
    assert not certificate.flaw()
    for place in range(0, len(certificate.sets), 5):
        sets = list(certificate.sets)
        sets[place] = replace(sets[place], gamma=sets[place].gamma * 0.999)
        forged = replace(certificate, sets=tuple(sets))
        assert "fails the Lyapunov inequality" in forged.flaw()


def test_a_gamma_made_too_small_is_really_false():
    certificate = certified(ARM)
    halved = replace(certificate.sets[0], gamma=certificate.sets[0].gamma / 2)
    forged = replace(certificate, sets=(halved,))
    assert worst_inequality(ARM, forged, np.random.default_rng(5), 500) > 0


@pytest.mark.parametrize(
    "change",
    [
        {"theta": 1.0},
        {"c_w": 0.6},
        {"c_max": 40.0},
        {"disturbance_bound": 0.5},
        {"max_delay": 0.1},
        {"decay": 1e-9},
    ],
)
def test_the_recheck_rejects_other_forgeries(change):
    assert replace(certified(CUBIC, **SMALL_CUBIC), **change).flaw()


@given(seeds, methods)
def test_linear_loops_are_certified_exactly_if_stable(seed, method):
    random = np.random.default_rng(seed)
    size = random.integers(1, 4)
    A, B = random.normal(size=(2, size, size)).round(3)
    B -= 0.7 * np.eye(size)
    loop = typed(*map("{} + {}".format, linear(A, "x"), linear(B, "h")))
    rate = -np.linalg.eigvals(A + B).real.max()
    outcome = search(loop, method=method, epsilons=[abs(rate) / 50])
    assert outcome.status == ("found" if rate > 0 else "not-found")
    if rate > 0:
        flow = np.block([[A, B], [0 * A, 0 * A]])
        for period in np.linspace(0.1, 1, 10) * outcome.proof.fallback_interval:
            step = expm(flow * period)[:size] @ np.vstack([np.eye(size)] * 2)
            assert np.abs(np.linalg.eigvals(step)).max() < 1


@pytest.mark.parametrize("method", ["best", "paper"])
@pytest.mark.parametrize(
    ("rate", "keys"),
    [
        ("x0^3 - h0", {}),
        ("x0^3 - h0", {"c_max": 1.01, "P": 1}),
        ("x0 - 2*sat(h0)", {}),
        ("x0 - 2*sat(h0)", {"c_max": 4.01, "P": 1}),
        ("x0 - h0", {}),
        ("1.000001*x0 - h0", {}),
        ("-h0 + 5*x0*exp(-(1000*(x0 - 0.37))^2)", {"c_max": 1, "P": 1}),
        ("-h0 + 2*max(x0 - 1e9, 0)", {}),
    ],
)
def test_a_region_with_a_second_rest_point_is_never_certified(rate, keys, method):
    assert search(typed(rate), method=method, **keys).status == "not-found"


def test_a_free_region_stops_short_of_a_second_rest_point():
    certificate = certified(typed("x0^3 - h0"), c_max=100, levels=2, epsilons=[0.01])
    assert 0.3 < 100 / certificate.P[0, 0] < 1
