import math
from dataclasses import replace
from unittest.mock import Mock, patch

import numpy as np
import pytest
from builders import ARM, every, run, scenario, with_plant
from scipy.integrate import quad

import ncs_sim
from ncs_sim.certificates import cache
from ncs_sim.certificates.certificate import Outcome
from ncs_sim.certificates.hybrid import checks
from ncs_sim.results.archive import Archive

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")


def guarantee(loop=ARM, duration=10, **keys):
    return run(loop, duration, **{"trigger": "stc-fir", **keys}).summary()["guarantee"]


def test_a_trigger_without_a_certificate_has_no_guarantee():
    found = guarantee(trigger=every(0.1))
    assert (found["status"], found["worst_ratio"]) == ("none", None)


@pytest.mark.parametrize("signal", ["sin(t)", "3*sin(200*t)", "square(5*t)"])
def test_the_bound_is_proposition_one_with_its_disturbance_term(signal):
    study = scenario(ARM, 1, trigger="stc-fallback", disturbance={"signal": signal, "start": 0.1})
    proof, loop = ncs_sim.certify(study).certificates["arm"], ncs_sim.simulate(study).loops["arm"]
    epsilon, (time, value, bound) = proof.sets[0].epsilon, loop.lyapunov
    power = {"sin(t)": lambda t: math.sin(t) ** 2, "square(5*t)": lambda t: 1}.get(
        signal, lambda t: 9 * math.sin(200 * t) ** 2
    )
    x = loop.states[:, np.searchsorted(loop.time, loop.sample_times)]
    starts = np.sum(x * (proof.P @ x), axis=0)
    for k, (t0, t1) in enumerate(zip(loop.sample_times, loop.sample_times[1:], strict=False)):
        inflow = quad(lambda s, t=t1: math.exp(epsilon * (s - t)) * power(s), max(t0, 0.1), t1)[0]
        expected = math.exp(-epsilon * (t1 - t0)) * starts[k] + proof.theta**2 * inflow
        end = np.flatnonzero(np.abs(time - t1) < 1e-12)[0]
        assert bound[end] == pytest.approx(expected, rel=1e-6)
        assert value[end] == pytest.approx(starts[k + 1], rel=1e-6)
    after = np.diff(time, prepend=0) > 1e-12
    worst = loop.summary()["guarantee"]["worst_ratio"]
    assert worst == pytest.approx((value / bound)[after].max())


def test_a_forged_certificate_is_caught(monkeypatch):
    honest = ncs_sim.certify(scenario(ARM, 1, trigger="stc-fir")).certificates["arm"].proof
    sets = tuple(replace(entry, gamma=entry.gamma / 5) for entry in honest.sets)
    forged = replace(honest, sets=sets)
    assert not Outcome.of(forged).certificate.recheck()
    monkeypatch.setattr(checks, "known_flaw", lambda proof: "")
    monkeypatch.setattr(cache, "solved", lambda *_: forged)
    found = guarantee()
    assert found["status"] == "violated" and found["worst_ratio"] > 1.1
    assert "every premise held" in found["reason"]


@pytest.mark.parametrize(
    ("keys", "status", "premise"),
    [
        (
            {"network": {"kind": "link", "delay": 1e-7}, "certificate": {"max_delay": 0}},
            "held",
            "max_delay",
        ),
        ({"network": {"kind": "link", "delay": 0.4}}, "violated", "max_delay"),
        ({"network": {"kind": "ideal", "outages": [[1, 4]]}}, "violated", "lost"),
        ({"sensor": {"noise": 1e-12}}, "held", "measurement noise"),
    ],
)
def test_a_broken_premise_is_named(keys, status, premise):
    found = guarantee(duration=5, **keys)
    assert found["status"] == status and premise in found["reason"]
    assert (found["worst_ratio"] > 1) == (status == "violated")


def test_a_sample_that_never_acts_breaks_the_delay_premise():
    found = guarantee(duration=0.1, network={"kind": "link", "delay": 5})
    assert "a delay of 100 ms" in found["reason"]


@pytest.mark.parametrize(
    ("settings", "premise"),
    [
        ({"loops.*.disturbance.signal": 0.41}, "past its stated bound of 0.4"),
        ({"loops.*.plant.x0": [5.1, 0]}, "outside the region"),
    ],
)
def test_the_local_variant_has_two_more_premises(settings, premise):
    study = ncs_sim.load("cubic", settings)
    found = ncs_sim.simulate(study).summary()["loops"][0]["guarantee"]
    assert found["status"] != "certified" and premise in found["reason"]
    assert premise in ncs_sim.certify(study).summary()["loops"][0]["reason"]


@pytest.mark.parametrize("x0", [[0, 0], [1e-150, 0], [1e5, 0]])
def test_rounding_far_down_or_far_out_is_no_violation(x0):
    assert guarantee(with_plant(ARM, x0=x0), 3000)["status"] == "certified"


def test_rounding_at_an_equilibrium_elsewhere_is_no_violation():
    plant = {"states": "x", "dynamics": "sin(x) + u", "x0": 1, "equilibrium": math.pi}
    assert (
        guarantee({"plant": plant, "controller": {"law": "2*(pi - x)"}}, 300)["status"]
        == "certified"
    )


def test_an_audit_in_instalments_equals_one_at_the_end():
    keys = {"trigger": "stc-fir", "count": 3, "disturbance": {"signal": "sin(t)"}}
    study = scenario(ARM, 5000, network="can", **keys)
    full, lean = (ncs_sim.simulate(study, summary_only=flag).summary() for flag in (False, True))
    assert full["network"]["sent"] > 50_000
    for whole, folded in zip(full["loops"], lean["loops"], strict=True):
        assert folded.pop("delay") == pytest.approx(whole.pop("delay"), rel=0.01)
        ratios = [loop["guarantee"].pop("worst_ratio") for loop in (whole, folded)]
        assert ratios[1] == pytest.approx(ratios[0], rel=1e-12)
        assert folded == whole


def test_a_pulse_between_the_points_counts_in_full():
    plant = {"A": 0, "B": 1, "E": 1, "x0": 0.01}
    keys = {"trigger": "stc-fallback", "disturbance": {"signal": "1e5*exp(-1e5*t)"}}
    study = scenario({"plant": plant, "controller": {"K": 1}}, 100, **keys)
    proof, loop = ncs_sim.certify(study).certificates["loop"], ncs_sim.simulate(study).loops["loop"]
    time, _, bound = loop.lyapunov[:, 1]
    assert loop.summary()["guarantee"]["status"] == "certified"
    expected = proof.theta**2 * 1e5 / 2 * math.exp(-proof.sets[0].epsilon * time)
    assert bound == pytest.approx(expected, rel=1e-4)


def test_the_audit_sees_as_sharply_at_a_set_point_as_at_the_origin():
    def audit(rest):
        plant = {"states": "x", "dynamics": "u", "x0": rest + 0.25, "equilibrium": rest}
        keys = {"network": {"kind": "link", "delay": 0.9}, "top": {"tolerance": 1e-4}}
        return guarantee({"plant": plant, "controller": {"K": 1}}, **keys)

    assert audit(300)["status"] == "violated"
    assert audit(300)["worst_ratio"] == pytest.approx(audit(0)["worst_ratio"], rel=1e-6)


@pytest.mark.parametrize("disk", ["works", "is full"])
@pytest.mark.parametrize("name", ["certified-20", "quadruple-tank", "consensus", "three-servos"])
def test_records_that_were_moved_to_disk_come_back_whole(name, disk, monkeypatch):
    monkeypatch.setattr("ncs_sim.results.lyapunov._INTERVALS_AT_ONCE", 25)
    monkeypatch.setattr("ncs_sim.results.traces._STEPS_AT_ONCE", 100)
    study = ncs_sim.load(name)
    kept = ncs_sim.simulate(study)
    for key, value in (("_STEPS_A_SLICE", 64), ("_STEPS_TO_TIDY", 64), ("_STEPS_IN_MEMORY", 0)):
        monkeypatch.setattr(f"ncs_sim.engine.run.{key}", value)
    if disk == "is full":
        monkeypatch.setattr("tempfile.TemporaryFile", Mock(side_effect=OSError))
    with patch.object(Archive, "add", autospec=True, side_effect=Archive.add) as add:
        moved = ncs_sim.simulate(study)
    assert add.called and moved.packets.equals(kept.packets)
    for own, other in zip(moved.loops.values(), kept.loops.values(), strict=True):
        assert own.summary()["guarantee"]["status"] == other.summary()["guarantee"]["status"]
        for key, array in own.arrays().items():
            np.testing.assert_array_equal(array, other.arrays()[key], key)


@pytest.mark.parametrize("size", [1, 2, 7])
@pytest.mark.parametrize("name", ["robot-arm", "tabuada"])
def test_a_loops_arrays_do_not_depend_on_the_parts_that_they_are_computed_in(
    name, size, monkeypatch
):
    (loop,) = ncs_sim.simulate(name).loops.values()
    whole = loop.arrays()
    monkeypatch.setattr("ncs_sim.results.lyapunov._INTERVALS_AT_ONCE", size)
    monkeypatch.setattr("ncs_sim.results.traces._STEPS_AT_ONCE", size)
    for key, array in loop.arrays().items():
        np.testing.assert_allclose(array, whole[key], 1e-9, 1e-14, err_msg=key)
