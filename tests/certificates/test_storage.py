"""Saved certificates and the cache."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pytest
from certificates.loops import ARM, CUBIC, SMALL_CUBIC, certified, search, typed

import ncs_sim
from ncs_sim import Certificate, ScenarioError
from ncs_sim.certificates import cache
from ncs_sim.certificates.hybrid.family import with_delay
from ncs_sim.certificates.hybrid.synthesis import Synthesis
from ncs_sim.certificates.question import Question
from ncs_sim.certificates.search import find_certificate
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.scenario.loop import model_of

SAVED = Path(__file__).with_name("format-1.json")
LOOP = typed("sin(x0) - 3*h0", x0=(1,))
NO_SOLVER = "\nimport sys\nassert not {'cvxpy', 'clarabel', 'sympy'} & set(sys.modules)"


def in_format_2(data):
    loop = {**data["loop"], "parameters": []}
    return {**data, "format": 2, "family": "hybrid", "fallback": None, "loop": loop}


def python(code, folder):
    environment = {**os.environ, "NCS_SIM_CACHE": str(folder)}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE)


def output(process):
    text = process.communicate()[0]
    assert process.returncode == 0
    return text


@pytest.fixture
def solves(tmp_path, monkeypatch):
    """An empty cache in tmp_path, and a list that grows with each solve."""
    calls, design = [], Synthesis.design
    monkeypatch.setenv("NCS_SIM_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_memory", {})
    monkeypatch.setattr(Synthesis, "design", lambda self: calls.append(1) or design(self))
    return calls


def test_a_format_1_file_opens_and_rechecks_without_a_solver(tmp_path):
    code = f"import ncs_sim\nassert ncs_sim.Certificate.load({str(SAVED)!r}).recheck()"
    output(python(code + NO_SOLVER, tmp_path))
    certificate = Certificate.load(SAVED)
    assert certificate.to_data() == in_format_2(json.loads(SAVED.read_text()))
    assert certificate.fallback_interval == pytest.approx(0.1359945, rel=1e-6)


def test_a_format_1_file_with_multipliers_still_rechecks():
    # Its multipliers belong to one way of splitting the polytope, which is thus part of the format.
    certificate = Certificate.load(SAVED.with_name("format-1-multipliers.json"))
    assert certificate.sets[0].multipliers
    assert certificate.recheck()


def test_saving_and_loading_changes_nothing(tmp_path):
    for proof in (with_delay(certified(ARM), 0.02, 0.1), certified(CUBIC, **SMALL_CUBIC)):
        certificate = Certificate(proof)
        certificate.save(tmp_path / "saved.json")
        loaded = Certificate.load(tmp_path / "saved.json")
        assert loaded.recheck()
        assert loaded.to_data() == certificate.to_data()
        assert loaded.explain() == certificate.explain()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_may_be_saved_again_by_an_editor(tmp_path, encoding):
    data = json.loads(SAVED.read_text())
    (tmp_path / "a.json").write_text(json.dumps(data, indent=2), encoding, newline="\r\n")
    assert Certificate.load(tmp_path / "a.json").to_data() == in_format_2(data)


def from_file(path, **changes):
    """The outcome for the scenario `cubic`, with some keys of its loop changed."""
    keys = {f"loops.cubic.{key}": value for key, value in changes.items()}
    (loop,) = ncs_sim.load("cubic", keys).loops
    return find_certificate(Question(model_of(loop), CertificateSettings(file=path)), "hybrid")


def test_a_file_is_checked_against_the_loops_own_equations(tmp_path):
    path = tmp_path / "saved.json"
    Certificate(certified(CUBIC, **SMALL_CUBIC)).save(path)
    assert from_file(path).status == "certified"
    opaque = {"plant.dynamics": lambda t, x, u, w: [-x[0], u[0]]}
    assert from_file(path, **opaque).status == "assumed"
    assert "fails the Lyapunov" in from_file(path, **{"plant.dynamics": ["x1", "u + w"]}).reason
    assert "at most 0.4" in from_file(path, **{"disturbance.bound": 0.5}).reason
    Certificate(certified(LOOP)).save(path)
    assert "number of states" in from_file(path).reason


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not JSON"),
        (SAVED.read_text()[:200], "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[]", "no certificate"),
        ('{"kind": "ncs-sim certificate", "format": 3}', "update ncs-sim"),
        ('{"kind": "ncs-sim certificate", "format": 1}', "damaged at 'loop'"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named(tmp_path, text, words):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ScenarioError, match=f"bad.json.*{words}"):
        Certificate.load(tmp_path / "bad.json")
    with pytest.raises(ScenarioError, match=words):
        from_file(tmp_path / "bad.json")


def places(data, path=()):
    keys = (
        data if isinstance(data, dict) else range(len(data))[:3] if isinstance(data, list) else ()
    )
    for key in keys:
        yield (*path, key)
        yield from places(data[key], (*path, key))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "value", [None, "x9", [], {}, -1, 0, 1e140, 10**400, float("nan")], ids=range(9)
)
def test_no_damaged_value_gives_a_traceback(value):
    original, refused = json.loads(SAVED.read_text()), 0
    original["sets"] = original["sets"][-2:]
    for *path, key in places(original):
        data = part = deepcopy(original)
        for step in path:
            part = part[step]
        part[key] = value
        try:
            certificate = Certificate.from_data(data)
        except ScenarioError:
            refused += 1
            continue
        certificate.recheck()
        assert repr(certificate)
        assert certificate.explain()
    assert refused > 5


def test_equal_loops_solve_once(solves):
    first = certified(LOOP)
    assert certified(replace(LOOP, state_names=("y",), initial_state=(5,)), max_delay=1) is first
    cache._memory.clear()
    assert certified(LOOP).encode() == first.encode()
    assert len(solves) == 1
    certified(typed("sin(x0) - 3.001*h0"))
    certified(LOOP, method="paper")
    assert len(solves) == 3


def forge(text):
    entry = json.loads(text)
    entry["outcome"]["proof"]["sets"][0]["gamma"] /= 2
    return entry


@pytest.mark.parametrize(
    "damage",
    [
        lambda text, key: "",
        lambda text, key: text[:-20],
        lambda text, key: "null",
        lambda text, key: json.dumps(forge(text)),
        lambda text, key: json.dumps(
            {**forge(text), "digest": cache.digest((key, json.dumps(forge(text)["outcome"])))}
        ),
    ],
    ids=["empty", "cut", "other", "changed", "changed with its digest"],
)
def test_a_damaged_cache_is_recomputed_and_mended(solves, tmp_path, damage):
    first = certified(LOOP).encode()
    (path,) = tmp_path.iterdir()
    path.write_text(damage(path.read_text(), path.stem))
    for _ in range(2):
        cache._memory.clear()
        assert certified(LOOP).encode() == first
        assert len(solves) == 2


def test_another_process_can_adopt_what_was_solved(solves, tmp_path, monkeypatch):
    with cache.recording() as texts:
        first, refusal = certified(LOOP).encode(), search(LOOP, epsilons=[50]).reason
    monkeypatch.setenv("NCS_SIM_CACHE", str(tmp_path / "elsewhere"))
    monkeypatch.setattr(cache, "_adopted", {})
    cache._memory.clear()
    cache.adopt(texts)
    assert (certified(LOOP).encode(), search(LOOP, epsilons=[50]).reason) == (first, refusal)
    assert len(solves) == 2


def test_an_unwritable_cache_costs_only_time(solves, tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("NCS_SIM_CACHE", str(tmp_path / "file" / "cache"))
    assert certified(LOOP) is certified(LOOP)
    assert len(solves) == 1


def test_threads_agree(solves):
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: certified(LOOP).encode(), range(3)))
    assert found == [found[0]] * 3


def test_processes_share_a_cache_and_a_warm_run_imports_no_solver(tmp_path):
    code = """
import ncs_sim
from ncs_sim.core.examples import example_path
few = {"loops.cubic.certificate.levels": 2}
for name, settings in (("robot-arm", {}), ("cubic", few)):
    print(ncs_sim.simulate(ncs_sim.load(example_path(name)).with_settings(settings)).summary())
"""
    cold = [output(process) for process in [python(code, tmp_path), python(code, tmp_path)]]
    assert cold == [output(python(code + NO_SOLVER, tmp_path))] * 2
    assert len(list(tmp_path.iterdir())) == 2


def with_every_set(proof, **changes):
    return replace(proof, sets=tuple(replace(entry, **changes) for entry in proof.sets))


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (lambda p: replace(p, P=-p.P), "positive definite"),
        (lambda p: with_every_set(p, N=-p.sets[0].N), "positive definite"),
        (lambda p: with_every_set(p, gamma=-p.sets[0].gamma), "gamma must be positive"),
        (lambda p: replace(p, decay=p.sets[0].epsilon / 2), "default decay"),
        (lambda p: replace(p, c_w=p.c_w / 2), "c_w and every level"),
        (lambda p: replace(p, c_w=2 * p.c_max), "c_w and every level"),
        (lambda p: replace(p, c_max=None), "has no levels"),
        (lambda p: replace(p, max_delay=-0.01), "is no time"),
        (lambda p: replace(p, max_delay=0.002, cap=0.001), "shorter than the delay"),
    ],
)
def test_the_recheck_names_a_forged_constant(forge, words):
    proof = certified(CUBIC, **SMALL_CUBIC)
    assert not proof.flaw()
    assert words in forge(proof).flaw()
