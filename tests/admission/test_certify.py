import json

import pytest
from builders import ARM, TABUADA, every, scenario, with_plant
from hypothesis import given, settings
from hypothesis import strategies as st

import ncs_sim
from ncs_sim import ScenarioWarning
from ncs_sim.admission.certify import admit

CAN = {"kind": "can", "bit_rate": 125_000}
BEST = {"method": "best"}
EXCHANGE = (135 + 95) / 125_000


def link(delay):
    return {"kind": "link", "delay": delay}


def arms(count, network=CAN, duration=3, **keys):
    return scenario(
        ARM, duration, network=network, **{"trigger": "stc-fir", "count": count, **keys}
    )


def guarantees(study, seed=0):
    return [loop["guarantee"] for loop in ncs_sim.simulate(study, seed).summary()["loops"]]


@pytest.mark.parametrize(
    ("name", "count"), [("contention", 20), ("certified-20", 20), ("reservation", 100)]
)
def test_the_shipped_buses_are_certified_and_run_so(name, count):
    verdict, summary = ncs_sim.certify(name), ncs_sim.simulate(name).summary()
    assert verdict.certified and len(verdict.certificates) == count
    for proved, seen in zip(verdict.summary()["loops"], summary["loops"], strict=True):
        assert seen["guarantee"]["status"] == "certified"
        assert seen["delay"]["max"] <= proved["worst_delay"] <= proved["max_delay"]
        assert proved["margin"] == proved["tolerated_delay"] - proved["worst_delay"] > 0


def test_the_bound_is_reached_when_all_arms_start_together():
    proved = ncs_sim.certify(arms(20)).summary()["loops"][-1]
    seen = ncs_sim.simulate(arms(20)).summary()["loops"][-1]
    assert proved["worst_delay"] == seen["delay"]["max"] == pytest.approx(20 * EXCHANGE)


def test_booked_exchanges_never_wait():
    summary = ncs_sim.simulate("reservation").summary()
    assert {loop["delay"]["max"] for loop in summary["loops"]} == {EXCHANGE}
    assert summary["network"]["missed_deadlines"] == 0


def test_400_arms_overbook_the_bus_and_the_remedy_is_the_count_that_fits():
    study = arms(400, {**CAN, "reservation": True}, certificate=BEST)
    verdict = ncs_sim.certify(study)
    assert all("overbooked" in loop["reason"] for loop in verdict.summary()["loops"])
    assert "0 of 400" in verdict.explain() and "delay-free rule" in verdict.explain()
    fitting = int(verdict.certificates["arm-1"].fallback_interval * 0.993 / EXCHANGE)
    assert [remedy.set for remedy in verdict.remedies] == [
        {"loops.arm.count": fitting},
        {"network.bit_rate": "500 kbit/s"},
    ]


def test_on_an_overloaded_bus_the_urgent_copies_get_certificates_of_their_own():
    study = arms(70, certificate=BEST, duration=1)
    loops = admit(study).loops
    passed = sum(loop.certified for loop in loops)
    assert 40 < passed < 50 and all(loop.certified for loop in loops[:passed])
    assert loops[0].certificate.max_delay < 0.004 < 0.07 < loops[passed - 1].certificate.max_delay
    with pytest.warns(ScenarioWarning, match=f"{70 - passed} of the copies run on the delay-free"):
        found = guarantees(study)
    assert [each["delay_free"] for each in found] == [not loop.certified for loop in loops]
    assert {each["status"] for each in found[:passed]} == {"certified"}


def test_auto_keeps_best_where_that_certifies_and_else_turns_to_tight():
    def family(delay):
        loop = scenario(TABUADA, 1, trigger="stc-fir", route="sensor", network=link(delay))
        (found,) = admit(loop).loops
        return found.certified, found.certificate.family, found.delay_free

    assert family(0.01) == (True, "hybrid", False)
    assert family(0.16) == (True, "sampled-stc", False)
    assert family(0.5) == (False, "hybrid", True)


@pytest.mark.parametrize("keys", [{"loss": 1e-9}, {"burst": {"to_bad": 1e-9, "to_good": 0.5}}])
def test_a_little_loss_does_not_change_how_often_a_loop_samples(keys):
    plain, lossy = (ncs_sim.simulate(arms(20, net)).summary() for net in (CAN, CAN | keys))
    assert [x["samples"] for x in plain["loops"]] == [x["samples"] for x in lossy["loops"]]
    assert not any(loop["guarantee"]["delay_free"] for loop in lossy["loops"])


def test_overbooking_is_counted_in_a_run():
    with pytest.warns(ScenarioWarning, match="delay-free.*overbooked"):
        summary = ncs_sim.simulate(
            arms(400, {**CAN, "reservation": True}, 1, certificate=BEST)
        ).summary()
    missed = sum(loop["missed_deadlines"] for loop in summary["loops"])
    assert summary["network"]["missed_deadlines"] == missed > 400
    assert "certified" not in {loop["guarantee"]["status"] for loop in summary["loops"]}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"network": "aloha"}, "random access"),
        ({"network": {**CAN, "loss": 0.01}}, "random loss"),
        ({"traffic": [{"name": "t", "kind": "poisson", "rate": 5, "id": 0}]}, "no bound"),
        ({"network": link(0.2)}, "tolerates"),
        ({"certificate": {"max_delay": "1 ms"}}, "past max_delay = 1 ms"),
        ({"certificate": {"max_delay": 1}}, "tolerates"),
        ({"reference": {"signal": "sin(t)"}}, "reference"),
        ({"disturbance": {"noise": 1}}, "process noise"),
        ({"sensor": {"noise": 0.1}}, "measurement noise"),
        ({"sensor": {"drift": 0.01}}, "drift"),
        ({"sensor": {"protocol": "round-robin"}}, "nodes"),
        ({"trigger": "etc-relative"}, "give it a min_interval and a max_interval"),
        ({"trigger": "stc-linear"}, "has no shortest interval"),
        ({"trigger": every(2)}, "longer than can be proved"),
        ({"controller": {"law": "q"}}, "no certificate was found"),
        (with_plant(ARM, dynamics=["v + w", "-a*sin(q)*cos(t) + b*u"]), "no certificate was found"),
    ],
)
def test_what_is_not_proved_is_refused_with_its_cause(keys, cause):
    verdict = admit(arms(2, **{"certificate": BEST} | keys))
    summary = json.loads(json.dumps(verdict.summary(), allow_nan=False))
    assert not (verdict.certified or summary["certified"])
    assert cause in summary["loops"][1]["reason"]


def test_the_papers_family_covers_a_dynamic_controller_only_without_delay():
    assert admit(ncs_sim.load("dynamic-controller")).certified
    changes = {"network": CAN, "loops.*.certificate": BEST}
    assert "static state feedback" in admit(ncs_sim.load("dynamic-controller", changes)).reason


def test_a_given_period_is_certified_on_request():
    study = arms(5, trigger=every(0.1), certificate={})
    assert admit(study).certified
    assert {guarantee["status"] for guarantee in guarantees(study)} == {"certified"}


@pytest.mark.parametrize("route", ["both", "sensor", "actuator"])
def test_computation_counts_once_on_every_route(route):
    study = arms(1, {"kind": "link", "delay": 0.01}, route=route, compute_time=0.005)
    worst = admit(study).summary()["loops"][0]["worst_delay"]
    assert worst == pytest.approx(0.025 if route == "both" else 0.015)


def test_a_refused_loop_does_not_take_the_others_down():
    loops = [{**ARM, "trigger": "stc-fir"}, {**TABUADA, "trigger": "stc-fir", "compute_time": 1}]
    verdict = admit(ncs_sim.Scenario(duration=1, network=CAN, loops=loops))
    assert [loop["certified"] for loop in verdict.summary()["loops"]] == [True, False]


def test_traffic_alone_gets_the_response_times_of_davis_et_al():
    traffic = [
        {"name": name, "period": period, "bytes": 7, "id": number}
        for number, (name, period) in enumerate([("A", 0.0025), ("B", 0.0035), ("C", 0.0035)])
    ]
    summary = ncs_sim.certify(ncs_sim.Scenario(duration=1, network=CAN, traffic=traffic)).summary()
    assert [entry["worst_delay"] for entry in summary["traffic"]] == [0.002, 0.003, 0.0035]


@st.composite
def systems(draw):
    def one(*choices):
        return draw(st.sampled_from(choices))

    kind = one("link", "fifo", "can", "tdma", "token", "fdma")
    network = {"kind": kind, "bit_rate": one(3e4, 6e4, 2.5e5), "delay": one(0, 0.002)}
    network["jitter"] = one(0, 0, 0.004)
    if kind in ("can", "fifo", "tdma"):
        network["reservation"] = one(False, True)
    loops = []
    for number in range(draw(st.integers(1, 3))):
        loop = one(ARM, {**TABUADA, "plant": {**TABUADA["plant"], "E": [0, 1]}})
        route, x0 = one("both", "sensor", "actuator"), [one(-3, 0, 0.5), one(0, 2, 1e-6)]
        loops.append(
            {
                **with_plant(loop, x0=x0),
                "name": f"loop{number}",
                "count": one(1, 2, 6),
                "route": route,
                "certificate": BEST,
                "offset": one(0, 0, 0.0137),
                "sensor_bytes": one(2, 8, 20),
                "compute_time": one(0, 0.003) if route == "both" else 0,
                "trigger": one("stc-fir", "stc-iir", "stc-reference", "stc-fallback", "periodic"),
                "disturbance": {"signal": one("0", "square(7*t)", "5*sin(90*t)"), "start": 0.4},
            }
        )
    traffic = [{"name": "load", "period": one(0.021, 0.1), "bytes": 8, "count": one(1, 2)}]
    return ncs_sim.Scenario(duration=4, network=network, loops=loops, traffic=one([], traffic))


@pytest.mark.filterwarnings("ignore::ncs_sim.ScenarioWarning")
def test_whatever_certify_accepts_is_audited_as_certified():
    accepted = []

    @settings(max_examples=40)
    @given(systems(), st.integers(0, 99))
    def check(study, seed):
        proved = admit(study).summary()["loops"]
        for loop, guarantee in zip(proved, guarantees(study, seed), strict=True):
            if loop["certified"] and loop["family"] == "hybrid":
                accepted.append(loop["max_delay"])
                assert guarantee["status"] == "certified", guarantee

    check()
    assert len(accepted) > 60 and max(accepted) > 0.03
