"""The compiled path gives the plain path's numbers, and its cache can cost only time."""

import warnings

import numpy as np
import pytest
from builders import every, run, scenario

import ncs_sim
from ncs_sim.integrators import compiler, machine_code
from ncs_sim.integrators.compiler import SWITCH, Compiler, KernelSource

pytest.importorskip("numba")

# Compiling takes seconds, so all runs share these small equations, with other numbers.
PLANT = {"states": "x", "disturbances": "w", "dynamics": "u + w - 0.7*sqrt(x)", "x0": 1}
TANK = {"plant": PLANT, "controller": {"law": "0.2*max(x - 0.5, 0)"}}
TRIPLE = "def generated(t, x):\n    return 3.0 * sqrt(x)", ("f8", "f8")


@pytest.mark.parametrize(
    "keys",
    [
        {"trigger": every(0.13)},  # the tank runs empty, so the compiled steps meet errors
        {"trigger": {"kind": "etc-delta", "delta": 0.02}},
        {"trigger": every(1.3), "disturbance": {"signal": 0.5, "noise": 0.001}},
    ],
)
def test_both_paths_give_the_same_numbers(keys, monkeypatch):
    results = {}
    for setting in ("off", "on"):
        monkeypatch.setenv(SWITCH, setting)
        with warnings.catch_warnings(action="error"):
            results[setting] = ncs_sim.simulate(scenario(TANK, 5, **keys))
    plain, compiled = (result.summary() for result in results.values())
    assert (plain.pop("integration"), compiled.pop("integration")) == ("plain", "compiled")
    assert plain == compiled and plain["loops"][0]["status"] == "ok"
    plain, compiled = (result.loops["loop"] for result in results.values())
    assert compiled.states == pytest.approx(plain.states, rel=1e-13, abs=1e-15)


def test_a_python_function_keeps_a_run_plain(monkeypatch):
    monkeypatch.setenv(SWITCH, "on")
    loop = {**TANK, "plant": {"states": "x", "dynamics": lambda t, x, u: -(x**2), "x0": 1}}
    summary = ncs_sim.simulate(scenario(loop, 1, trigger=every(0.5))).summary()
    assert summary["integration"] == "plain"
    assert summary["loops"][0]["final_state"] == pytest.approx([0.5])


def test_a_wrong_switch_is_refused(monkeypatch):
    monkeypatch.setenv(SWITCH, "turbo")
    with pytest.raises(ncs_sim.ScenarioError, match=r"NCS_SIM_FAST.*'turbo'.*auto, on or off"):
        run(TANK, 1, trigger=every(1))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("min(1.0, sqrt(x))", -1.0),
        ("tanh(exp(x))", 1e3),
        ("atan(1.0 / x)", 0.0),
        ("step(log(x)) + sign(power(x, 0.5)) + clip(floor(x), 0.0, 1.0)", -1.0),
    ],
)
def test_compiled_functions_hide_no_error_that_python_raises(expression, value):
    function = machine_code.load(f"def generated(x):\n    return {expression}", ["f8"])
    assert np.isfinite(function(4.0))
    with pytest.raises(ArithmeticError):
        function(value)


@pytest.mark.parametrize("pattern", ["kernel.py", "checksum", "*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(pattern, tmp_path, monkeypatch):
    monkeypatch.setenv("NCS_SIM_CACHE", str(tmp_path))
    assert not machine_code.is_cached(*TRIPLE)
    assert not machine_code.load(*TRIPLE).stats.cache_hits
    assert machine_code.load(*TRIPLE).stats.cache_hits
    (path,) = tmp_path.rglob(pattern)
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    path.write_bytes(content)
    assert not machine_code.is_cached(*TRIPLE)
    function = machine_code.load(*TRIPLE)
    assert function(0.0, 4.0) == 6 and not function.stats.cache_hits
    assert machine_code.is_cached(*TRIPLE)


def test_an_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NCS_SIM_CACHE", str(tmp_path / "file" / "cache"))
    assert machine_code.load(*TRIPLE)(0.0, 4.0) == 6


def test_a_failure_of_numba_leaves_the_plain_path():
    with pytest.warns(ncs_sim.ScenarioWarning, match="run as plain Python"):
        assert machine_code.load("def generated(x):\n    return open(x)", ["f8"]) is None


def test_a_run_compiles_only_where_that_repays(monkeypatch, tmp_path):
    monkeypatch.setenv(SWITCH, "auto")
    monkeypatch.setenv("NCS_SIM_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_loaded", {})
    # As long as the step of a plant with two states, which takes some 10 µs.
    source = KernelSource(TRIPLE[0] + " " * 10_000, TRIPLE[1], calls_python=False)

    def plain_steps(steps):
        """Of a run that needs so many."""
        with Compiler() as current:
            current.duration, kernel = steps, current.kernel(source)
            for t in range(steps):
                assert kernel.call((t + 1.0, 4.0)) == 6
                if current.path == "compiled":
                    return t
        return steps

    assert plain_steps(20_000) == 20_000
    assert plain_steps(10**7) < 30_000
    assert plain_steps(20_000) < 1000  # the code is at hand now
    assert plain_steps(2000) == 2000  # but a short run never depends on what came before
    compiler._loaded.clear()
    assert plain_steps(20_000) < 2000  # it is on disk too
