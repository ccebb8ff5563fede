"""One packet for several receivers, each with its own fate."""

import math

import numpy as np
import pytest
from network.rig import MS, joined, open_channel, transmissions

from ncs_sim.network.kinds import NETWORKS
from ncs_sim.network.packets import Flow

KINDS = [cls.model_fields["kind"].default for cls in NETWORKS if "file" not in cls.model_fields]


def broadcast(network, count=1, receivers=("b", "c", "d"), via=()):
    """The records of `count` packets, and each receiver's (payload, fate) as it was told."""
    told = [[] for _ in receivers]

    def tell(packet):
        told[packet.receiver].append((packet.payload, packet.fate))

    flow = Flow("a/sensor", "a", "a", "", 8, on_delivery=tell, on_loss=tell)
    flow.receivers, flow.via = receivers, via
    clock, channel = open_channel(network, duration=count / 10, flows=[flow])
    for number in range(count):
        channel.send(flow, number)
        clock.run(until=(number + 1) * 100 * MS)
    return channel.records(), told


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("receivers", [("b", "c", "d"), ("b",), ()])
def test_a_broadcast_is_one_frame_and_reaches_each_receiver_once(kind, receivers):
    (logs, summary), told = broadcast(kind, 2, receivers)
    assert told == [[(0, "delivered"), (1, "delivered")]] * len(receivers)
    frames = {"ideal": 0, "link": 0, "switched": len(receivers) + bool(receivers)}.get(kind, 1)
    assert len(transmissions(logs[0])) == 2 * frames
    network, meant = summary["network"], 2 * len(receivers)
    assert network["sent"] == network["delivered"] == 2
    assert network["receptions"] == {"sent": meant, "delivered": meant, "lost": 0}
    assert sorted(logs[0].receptions().receiver) == sorted(receivers * 2)


@pytest.mark.parametrize(
    "network",
    [
        {"kind": "can", "loss": 0.3},
        {"kind": "ieee802154", "error_rate": 0.3},
        {"kind": "tsch", "error_rate": 0.3},
        {"kind": "wifi", "error_rate": 0.3},
        {"kind": "link", "burst": {"to_bad": 0.3, "to_good": 0.7}},
    ],
)
def test_each_receiver_has_its_own_luck_and_nothing_is_sent_again(network):
    (logs, summary), told = broadcast(network, 600)
    lost = np.array([[fate == "lost" for _, fate in own] for own in told])
    assert lost.mean() == pytest.approx(0.3, abs=3 * math.sqrt(0.21 / 1800))
    assert abs(np.corrcoef(lost)[0, 1]) < 3 / math.sqrt(600)
    assert summary["network"]["receptions"]["lost"] == lost.sum()
    assert summary["network"]["delivered"] == (~lost.any(axis=0)).sum()
    assert set(logs[0].packets().attempts) == {1}


def test_wifi_broadcasts_that_are_ready_together_collide_only_on_equal_back_offs():
    flows = [Flow(name, name, name, "", 8, receivers=("c",)) for name in "ab"]
    clock, channel = open_channel("wifi", duration=1.6, flows=flows)
    for number in range(1600):
        for flow in flows:
            channel.send(flow)
        clock.run(until=(number + 1) * MS)
    collided = channel.records().logs[0].summary()["fates"]["collided"] / 2
    assert collided == pytest.approx(1600 / 16, abs=3 * math.sqrt(100 * 15 / 16))


def test_in_space_the_far_receiver_misses_it():
    positions = {"a": [0, 0], "b": [10, 0], "c": [300, 0], "d": [0, 20]}
    _, told = broadcast({"kind": "ieee802154", "positions": positions})
    assert told == [[(0, "delivered")], [(0, "lost")], [(0, "delivered")]]


def test_on_switches_a_lost_frame_takes_its_whole_branch():
    links = [["a", "s"], ["s", "b"], {"ends": ["s", "t"], "loss": 1}, ["t", "c"], ["t", "d"]]
    (logs, _), told = broadcast(
        {"kind": "switched", "links": links}, receivers=("b", "c", "d", "a")
    )
    assert [own[0][1] for own in told] == ["delivered", "lost", "lost", "delivered"]
    assert len(transmissions(logs[0])) == 3 and logs[0].packets().fate.tolist() == ["lost"]


@pytest.mark.parametrize(("loss", "fate"), [(0, "delivered"), (1, "lost")])
def test_across_a_gateway_every_receiver_hears_of_the_one_packet(loss, fate):
    networks = joined([{"kind": "can", "name": "x", "loss": loss}, {"kind": "can", "name": "y"}])
    (logs, _), told = broadcast(networks, via=("x", "y"))
    assert told == [[(0, fate)]] * 3
    assert [len(transmissions(log)) for log in logs] == [1, 1 - loss]
