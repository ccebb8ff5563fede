"""The four answers, margins and remedies, on textbook loops as a newcomer types them."""

import math
from pathlib import Path

import pytest
from builders import every, run, scenario

import ncs_sim
from ncs_sim.admission.certify import admit

CASES = Path(__file__).parent / "cases"
CAN = {"kind": "can", "bit_rate": 125_000}
# The longest stable constant period without delay, by eigenvalues.
LIMITS = {
    "dc-motor": 0.044118,
    "hscc2": 0.46949,
    "zhang": 1.7294,
    "quadrotor": 0.12986,
    "kushner": 1.4238,
    "cruise-pi": 2.6838,
    "digital-lead": 0.092212,
    "two-mass-lqg": 0.40903,
}
pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")


def case(name, **changes):
    return ncs_sim.load(CASES / f"{name}.toml", {k.replace("__", "."): changes[k] for k in changes})


def scalar(dynamics, controller, x0=1, **plant):
    plant = {"states": ["x"], "dynamics": [dynamics], "x0": [x0], **plant}
    return {"plant": plant, "controller": controller, "trigger": every(0.1)}


def first(verdict):
    return verdict.summary()["loops"][0]


UNSTABLE = scalar("x + u", {"K": 2})  # stable exactly for periods below log(3)


@pytest.mark.parametrize("name", LIMITS)
def test_linear_loops_are_certified_as_typed_and_under_loss(name):
    assert {(x.stability, x.sense) for x in admit(case(name)).loops} == {("proved", "sure")}
    lossy = admit(case(name, network__loss=0.01))
    assert {(x.stability, x.sense) for x in lossy.loops} == {("proved", "mean-square")}


@pytest.mark.parametrize(("name", "limit"), LIMITS.items())
def test_the_longest_period_lies_just_below_the_limit(name, limit):
    assert 0.98 * limit <= first(ncs_sim.certify(case(name, network="ideal")))["longest_period"]
    assert first(ncs_sim.certify(case(name, network="ideal")))["longest_period"] <= limit
    found = first(admit(case(name, network="ideal", loops__loop__trigger__period=1.05 * limit)))
    assert found["stability"] == "refuted" and found["witness"]["certain"]
    assert found["witness"]["growth"] > 1


@pytest.mark.parametrize(
    ("name", "family", "equilibrium"),
    [
        ("ball-and-beam", "hybrid", [0, 0, 0, 0]),
        ("van-der-pol", "hybrid", [0, 0]),
        ("maglev", "hybrid", [0.05, 0]),
        ("quadruple-tank", "hybrid", [12.3743, 12.7222, 1.60153, 1.44552]),
        ("saturated", "clocked", [0, 0]),
        ("tank-pi", "clocked", [12]),
    ],
)
def test_nonlinear_loops_are_certified_about_where_they_come_to_rest(name, family, equilibrium):
    verdict = admit(case(name))
    found = first(verdict)
    assert verdict.certified and found["family"] == family
    assert found["equilibrium"] == pytest.approx(equilibrium, rel=1e-5)
    assert f"c_max = {found['c_max']:g}" in verdict.explain()
    assert verdict.certificates["loop-5"].recheck()


def test_a_start_beyond_every_region_is_proved_only_near_the_equilibrium():
    near, far = (admit(scenario(scalar("x^2 + u", {"K": 2}, x0), 5)) for x0 in (0.5, 2.1))
    assert near.certified and not far.certified
    assert first(far)["stability"] == "proved-locally" and "not from x0" in far.reason


def test_a_linearisation_of_zero_gives_no_answer():
    assert first(admit(scenario(scalar("u", {"law": "-x^3"}), 5)))["stability"] == "unknown"


def test_the_tolerated_delay_is_that_at_the_loops_own_period():
    tolerated = first(ncs_sim.certify(case("tolerates")))["tolerated_delay"]
    assert 0.05 < tolerated < 0.06
    assert admit(case("tolerates", network__delay=tolerated)).certified
    assert first(admit(case("tolerates", network__delay=0.08)))["stability"] == "refuted"


def test_the_margins_of_a_nonlinear_loop_hold_from_its_x0():
    loop = scalar("x^2 + u", {"K": 2}, 1) | {"route": "sensor"}
    found = first(ncs_sim.certify(scenario(loop, 60)))
    assert 0.1 < found["longest_period"] <= found["local_margins"]["longest_period"]
    assert found["tolerated_loss"] == 0 < found["local_margins"]["tolerated_loss"]
    link = {"kind": "link", "delay": found["tolerated_delay"]}
    for keys in ({"trigger": every(found["longest_period"])}, {"network": link}):
        assert admit(scenario(loop, 60, **keys)).certified
        assert abs(run(loop, 60, **keys).states[0, -1]) < 1e-3


def test_a_false_equilibrium_gives_way_to_the_true_one_with_a_warning():
    verdict = admit(case("false-equilibrium"))
    assert first(verdict)["equilibrium"] == [1e6, 5]
    assert "b = 5, and not at plant.equilibrium" in verdict.warnings[0]


def test_a_stated_equilibrium_that_is_unstable_is_not_swapped_for_another():
    loop = scalar("2*x - x^3 + u", {"K": 1}, 0.5, equilibrium=[0])
    assert first(admit(scenario(loop, 5)))["stability"] == "refuted"


def test_an_escape_before_the_first_sample_is_refused_and_a_shorter_wait_is_covered():
    assert "may escape" in admit(case("idle-escape")).reason
    assert admit(case("idle-escape", loops__reactor__offset=0.1)).certified


def test_a_pulse_between_grid_points_breaks_the_disturbances_bound():
    changes = {"method": "best", "P": 1, "c_max": 0.1, "levels": 1, "epsilons": [1]}
    assert "reaches |w| = 5000" in admit(case("pulse", loops__knock__certificate=changes)).reason


def test_a_disturbance_from_a_file_gets_its_peak_as_the_bound(tmp_path):
    (tmp_path / "w.csv").write_text("t,w\n0,0\n1,0\n1.000001,0.05\n1.000002,0\n")
    loop = scalar("x^2 + u + w", {"K": 2}, 0.3, disturbances=["w"])
    verdict = admit(scenario(loop, 5, disturbance={"file": tmp_path / "w.csv"}))
    assert verdict.certified and 0.05 <= verdict.certificates["loop"].disturbance_bound < 0.051


def test_any_trigger_is_covered_within_its_stated_range():
    def delta(longest):
        return {"kind": "etc-delta", "delta": 0.1, "min_interval": 0.02, "max_interval": longest}

    assert admit(scenario(UNSTABLE, 5, trigger=delta(0.9))).certified
    verdict = ncs_sim.certify(scenario(UNSTABLE, 5, trigger=delta(1.2 * math.log(3))))
    assert [remedy.set for remedy in verdict.remedies] == [
        {"loops.loop.trigger.max_interval": "1 s"}
    ]


def test_the_tolerated_delay_is_given_without_a_bound():
    found = first(ncs_sim.certify(scenario(UNSTABLE, 5, network="aloha")))
    assert (found["stability"], found["worst_delay"], found["remedies"]) == ("unknown", None, [])
    assert found["tolerated_delay"] == 0.1 and found["longest_period"] is None


def test_a_shared_processor_joins_the_delay():
    top = {"processors": {"name": "cpu"}}
    study = scenario(UNSTABLE, 5, count=3, task={"processor": "cpu"}, compute_time=0.02, top=top)
    verdict = admit(study)
    assert verdict.certified and verdict.loops[-1].worst_delay == pytest.approx(0.06)
    assert not admit(study.with_settings({"loops.loop.count": 6})).certified


def test_every_remedy_certifies_the_whole_scenario_and_the_best_ends_the_verdict():
    traffic = [{"name": "brake", "period": 0.01, "deadline": 0.01}]
    study = scenario(UNSTABLE, 5, count=12, network=CAN, traffic=traffic)
    verdict = ncs_sim.certify(study)
    assert all(loop.certified for loop in verdict.loops) and not verdict.certified
    assert "'brake'" in verdict.reason and verdict.summary()["traffic"][0]["on_time"] is False
    assert verdict.remedies[0].set == {"loops.loop.count": 5} and len(verdict.remedies) >= 3
    assert not admit(study.with_settings({"loops.loop.count": 6})).certified
    for remedy in verdict.remedies:
        assert admit(study.with_settings(remedy.set)).certified
    assert verdict.remedies[-1].text in verdict.explain().splitlines()[-1]


def test_a_late_message_without_a_deadline_is_named_last():
    traffic = [{"name": "engine", "period": 0.01}]
    verdict = ncs_sim.certify(scenario(UNSTABLE, 5, count=12, network=CAN, traffic=traffic))
    assert verdict.certified and "'engine'" in verdict.explain().splitlines()[-2]


@pytest.mark.parametrize("trigger", [every(0.1), "stc-fir"])
def test_a_drawn_parameter_is_certified_only_over_its_whole_range(trigger):
    def verdict(most):
        loop = scalar("a*x + u", {"K": 1}, parameters={"a": f"uniform(0, {most})"})
        return admit(scenario(loop, 5, count=3, trigger=trigger))

    assert verdict(0.9).certified
    assert "not for the whole range of plant.parameters.a" in verdict(1.001).reason


@pytest.mark.parametrize(
    ("rate", "drawn", "certified"),
    [
        ("(u - x)/a", "uniform(2.9, 3.1)", True),
        ("(u - x)/a", "uniform(0.1, 6)", False),  # unstable at the low end
        ("(a*u - x)/3", "uniform(0.9, 1.1)", False),  # the integral's rest moves with a
    ],
)
def test_a_pid_is_certified_over_a_range_only_where_all_of_it_holds(rate, drawn, certified):
    loop = scalar(rate, {"kind": "pid", "K": 4, "Ti": 2}, parameters={"a": drawn})
    verdict = admit(scenario(loop | {"reference": {"signal": 21}}, 5))
    assert verdict.certified == certified


def test_a_pid_in_parallel_form_is_told_the_standard_form():
    with pytest.raises(ncs_sim.ScenarioError, match=r"Ki.*Ti = K/Ki"):
        scenario(scalar("u - x", {"kind": "pid", "K": 4, "Ki": 2}), 5)


def test_copies_that_differ_get_answers_of_their_own():
    loop = scalar("a*x + u", {"K": 1}, parameters={"a": "0.4*copy"})
    answers = [each.stability for each in admit(scenario(loop, 5, count=3)).loops]
    assert answers == ["proved", "proved", "refuted"]


@pytest.mark.parametrize(
    ("x0", "stability"),
    [
        ("uniform(-0.5, 0.5)", "proved"),
        ("uniform(-2.1, 2.1)", "proved-locally"),
        ("normal(0, 0.01)", "proved-locally"),
    ],
)
def test_a_drawn_x0_is_covered_for_every_seed(x0, stability):
    assert first(admit(scenario(scalar("x^2 + u", {"K": 2}, x0), 5)))["stability"] == stability


def test_loss_on_two_networks_counts_twice():
    def stability(loss):
        networks = [{"name": name, "kind": "ideal", "loss": loss} for name in "ab"]
        loop = UNSTABLE | {"via": ["a", "b"], "route": "sensor"}
        return first(admit(ncs_sim.Scenario(duration=5, networks=networks, loops=[loop])))

    limit = first(ncs_sim.certify(scenario(UNSTABLE, 5, route="sensor")))["tolerated_loss"]
    each = 1 - math.sqrt(1 - limit)
    assert stability(0.98 * each)["stability"] == "proved"
    assert stability(1.05 * each)["stability"] == "refuted"


def test_a_saved_sampled_proof_is_rechecked_on_the_loop_that_names_it(tmp_path):
    admit(scenario(UNSTABLE, 5)).certificates["loop"].save(file := tmp_path / "proof.json")
    assert admit(scenario(UNSTABLE, 5, certificate={"file": file})).certified
    slow = scenario(UNSTABLE, 5, certificate={"file": file}, trigger=every(2))
    assert "does not hold for this loop" in admit(slow).reason


def test_a_table_has_a_run_audited_against_the_range_that_its_trigger_states():
    def guarantee(longest, **keys):
        delta = {"kind": "etc-delta", "delta": 0.1, "min_interval": 0.02, "max_interval": longest}
        return run(UNSTABLE, 5, trigger=delta, **keys).summary()["guarantee"]

    assert guarantee(0.9, certificate={})["status"] == "certified"
    assert "no certificate was asked for" in guarantee(0.9)["reason"]
    for keys in ({"longest": 1.4}, {"longest": 0.9, "network": "aloha"}):
        assert guarantee(certificate={}, **keys)["status"] == "none"


def test_a_failing_loop_and_a_missed_deadline_get_one_remedy_for_both():
    traffic = [{"name": "engine", "period": 0.1, "deadline": 0.004}]
    study = scenario(UNSTABLE, 5, count=8, trigger=every(1.2), network=CAN, traffic=traffic)
    verdict = ncs_sim.certify(study)
    assert verdict.missed_deadlines and not any(loop.certified for loop in verdict.loops)
    both = [remedy for remedy in verdict.remedies if "traffic.engine.priority" in remedy.set]
    assert both and admit(study.with_settings(both[0].set)).certified
