import contextlib
import math

import numpy as np
import pytest
from builders import every, run
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import DOP853, solve_ivp

from ncs_sim import ScenarioError
from ncs_sim.equations.codegen import MATH_ERRORS, compile_trees
from ncs_sim.equations.parser import _FUNCTIONS, parse
from ncs_sim.integrators import tableau
from ncs_sim.integrators.events.crossings import Search

SCOPE = {"x": "x0", "lambda": "x1", "I": 2.0, "θ": 0.5}


def value(text, x=3.0, other=5.0):
    return compile_trees([parse(text, SCOPE, "key")], "x0", "x1")(x, other)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^3**2", 512),
        ("2^-1", 0.5),
        ("x²−I·θ", 8),
        ("lambda - x - 1", 1),
        ("12/x/2", 2),
        ("SIN(π/2) + ln(exp(1.5e0))", 2.5),
        ("sat(x) + sat(-x, 2) + clip(x, 0, 2.5)", 1.5),
        ("mod(-x, 2) + (x > 2) + (2 < x < 3)", 2),
    ],
)
def test_expressions_read_as_on_paper(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("9^9^9^9", "too large"),
        ("__import__('os').system('true')", "unknown function"),
        ("x.__class__", "operator"),
        ("[x for x in ()]", "a value"),
        ("2x", "write products with"),
        ("0,5*x", "decimal comma"),
        ("lamda", "did you mean 'lambda'"),
        ("sine(x)", "did you mean 'sin'"),
        ("x/0", "divides by zero"),
        ("sqrt(-1)", "undefined"),
        ("1e999", "too large"),
        ("nan", "unknown variable"),
        ("", "ends too early"),
        ("dx = -x", "right-hand side"),
        ("e^x", "write exp"),
        ("np.sin(x)", "name alone"),
        ("x.^2", "leave out the point"),
        pytest.param("(" * 5000 + "x" + ")" * 4000, "limit of 60", id="deep"),
        pytest.param("-" * 5000 + "x", "limit of 60", id="signs"),
        pytest.param("x*" * 4000 + "x", "limit of 60", id="product"),
        pytest.param("x+" * 6000 + "x", "limit of 10,000", id="long"),
        pytest.param("mod(" * 18 + "x" + ",x)" * 18, "limit of", id="doubling"),
    ],
)
def test_bad_expressions_name_the_key_and_the_remedy(text, remedy):
    with pytest.raises(ScenarioError, match=f"^key: .*{remedy}"):
        parse(text, SCOPE, "key")


leaves = st.sampled_from(["x", "I", "0", "1", "2", "0.5", "3.25"])
texts = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "+-", "*-"]), inner).map("".join),
        st.tuples(st.sampled_from(["(", "-(", "sin(", "tanh(", "abs("]), inner).map(
            "{0[0]}{0[1]})".format
        ),
        inner.map("({})**2".format),
    ),
    max_leaves=12,
)


@settings(max_examples=300)
@given(texts)
def test_compiled_expressions_agree_with_python(text):
    with contextlib.suppress(ZeroDivisionError):
        expected = eval(text, {"x": 0.7, "I": 2.0, "sin": math.sin, "tanh": math.tanh})
        if abs(expected) < 1e6:
            assert value(text, 0.7) == pytest.approx(expected, rel=1e-7, abs=1e-9)


tokens = st.sampled_from([*"x()^*/+-,.<>=²−09e ", "sin(", "max(", "1e308", "**", "and", "floor("])


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=30), st.lists(tokens, max_size=14).map("".join)))
def test_any_text_gives_a_number_or_a_message(text):
    with contextlib.suppress(ScenarioError):
        function = compile_trees([parse(text, SCOPE, "key")], "x0", "x1")
        with contextlib.suppress(*MATH_ERRORS):
            assert isinstance(function(0.3, 2.0)[0], float)


def test_the_tableau_is_scipys():
    assert pytest.approx(DOP853.B, abs=1e-15) == tableau.WEIGHTS
    assert pytest.approx(DOP853.C, abs=1e-15) == tableau.NODES
    assert pytest.approx(DOP853.E5[:12], abs=1e-15) == tableau.ERROR_5
    assert pytest.approx(DOP853.E3[:12], abs=1e-15) == tableau.ERROR_3
    for row, expected in zip(tableau.STAGES, DOP853.A, strict=True):
        assert row == pytest.approx(expected[: len(row)], abs=1e-14)


@settings(max_examples=100)
@given(st.floats(0.05, 0.95), st.floats(-6, -1.5), st.integers(-150, 150), st.booleans())
def test_the_first_crossing_is_found_however_brief_or_small(centre, log_width, power, kinked):
    width = 10**log_width

    def curve(t):
        gap = np.abs(t - centre) - width if kinked else (t - centre) ** 2 - width**2
        return -(10.0**power) * gap * (2 + np.sin(3 * t))

    assert Search(curve, 1.0).first == pytest.approx(centre - width, abs=1e-8)
    assert Search(lambda t: -np.abs(curve(t)) - 10.0**power * 1e-9, 1.0).first is None


@pytest.mark.parametrize("name", sorted(_FUNCTIONS))
def test_every_function_of_a_state_integrates(name):
    term = f"{name}({', '.join(['x', '0.7', '0.9'][: min(_FUNCTIONS[name][0])])})"
    plant = {"states": "x", "dynamics": f"0.1*{term} - x^3 + 0.1", "x0": 0.4}
    loop = run({"plant": plant, "controller": {"law": 0}}, 1, trigger=every(0.5))
    exact = solve_ivp(
        lambda t, x: 0.1 * value(term, x[0]) - x**3 + 0.1, (0, 1), [0.4], rtol=1e-11, atol=1e-13
    )
    assert loop.states[0, -1] == pytest.approx(exact.y[0, -1], rel=1e-6)
