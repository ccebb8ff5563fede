"""Radios in space against the values and runs of ns-3."""

import math

import pytest
from network.rig import MS, US, Loop, batch_mean, network_of, run

from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.network.media.air import Transmission
from ncs_sim.network.media.space import bit_error_rate, linear
from ncs_sim.network.packets import Flow

TO_SINK = {"bytes": 20, "receiver": "sink"}


def radio(**keys):
    return {"kind": "ieee802154", **keys}


@pytest.mark.parametrize(
    ("decibels", "rate", "digit"),
    [
        (5, 7.38e-14, 1e-16),
        (2, 5.13e-7, 1e-9),
        (-1, 0.00114, 1e-5),
        (-4, 0.0391, 1e-4),
        (-7, 0.175, 1e-3),
    ],
)
def test_the_bit_error_rate(decibels, rate, digit):
    assert bit_error_rate(linear(decibels)) == pytest.approx(rate, abs=digit)


@pytest.mark.parametrize("kind", ["ieee802154", "tsch"])
def test_delivery_over_a_hundred_metres(kind):
    network = {"kind": kind, "positions": {"t0": [0, 0], "sink": [0, "60 m", 80]}, "retry_limit": 0}
    summary = run(network, [{**TO_SINK, "period": 0.02}], 60).summary()
    error = math.sqrt(0.9769 * 0.0231 / 3000)
    assert summary["delivered"] / 3000 == pytest.approx(0.9769, abs=3 * error)
    assert summary["lost"] == summary["fates"]["lost"] and not summary["collisions"]


@pytest.mark.parametrize(
    ("rivals", "start", "chance"), [(1, 0, 0.953), (2, 0, 0.007), (2, 592, 0.007**0.5)]
)
def test_a_frame_against_equally_strong_rivals(rivals, start, chance):
    flows = [Flow(name, name, name, "sink", 20) for name in "abc"]
    space = network_of(radio(capture=True)).space(flows)
    signal = Transmission("a", 0, 296 * 4 * US)
    signal.rivals = [Transmission(name, start * US, 9 * MS) for name in "bc"[:rivals]]
    margin = 6e-4 if not start else 3e-3
    fates = [space.fate(signal, "sink", True, chance + side * margin) for side in (-1, 1)]
    assert fates == ["delivered", "collided"]


@pytest.mark.parametrize(
    ("senders", "capture", "delivery", "delay"),
    [(10, True, 0.8893, 14.07), (20, True, 0.6084, 21.30), (10, False, 0.7992, 17.09)],
)
def test_senders_in_phase_against_ns3(senders, capture, delivery, delay):
    traffic = [{**TO_SINK, "period": 0.1, "count": senders}]
    packets = run(radio(capture=capture), traffic, 150 / senders).packets()
    arrived = packets[packets.fate == "delivered"]
    assert len(arrived) / len(packets) == pytest.approx(delivery, abs=0.05)
    assert 1e3 * (arrived.ended - arrived.queued).mean() == pytest.approx(delay, rel=0.1)


def test_hidden_stations_do_not_defer_to_each_other():
    def collided_share(reach):
        positions = {"t0-1": [-reach, 0], "t0-2": [reach, 0], "sink": [0, 0]}
        network = radio(positions=positions, acknowledge=False)
        packets = run(network, [{**TO_SINK, "period": 0.02, "count": 2}], 16).packets()
        return batch_mean(packets.fate == "collided")

    # Both draw one of 8 back-offs. In range only equal ones collide; hidden, all within 3 units.
    for reach, chance in ((10, 8 / 64), (80, 44 / 64)):
        mean, error = collided_share(reach)
        assert mean == pytest.approx(chance, abs=3 * error)


def test_a_wall_overrides_the_distance():
    positions = {"sensor": [0, 0], "controller": [5, 0], "actuator": [9, 0]}
    network = radio(positions=positions, path_losses=[["b/sensor", "controller", 130]])
    loops = [Loop(name, 100 * MS, offset=k * 50 * MS) for k, name in enumerate("ab")]
    run(network, loops=loops)
    assert [len(loop.delays) for loop in loops] == [10, 0]


def test_a_misspelt_station_is_named():
    with pytest.warns(ScenarioWarning, match="'snik' in path_losses is no station.*'sink'"):
        run(radio(path_losses=[["t0", "snik", 90]]), [{**TO_SINK, "period": 1}])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"positions": {"t0": [0, 0]}}, "network.positions: the station 'sink' has no position"),
        ({"positions": {"t0": [0]}}, "positions.t0: .*give .x, y."),
        ({"path_loss_exponent": 2}, "path_loss_exponent: this needs distances"),
        ({"noise": -90}, "noise: this needs signal strengths"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(ScenarioError, match=message):
        run(radio(**keys), [{**TO_SINK, "period": 1}])
