"""Half-duplex Ethernet against the standard's arithmetic."""

import math

import numpy as np
import pytest
from manual import printed
from network.rig import run, transmissions

from ncs_sim.core.errors import ScenarioError


def frames_in_us(log):
    frames = transmissions(log)
    return [tuple(row) for row in (frames[["start", "end"]] * 1e6).round(3).to_numpy().tolist()]


def test_two_stations_that_are_ready_together_collide_as_the_back_off_predicts():
    packets = run("csma-cd", [{"period": 0.1, "count": 2}], 300).packets()
    collisions = packets.attempts[packets.owner == "t0-1"].to_numpy() - 1
    assert set(packets.fate) == {"delivered"}
    for times, chance in enumerate([0.5, 0.375, 0.109375, 0.014648], 1):
        error = math.sqrt(chance * (1 - chance) / len(collisions))
        assert np.mean(collisions == times) == pytest.approx(chance, abs=3 * error)
    assert collisions.mean() == pytest.approx(1.64163, abs=3 * collisions.std() / 3000**0.5)


@pytest.mark.parametrize(
    ("bit_rate", "size", "per_second"),
    [(10e6, 8, 14_881), (10e6, 1500, 9.753e6 / 12_000), (1e9, 8, 1e9 / (8 * 532))],
)
def test_one_saturated_sender(bit_rate, size, per_second):
    network = {"kind": "csma-cd", "bit_rate": bit_rate, "length": 10}
    log = run(network, [{"kind": "saturated", "bytes": size}], 50 / per_second)
    assert 1 / np.diff(transmissions(log).start) == pytest.approx(per_second, rel=1e-4)
    if (bit_rate, size) == (10e6, 8):
        printed("wired.md", "sends {} of the shortest", 1 / np.diff(transmissions(log).start)[0])


def test_only_starts_within_a_propagation_time_collide():
    def first_frames(offset):
        traffic = [{"period": 9}, {"period": 9, "offset": offset}]
        return frames_in_us(run({"kind": "csma-cd", "length": 2000}, traffic))[:2]

    # A signal takes 10 µs. Each jams for 3.2 µs once it hears the other.
    assert first_frames("9 us") == [(0, 9 + 10 + 3.2), (9, 9 + 6.4 + 3.2)]
    assert first_frames("10 us") == [(0, 57.6), (57.6 + 9.6, 124.8)]


def test_a_station_gives_up_after_its_attempts():
    log = run({"kind": "csma-cd", "retry_limit": 0}, [{"period": 9, "count": 3}])
    assert frames_in_us(log) == [(0, 9.6)] * 3
    assert log.summary()["fates"]["collided"] == log.summary()["collisions"] == 3
    assert log.summary()["utilization"] == pytest.approx(9.6e-6)


def test_a_cable_on_which_collisions_would_go_unnoticed_is_refused():
    with pytest.raises(ScenarioError, match=r"length: on 600 m.* at most 512"):
        run({"kind": "csma-cd", "bit_rate": 1e8, "length": 600})
