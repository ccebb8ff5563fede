"""Packets that cross several networks."""

import pytest
from network.rig import MS, US, Loop, batch_mean, joined, records, starts

from ncs_sim.core.errors import ScenarioError, ScenarioWarning

BODY = {"kind": "can", "name": "body"}
BACKBONE = {"kind": "switched", "name": "backbone"}
ACROSS = {"period": 9, "via": ["body", "backbone"]}


def gateway(**keys):
    return [{"between": ["backbone", "body"], **keys}]


def test_a_sample_and_its_reply_cross_from_can_to_ethernet_and_back():
    loop = Loop("a", 9000 * MS, via=("body", "backbone"))
    logs, summary = records(joined([BODY, BACKBONE], gateway(delay="100 us")), loops=[loop])
    on_ethernet = 4 * 6.72
    assert loop.delays == [round((270 + 100 + on_ethernet + 100 + 190) * US)]
    assert starts(logs[0]) == [("a/sensor", 0), ("a/control", 270 + 200 + on_ethernet)]
    assert [network["name"] for network in summary["networks"]] == ["body", "backbone"]
    assert summary["network"] == summary["networks"][0]
    assert summary["network"]["utilization"] == pytest.approx(460e-6)
    (entry,) = summary["gateways"]
    assert (entry["name"], entry["forwarded"], entry["lost"]) == ("backbone-body", 2, 0)
    assert entry["queue"] == {"mean": pytest.approx(200e-6), "max": 1}


def test_traffic_is_reported_from_end_to_end_over_gateways_that_nobody_described():
    names = ["a", "b", "c"]
    networks = joined([{"kind": "link", "name": n, "delay": 0.01, "loss": 0.1} for n in names])
    traffic = [{"period": 1e-3, "via": names, "stop": 3}, {"period": 1, "via": "b"}, {"period": 1}]
    logs, summary = records(networks, traffic, 4)
    across = summary["traffic"][0]
    assert across["sent"] == 3000 == across["delivered"] + across["lost"]
    assert across["delay"] == {"mean": 0.03, "p99": 0.03, "max": 0.03}
    for log in logs:  # each network has luck of its own
        mean, error = batch_mean(log.packets().query("owner == 't0'").fate == "lost")
        assert mean == pytest.approx(0.1, abs=3 * error)
    assert [log.traffic_names for log in logs] == [["t0", "t2"], ["t0", "t1"], ["t0"]]
    assert [entry["name"] for entry in summary["gateways"]] == ["a-b", "b-c"]


@pytest.mark.parametrize(("delay", "through"), [(0, 3), (1e-3, 2)])
def test_a_full_gateway_drops_and_tells_the_loop(delay, through):
    networks = joined([BODY, {"name": "backbone"}], gateway(queue_limit=2, delay=delay))
    loops, lost = (
        [Loop(f"{n}", 9000 * MS, sizes=(8,), via=("backbone", "body")) for n in range(5)],
        [],
    )
    for loop in loops:
        loop.flows[0].on_loss = lambda packet: lost.append(packet.fate)
    summary = records(networks, loops=loops).sections
    # Without a delay, the first is on the bus in the same instant, and needs no room.
    assert [len(loop.delays) for loop in loops] == [1] * through + [0] * (5 - through)
    assert lost == ["overflow"] * (5 - through)
    assert summary["gateways"][0]["lost"] == summary["network"]["fates"]["overflow"] == len(lost)
    assert summary["gateways"][0]["queue"]["max"] == 2


def test_a_can_id_is_no_priority_on_ethernet_and_the_gateway_finds_its_node():
    backbone = {**BACKBONE, "links": [["gateway", "sink"]], "gates": [{"duration": 1, "open": [7]}]}
    traffic = [{**ACROSS, "id": 3, "receiver": "sink"}]
    summary = records(joined([BODY, backbone]), traffic).sections
    assert summary["traffic"][0]["delay"]["max"] == pytest.approx(276.72e-6)


def test_a_saturated_source_fills_its_first_network():
    traffic = [{"kind": "saturated", "via": ["body", "backbone"]}]
    summary = records(joined([BODY, BACKBONE]), traffic, 0.027).sections
    assert summary["network"]["utilization"] == 1 and summary["traffic"][0]["delivered"] == 99


def test_what_a_crossing_loop_cannot_have_is_said():
    networks = joined(
        [{**BODY, "reservation": True}, BACKBONE, {"name": "spare"}],
        [{"between": ["body", "spare"]}],
    )
    with pytest.warns(ScenarioWarning) as caught:
        records(networks, loops=[Loop("a", 9000 * MS, via=("body", "backbone"))])
    assert [str(warning.message)[:41] for warning in caught] == [
        "gateways: nothing crosses 'body-spare'; g",
        "networks.body: no booking spans a gateway",
        "networks.spare: nothing is sent here; giv",
    ]


@pytest.mark.parametrize(
    ("networks", "gateways", "via", "message"),
    [
        ([BODY, BODY], [], [], "networks: 2 networks are called 'body'"),
        ([BODY, BACKBONE], [], ["boyd"], "traffic.t0.via: .*did you mean 'body'"),
        ([BODY, BACKBONE], [], ["body", "backbone", "body"], "via: 'body' comes twice"),
        ([BODY], gateway(), [], "gateways.1.between: 'backbone' is not among"),
        ([BODY, BACKBONE], gateway() * 2, [], "gateways.2: .*have a gateway already"),
        (
            [BODY, {**BACKBONE, "links": [["x", "t0/receiver"]]}],
            [],
            ["body", "backbone"],
            "networks.backbone.links: the gateway 'body-backbone' is no node",
        ),
    ],
)
def test_bad_settings(networks, gateways, via, message):
    with pytest.raises(ScenarioError, match=message):
        records(joined(networks, gateways), [{"period": 9, "via": via}])
