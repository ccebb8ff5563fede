"""The radios' energy against charges worked out from their currents."""

import pytest
from manual import printed
from network.rig import MS, Loop, run

from ncs_sim.core.errors import ScenarioError, ScenarioWarning

HOUR, DAY = 3600, 86_400
TEN_A_SECOND = [{"period": 0.1, "bytes": 20, "sender": "node", "receiver": "sink"}]


def energy(network, traffic=TEN_A_SECOND, duration=1, loops=()):
    found = run(network, traffic, duration, loops).summary()["energy"]
    return found | {station["name"]: station for station in found["stations"]}


def test_one_acknowledged_packet_and_the_lives_of_sender_and_sink():
    found = energy({"kind": "ieee802154", "energy": {"wake_time": 0}})
    node, sink = found["node"], found["sink"]
    assert node["time"] == pytest.approx(
        {"transmit": 11_840e-6, "listen": 8640e-6, "idle": 0, "sleep": 1 - 20_480e-6}
    )
    active = node["energy_by_state"]["transmit"] + node["energy_by_state"]["listen"]
    assert active / 10 == pytest.approx(110.5e-6, abs=0.05e-6)
    assert node["battery_life"] / DAY == pytest.approx(268, abs=0.5)
    assert sink["battery_life"] / HOUR == pytest.approx(133, abs=0.5)
    printed("radios.md", "which is {} µJ", 1e5 * active)
    printed("radios.md", "the default battery in {} days", node["battery_life"] / DAY)
    printed("radios.md", "empties it in {} hours", sink["battery_life"] / HOUR)
    assert sink["time"]["transmit"] == pytest.approx(3520e-6)
    assert found["battery_life"] == sink["battery_life"] and found["sensor_battery_life"] is None
    assert found["total"] == pytest.approx(node["energy"] + sink["energy"])


def test_waking_a_weaker_signal_and_mains():
    found = energy({"kind": "ieee802154", "tx_power": "-10 dBm", "energy": {"mains": "sink"}})
    node = found["node"]
    assert node["time"]["idle"] == pytest.approx(10e-3)
    assert node["energy_by_state"]["transmit"] == pytest.approx(36.3e-3 / 3.3 * 3 * 11_840e-6)
    assert found["sink"]["battery_life"] is None and found["battery_life"] == node["battery_life"]


@pytest.mark.parametrize("kind", ["ieee802154", "tsch"])
@pytest.mark.parametrize(("period", "awake"), [(None, 0), (0, 1), (4 * MS, 0.25)])
def test_an_event_trigger_keeps_its_sensor_awake(kind, period, awake):
    loop = Loop("a", 9000 * MS)
    loop.flows[-1].watch_period = period
    found = energy(kind, (), 5, [loop])
    assert found["a/sensor"]["time"]["idle"] / 5 == pytest.approx(awake, abs=2e-3)
    assert found["sensor_battery_life"] == found["a/sensor"]["battery_life"]


def test_a_tsch_receiver_listens_in_each_of_its_cells():
    found = energy({"kind": "tsch", "slotframe": 5, "energy": {"wake_time": 0}})
    # Of its 20 cells, 10 bring a frame that ends 3144 µs into the slot.
    listening = 10 * (3144 - 1120) + 10 * 2200
    assert found["sink"]["time"]["listen"] == pytest.approx(listening * 1e-6)
    assert found["sink"]["time"]["transmit"] == pytest.approx(10 * 352e-6)
    assert found["node"]["time"]["transmit"] == pytest.approx(10 * 1184e-6)
    assert found["node"]["time"]["listen"] == pytest.approx(10 * 400e-6)


def test_a_wifi_station_always_listens():
    node = energy("wifi")["node"]
    sending = 10 * (20 + 4 * 3) * 1e-6
    assert node["power"] == pytest.approx(3 * (0.380 * sending + 0.273 * (1 - sending)))
    with pytest.raises(ScenarioError, match=r"energy\.sleep_ma: .*never sleeps"):
        energy({"kind": "wifi", "energy": {"sleep_ma": 1}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"energy": {"battery_mah": 1e-3}}, "the battery of 'sink' would be empty after 19"),
        ({"energy": {"mains": ["snik"]}}, "did you mean 'sink'"),
        ({"tx_power": 10}, "give energy.transmit_ma"),
    ],
)
def test_warnings(keys, message):
    with pytest.warns(ScenarioWarning, match=message):
        energy({"kind": "ieee802154", **keys})
