"""The exact forms for dynamic STC on linear loops, from the whole state and from outputs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders import TABUADA, scenario
from certificates.linear_attack import attack_linear, random_case
from manual import printed
from sampled_rig import Scripted, forged

import ncs_sim
from ncs_sim.admission.certify import admit
from ncs_sim.certificates.conditions import Range

CASES = Path(__file__).parents[2] / "admission" / "cases"
SLOW = {"method": "tight", "epsilons": [0.01]}
pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")


def triggered(name, **keys):
    changes = {f"loops.loop.{key}": value for key, value in {"trigger": "stc-fir", **keys}.items()}
    return ncs_sim.load(CASES / f"{name}.toml", changes)


def test_the_fallback_comes_near_the_longest_stable_period():
    motor = triggered("dc-motor", certificate=SLOW).with_settings({"network": "ideal"})
    stiff = admit(motor).certificates["loop-1"].fallback_interval
    plain = admit(scenario(TABUADA, 1, trigger="stc-fir", certificate=SLOW))
    unstable = plain.certificates["loop"].fallback_interval
    assert 0.56 <= unstable < 0.594895 and 0.035 <= stiff < 0.044118
    printed("sampled.md", "Tabuada's plant gets a fall-back of {} s", unstable, rel=0.01)
    printed("sampled.md", "a stiff motor gets {} ms", 1000 * stiff, rel=0.01)


@pytest.mark.parametrize(
    ("name", "observer"),
    [
        ("kushner", "kalman"),
        ("kushner", {"poles": [-8, -9]}),
        ("two-mass-lqg", "kalman"),
        ("two-mass-lqg", {"poles": [-3, -4, -5, -6]}),
    ],
)
def test_a_loop_runs_certified_from_its_outputs_once_it_has_an_observer(name, observer):
    with pytest.raises(ncs_sim.ScenarioError, match='observer = "kalman"'):
        triggered(name)
    study = triggered(name, sensor={"observer": observer})
    assert admit(study).certified
    for loop in ncs_sim.simulate(study).summary()["loops"]:
        guarantee = loop["guarantee"]
        assert (guarantee["status"], guarantee["family"]) == ("certified", "sampled-stc")
        assert np.abs(loop["final_state"]).max() < 0.1


def test_a_constant_set_point_is_reached_from_outputs():
    loop = {
        "plant": {"A": [[0, 1], [0, -1]], "B": [0, 1], "C": [1, 0], "x0": [0, 0]},
        "controller": {"law": "2*(r - y)"},
        "reference": {"signal": 3},
        "sensor": {"observer": "kalman"},
    }
    study = scenario(loop, 100, trigger="stc-fir", network={"kind": "link", "delay": 0.01})
    (found,) = ncs_sim.simulate(study).summary()["loops"]
    assert admit(study).certified and found["guarantee"]["status"] == "certified"
    assert found["final_state"] == pytest.approx([3, 0], abs=1e-3)


@pytest.mark.parametrize("delay", [0.0, 0.02])
@pytest.mark.parametrize("observed", [False, True], ids=["state", "observer"])
@pytest.mark.parametrize("seed", [0, 5])
def test_no_bound_breaks_under_the_worst_delays_and_early_samples(seed, observed, delay):
    table, certificate = random_case(seed, observed, delay)
    found = attack_linear(table, certificate.proof, chains=25)
    assert certificate.recheck() and found.long > 20
    assert max(found.between, found.at_samples) <= 1 + 1e-9 and found.at_samples > 0.5


def test_the_attack_breaks_a_proof_whose_intervals_are_stretched():
    table, certificate = random_case(1, False, 0.02)
    forms = certificate.proof.forms
    longer = [one._replace(times=Range(*(1.5 * t for t in one.times))) for one in forms.stretches]
    proof = replace(certificate.proof, forms=replace(forms, stretches=tuple(longer)))
    assert proof.flaw() and attack_linear(table, proof, chains=25).at_samples > 1.1


@pytest.mark.parametrize("pattern", [(0, 1), (1,), (1, 1, 0, 0.5)])
def test_the_audit_holds_for_a_controller_with_states_under_scripted_delays(pattern):
    keys = {"sensor": {"observer": "kalman"}, "certificate": {"max_delay": 0.02}, "count": 1}
    samples = tuple((0.012 * share, False) for share in pattern)
    commands = tuple((0.008 * share, False) for share in (*pattern, 1))
    network = Scripted(samples=samples, commands=commands)
    study = triggered("two-mass-lqg", **keys).with_settings({"network": network})
    (loop,) = ncs_sim.simulate(study).summary()["loops"]
    assert loop["guarantee"]["status"] == "certified" and loop["guarantee"]["worst_ratio"] <= 1


FEEDBACK = ("loop", "sampled", "feedbacks", 0)
FORGERIES = {
    "a faster fall-back": (("epsilon",), lambda rate: 30 * rate),
    "a faster decay": (("decay",), lambda rate: 30 * rate),
    "a plain form": (("S",), lambda S: np.eye(len(S))),
    "a larger V": (("P",), lambda P: 3 * P),
    "another plant": (("loop", "sampled", "A"), lambda A: A + np.eye(len(A))),
    "another gain": ((*FEEDBACK, "controller", "D"), lambda D: 2 * D),
    "no correction": (("stretches", 2, "gain"), lambda gain: 0 * gain),
    "a smaller M": (("stretches", -1, "M"), lambda M: M / 4),
    "a longer interval": (("stretches", -1, "times"), lambda times: times * [1, 2]),
    "a sample before the last has acted": (("stretches", 0, "times"), lambda t: t * [0.5, 1]),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_proof_fails_the_recheck(name):
    certificate = ncs_sim.Certificate.from_data(random_case(0, True, 0.02)[1].to_data())
    path, to = FORGERIES[name]
    assert certificate.recheck() and not forged(certificate, *path, to=to).recheck()


def test_the_recheck_names_each_side_condition():
    keys = {"sensor": {"observer": "kalman"}, "certificate": {"max_delay": 0.02}, "count": 1}
    proof = admit(triggered("two-mass-lqg", **keys)).certificates["loop"].proof
    first, *between, last = proof.forms.stretches

    def stretched(*stretches):
        return replace(proof, forms=replace(proof.forms, stretches=stretches))

    tied = proof.P + 1e-12 * (1 - np.eye(len(proof.P)))
    early = first._replace(times=Range(0.01, first.times.high))
    assert not proof.flaw()
    assert "ties the plant's states" in replace(proof, P=tied).flaw()
    assert "theta is too small" in replace(proof, theta=-1.0).flaw()
    assert "before the one before it" in stretched(early, *between, last).flaw()
    assert "smaller form" in stretched(first, *between, last._replace(M=2 * last.M), last).flaw()
